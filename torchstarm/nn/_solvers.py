"""Layers whose output is the solution of a convex problem."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import torch
from torch import Tensor

from torchstarm._inputs import TensorLike, check_choice
from torchstarm._iterative.results import detached
from torchstarm.kernels import tracing
from torchstarm.nn import _cvxpylayers
from torchstarm.nn._layers import Layer
from torchstarm.recovery._api import complete
from torchstarm.recovery._results import CompletionResult
from torchstarm.sdp._api import solve, solve_tensors
from torchstarm.sdp._result import SDPResult
from torchstarm.transforms._transform import PerAxis, TransformLike

BACKENDS = ("native", "cvxpylayers")


@tracing.constant
def _can_write_attributes() -> bool:
    """Not in a checkpoint or a `torch.func` transform that is being compiled, nor in an export."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    if tracing.is_transformed() or torch.compiler.is_exporting():
        return False
    return InstructionTranslator.current_tx().output.current_tracer.parent is None


class _SolverLayer(Layer):
    result: Any = None

    def __init__(
        self,
        M: TransformLike,
        backend: str,
        solver: Callable[..., Any],
        options: dict[str, Any],
        **placement: Any,
    ) -> None:
        super().__init__(M, **placement)
        check_choice(backend, "backend", BACKENDS)
        # Refuse now what the first call would refuse.
        if backend == "cvxpylayers":
            _cvxpylayers.Limits.from_keywords(**options)
        elif unknown := sorted(options.keys() - signature(solver).parameters.keys()):
            name = type(self).__name__
            raise TypeError(f"{name}() got an unexpected keyword argument {unknown[0]!r}")
        self.backend, self._options = backend, {"progress": False, **options}

    def _keywords(self, warm_start: Any) -> dict[str, Any]:
        """The solver's keywords for one call."""
        return self._options if warm_start is None else {**self._options, "warm_start": warm_start}

    def _keep(self, result: Any) -> Tensor:
        """Keep the result, and give a copy of its X, which the next layer may change in place."""
        if not torch.compiler.is_compiling() or _can_write_attributes():
            self.result = detached(result)
        return result.X.clone()

    def __getstate__(self) -> dict[str, Any]:
        # The last batch is no part of the model, and should not travel in its file.
        return {name: value for name, value in super().__getstate__().items() if name != "result"}

    def _limits(self, warm_start: Any = None) -> _cvxpylayers.Limits:
        if warm_start is not None:
            raise ValueError("warm_start needs backend='native', got backend='cvxpylayers'")
        return _cvxpylayers.Limits.from_keywords(**self._options)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, backend={self.backend!r}".lstrip(", ")


class Completion(_SolverLayer):
    """The tensor of least M-nuclear norm that agrees with Y where it is observed.

    Gradients reach Y and M by implicit differentiation at the solution.

    Args:
        M: a name, a matrix or a `Transform`; or a tuple of those, as for `ts.complete`.
        backend: `"native"` for `ts.complete`, or `"cvxpylayers"` for the slower reference.
        device: where the layer keeps a fixed matrix M.
        dtype: the precision of that matrix. The data set that of the solve.
        **options: keywords of `ts.complete`. The reference takes `tol`, `max_iter` and
            `time_limit`, which hold for each item.

    Attributes:
        result: the `CompletionResult` of the last native call, without gradients, or None. It is
            neither saved nor copied with the layer.

    Examples:
        >>> Y = torch.randn(6, 6, 3, requires_grad=True)
        >>> X = ts.nn.Completion("dct")(Y, torch.rand(6, 6) < 0.7)
        >>> X.square().sum().backward()
        >>> Y.grad.shape
        torch.Size([6, 6, 3])
    """

    def __init__(
        self,
        M: TransformLike,
        backend: str = "native",
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__(M, backend, complete, options, device=device, dtype=dtype)

    def forward(
        self,
        Y: TensorLike,
        mask: TensorLike | None = None,
        *,
        warm_start: CompletionResult | TensorLike | None = None,
    ) -> Tensor:
        """Complete `(..., n1, n2, n3)`. `mask` and `warm_start` are those of `ts.complete`."""
        if self.backend != "native":
            return _cvxpylayers.complete(Y, mask, self.transform, self._limits(warm_start))
        return self._keep(complete(Y, mask, self.transform, **self._keywords(warm_start)))


class SDP(_SolverLayer):
    """The X that maximises ⟨C, X⟩ subject to ⟨A[l], X⟩ = b[l], ⟨G[j], X⟩ ≤ h[j] and X ⪰_M 0.

    An infinite h[j] is no bound. Gradients reach all the data and M. An item that is infeasible or
    unbounded gives a warning and no gradient, and leaves the rest of its batch solved.

    Args:
        M: a name, a matrix or a `Transform`; row-orthogonal.
        backend: `"native"` for `ts.sdp.solve`, or `"cvxpylayers"` for the slower reference.
        sense: `"max"` or `"min"`.
        device: where the layer keeps a fixed matrix M.
        dtype: the precision of that matrix. The data set that of the solve.
        **options: keywords of `ts.sdp.solve`. The reference takes `tol`, `max_iter` and
            `time_limit`, which hold for each item.

    Attributes:
        result: the `SDPResult` of the last native call, without gradients, or None. It is neither
            saved nor copied with the layer.

    Examples:
        >>> C = torch.randn(3, 3, 4, requires_grad=True)
        >>> trace = ts.eye(3, 4, "dct")[None]
        >>> ts.nn.SDP("dct")(C, trace, torch.ones(1)).shape
        torch.Size([3, 3, 4])
    """

    def __init__(
        self,
        M: TransformLike,
        backend: str = "native",
        *,
        sense: str = "max",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__(M, backend, solve, options, device=device, dtype=dtype)
        if isinstance(self.transform, PerAxis):
            raise TypeError(f"SDP needs a single transform M, got a tuple of {len(self.transform)}")
        check_choice(sense, "sense", ("max", "min"))
        self.sense = sense

    def forward(
        self,
        C: TensorLike,
        A: TensorLike,
        b: TensorLike,
        G: TensorLike | None = None,
        h: TensorLike | None = None,
        *,
        warm_start: SDPResult[Tensor] | None = None,
    ) -> Tensor:
        """Solve for C `(..., n, n, n3)`, A `(..., m, n, n, n3)` and b `(..., m)`; G, h likewise.

        `warm_start` is an earlier `result` for data of the same shapes.
        """
        problem = C, A, b, self.transform, G, h, self.sense
        if self.backend != "native":
            return _cvxpylayers.solve_sdp(*problem, self._limits(warm_start))
        return self._keep(solve_tensors(*problem, **self._keywords(warm_start), in_layer=True))
