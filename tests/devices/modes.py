"""Dispatch modes under which the CPU behaves, or reports, as an accelerator would."""

import functools
import sys
import traceback
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten

# Where the factors of a product begin among its arguments.
_PRODUCTS = {aten.mm: 0, aten.bmm: 0, aten.addmm: 1, aten.baddbmm: 1, aten.addmm_: 1}
_READ_BY_THE_HOST = {
    *(aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.equal, aten.allclose),
    *(aten.nonzero, aten.masked_select, aten._unique2, aten.unique_consecutive, aten.bincount),
    *(aten._coalesce, aten._linalg_check_errors),
}
_BUILDING = "torchstarm.nn._learnable.LearnableTransform.__init__"
# These compute on the CPU whatever the device, and the CPU always has doubles.
_ON_THE_HOST = (
    "torchstarm.kernels.portable.on_host",
    _BUILDING,
    "torchstarm.transforms._transform.Transform._apply",
    "torchstarm.recovery._imputation.blend.",
    "torchstarm.sdp._methods.scs.",
    "torchstarm.sos.",
    "torchstarm.symmetry._adapted.",
    "torchstarm.symmetry._discovery.",
)
_NOT_ON_MPS = {
    *(aten._linalg_eigh, aten._linalg_svd, aten.linalg_qr, aten.linalg_matrix_exp, aten.vdot),
    *(aten.linalg_lu_solve, aten._embedding_bag, aten._embedding_bag_forward_only),
}
_REAL_ON_MPS = {
    *(aten.linalg_inv_ex, aten._linalg_solve_ex, aten._linalg_det, aten.linalg_lu_factor_ex),
    aten.linalg_cholesky_ex,
}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class InsideSolvers(TorchDispatchMode):
    """Shows to `see` what our operators run, where any other mode would get only the operator."""

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        if operator.namespace != "torchstarm":
            return self.see(operator, arguments, keywords or {})
        TorchDispatchMode.__enter__(self)
        try:
            return operator.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *arguments)
        finally:
            TorchDispatchMode.__exit__(self, None, None, None)


class RoundedProducts(InsideSolvers):
    """Single-precision products see 10 bits of each factor's mantissa, as under TF32."""

    def see(self, operator, arguments, keywords):
        if (first := _PRODUCTS.get(operator.overloadpacket)) is not None:
            arguments = (*arguments[:first], *map(_rounded, arguments[first:]))
        return operator(*arguments, **keywords)


def _rounded(factor):
    if factor.layout != torch.strided or factor.dtype not in (torch.float32, torch.complex64):
        return factor
    return (factor.resolve_conj().resolve_neg().contiguous().view(torch.int32) & -(2**13)).view(
        factor.dtype
    )


class NoDoubles(InsideSolvers):
    """Refuses to compute a double tensor, as MPS does."""

    def see(self, operator, arguments, keywords):
        result = operator(*arguments, **keywords)
        for tensor in tree_leaves(result):
            is_double = getattr(tensor, "dtype", None) in (torch.float64, torch.complex128)
            # A Python number on its way into an operator is a double without axes.
            if is_double and tensor.ndim and tensor.numel() and not _is_host_work():
                raise TypeError(f"{operator} made a double tensor")
        return result


def has_float64(device):
    """Goes with `NoDoubles`. A learnable M is built in double on the CPU, and only then moved."""
    return _is_host_work(_BUILDING)


def _is_host_work(places=_ON_THE_HOST):
    frames = (frame for frame, _ in traceback.walk_stack(None))
    names = (f"{frame.f_globals['__name__']}.{frame.f_code.co_qualname}" for frame in frames)
    return any(name.startswith(places) for name in names)


class InsideComposites(InsideSolvers):
    """Also takes apart operators such as `linalg_eigh`, which within one of ours arrive whole."""

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        if operator.namespace != "aten" or not _is_composite(operator):
            return super().__torch_dispatch__(operator, types, arguments, keywords)
        TorchDispatchMode.__enter__(self)
        try:
            key = torch.DispatchKey.CompositeImplicitAutograd
            return operator._op_dk(key, *arguments, **(keywords or {}))
        finally:
            TorchDispatchMode.__exit__(self, None, None, None)


@functools.cache
def _is_composite(operator):
    has = functools.partial(torch._C._dispatch_has_kernel_for_dispatch_key, operator.name())
    return has("CompositeImplicitAutograd") and not has("CPU")


class FaultsOfCUDA(InsideComposites):
    """Refuses what some builds of CUDA are reported to get wrong."""

    def see(self, operator, arguments, keywords):
        if operator.overloadpacket is aten._linalg_eigh:
            if arguments[0].shape[:-2].numel() > 32_000:
                raise RuntimeError("eigh fails on this many matrices")
            if arguments[0].dtype == torch.complex64:
                raise RuntimeError("eigh is wrong in complex64")
        if operator.overloadpacket is aten._fft_c2r:
            spectrum, (axis,), _, n = arguments
            if spectrum.movedim(axis, 0)[[0, n // 2] if n % 2 == 0 else [0]].imag.any():
                raise RuntimeError("irfft does not ignore imaginary parts at zero and Nyquist")
        return operator(*arguments, **keywords)


class SkewedEigenvectors(InsideComposites):
    """In complex64, `eigh` gives vectors that are not orthonormal, as on some builds of CUDA."""

    def see(self, operator, arguments, keywords):
        result = operator(*arguments, **keywords)
        if operator.overloadpacket is aten._linalg_eigh and arguments[0].dtype == torch.complex64:
            return 0.98 * result[0], result[1] + 0.02 * result[1].roll(1, -1)
        return result


class KernelsOfMPS(InsideComposites):
    """Refuses what MPS lacks in some supported torch or gets wrong, unless it runs on the host."""

    def see(self, operator, arguments, keywords):
        packet = operator.overloadpacket
        if packet in _NOT_ON_MPS or (packet in _REAL_ON_MPS and arguments[0].is_complex()):
            # The backward pass of a routine runs where its forward pass did.
            node = torch._C._current_autograd_node()
            if not _is_host_work() and not (node and node.name().startswith("Linalg")):
                raise NotImplementedError(f"MPS has no sound {operator}")
        return operator(*arguments, **keywords)


class Deterministic(InsideComposites):
    """Turns deterministic algorithms on, and refuses the operators that CUDA then refuses."""

    def __enter__(self):
        self._before = torch.are_deterministic_algorithms_enabled()
        torch.use_deterministic_algorithms(True)
        return super().__enter__()

    def __exit__(self, *exception):
        torch.use_deterministic_algorithms(self._before)
        return super().__exit__(*exception)

    def see(self, operator, arguments, keywords):
        if _has_no_deterministic_form(operator, arguments, keywords) and not _is_host_work():
            raise RuntimeError(f"{operator} has no deterministic implementation on CUDA")
        return operator(*arguments, **keywords)


def _has_no_deterministic_form(operator, arguments, keywords):
    """From the documentation of `torch.use_deterministic_algorithms`."""
    packet = operator.overloadpacket
    if packet in (aten.median, aten.nanmedian):
        return len(arguments) > 1
    if packet in (aten.cumsum, aten.cumsum_):
        return arguments[0].is_floating_point() or arguments[0].is_complex()
    if packet is aten.bincount:
        return len(arguments) > 1 and arguments[1] is not None
    if packet in (aten.scatter_reduce, aten.scatter_reduce_):
        return arguments[4] == "prod"
    return packet in (aten.kthvalue, aten.histc, aten.put, aten.put_)


class Waits(InsideSolvers):
    """Counts what makes the host wait for a device, and calls of NumPy and SciPy, under `loop`.

    Attributes:
        places: counts by (what, the functions between `loop` and it, the line of `loop`).
        operators: how many operators ran under `loop`.
    """

    def __init__(self, loop):
        super().__init__()
        self._code, self.places, self.operators = loop.__code__, Counter(), 0

    def __enter__(self):
        sys.setprofile(self._on_call)
        return super().__enter__()

    def __exit__(self, *exception):
        sys.setprofile(None)
        return super().__exit__(*exception)

    def see(self, operator, arguments, keywords):
        sys.setprofile(None)
        try:
            self.operators += self._trace(sys._getframe()) is not None
            if _waits(operator, arguments, keywords):
                self._note(operator.overloadpacket.__name__, sys._getframe())
            return operator(*arguments, **keywords)
        finally:
            sys.setprofile(self._on_call)

    def _on_call(self, frame, event, function):
        """These bypass the dispatcher."""
        if event == "call" and frame.f_globals.get("__name__", "").startswith(("numpy", "scipy")):
            self._note("numpy", frame)
        elif event == "c_call":
            owner = getattr(function, "__self__", None)
            module = f"{getattr(function, '__module__', '')} {type(owner).__module__}"
            if "numpy" in module or "scipy" in module or function.__name__ == "numpy":
                self._note("numpy", frame)
            elif isinstance(owner, torch.Tensor) and function.__name__ in ("tolist", "cpu"):
                self._note(function.__name__, frame)
            elif function in (torch.tensor, torch.as_tensor) or function.__name__ == "new_tensor":
                self._note("upload", frame)

    def _note(self, what, frame):
        if trace := self._trace(frame):
            self.places[(what, *trace)] += 1

    def _trace(self, frame):
        names = []
        while frame is not None and frame.f_code is not self._code:
            if frame.f_globals["__name__"].startswith("torchstarm"):
                names.append(frame.f_code.co_qualname)
            frame = frame.f_back
        return frame and (tuple(reversed(names)), frame.f_lineno)


def _waits(operator, arguments, keywords):
    packet = operator.overloadpacket
    if packet in _INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    if operator is aten.repeat_interleave.Tensor:
        return keywords.get("output_size") is None
    return packet in _READ_BY_THE_HOST
