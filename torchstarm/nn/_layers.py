"""Layers that need no solver."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from torchstarm import linalg
from torchstarm._inputs import TensorLike, as_floating, check_choice, check_count
from torchstarm.algebra import product
from torchstarm.kernels import precision, tracing
from torchstarm.nn import _mark
from torchstarm.nn._learnable import tube_length
from torchstarm.transforms import Transform, from_matrix
from torchstarm.transforms._named import NAMES
from torchstarm.transforms._order import as_tube_shape, flatten
from torchstarm.transforms._state import Anchored, fill, joined, whole
from torchstarm.transforms._transform import PerAxis, TransformLike, members_of, open_domain

if TYPE_CHECKING:
    from torchstarm.symmetry import Representation

# Random inputs on which a new layer's gain is measured: enough for an error of a few percent.
_PROBES = 256


class Layer(nn.Module):
    """A module that works under a transform, which it shares if it is given a `Transform`.

    A tuple of transforms is held as a `PerAxis`.
    `device` and `dtype` are for its own copy of a fixed matrix.
    """

    # The key of the mark. Distributed checkpoints look each key up as an attribute.
    _transform_mark = None

    def __init__(
        self,
        M: TransformLike,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        members = [_held(member, device, dtype) for member in members_of(M)]
        self.transform = PerAxis(members) if len(members) > 1 else members[0]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:  # which asks for the module's own tensors
            device = next((parameter.device for parameter in self.parameters()), "cpu")
            destination[f"{prefix}_transform_mark"] = _mark.mark_of(self.transform).to(device)

    def _load_from_state_dict(  # type: ignore[override]
        self,
        state: Any,
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        mark = state.pop(key := f"{prefix}_transform_mark", None)
        if mark is not None and not mark.is_meta:
            reason = _mark.reconcile(self.transform, mark, state, f"{prefix}transform.")
            if reason is not None:
                # torch hides the caller's `strict` from us, and applies it to unexpected keys.
                unexpected.append(f"{key} ({reason}; strict=False loads the weights anyway)")
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, unexpected, errors)

    def extra_repr(self) -> str:
        return f"M={self.transform!r}" if isinstance(self.transform, str) else ""


class Linear(Layer):
    """y = W ⋆ x + b on columns of tubes: `(..., in_features, n3) -> (..., out_features, n3)`.

    It has n3 times fewer weights than a dense layer between the same numbers of values. The
    weights start random, at the scale that keeps the variance of white input; the bias at zero.

    Args:
        in_features: the number of tubes in an input.
        out_features: the number of tubes in an output.
        M: a `Transform`, a matrix, or a name together with `n3`. Under a tuple of those, n3 stands
            for one axis for each.
        bias: whether to add a learned `bias`.
        n3: the length of a tube, when `M` is a name and there is no `symmetry`. Under a tuple,
            a length for each member.
        symmetry: a `Representation` ρ. The weights then stay in W_ρ and the bias among the tubes
            that ρ fixes, so the layer commutes with ρ throughout training. M must be fixed.
        device: where the parameters live.
        dtype: their type.

    Attributes:
        weight: `(out_features, in_features, n3)`; computed from coefficients under a `symmetry`.
        bias: `(out_features, n3)` or None; likewise.

    Examples:
        >>> layer = ts.nn.Linear(5, 2, ts.transforms.dct(8))
        >>> layer(torch.randn(32, 5, 8)).shape
        torch.Size([32, 2, 8])
    """

    weight: Tensor
    bias: Tensor | None
    n3: int | tuple[int, ...]

    def __init__(
        self,
        in_features: int,
        out_features: int,
        M: TransformLike,
        bias: bool = True,
        *,
        n3: int | Sequence[int] | None = None,
        symmetry: "Representation | None" = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(M, device=device)
        self.in_features = check_count(in_features, "in_features")
        self.out_features = check_count(out_features, "out_features")
        like = torch.empty(0, device=device, dtype=dtype)
        if symmetry is None:
            self.n3 = _tube_lengths(self.transform, n3)
            self.weight = nn.Parameter(like.new_empty(out_features, in_features, *self._tube))
            self.bias = nn.Parameter(like.new_empty(out_features, *self._tube)) if bias else None
        else:
            weights, biases = _equivariant_bases(symmetry, self.transform)
            self.n3 = _tube_lengths(self.transform, weights.shape[1] if n3 is None else n3)
            self.weight_span = _Span(
                weights, like.new_empty(out_features, in_features, len(weights))
            )
            if bias:
                self.bias_span = _Span(biases, like.new_empty(out_features, len(biases)))
            else:
                self.bias = None
        self.reset_parameters()

    def __getattr__(self, name: str) -> Any:
        span = self.__dict__.get("_modules", {}).get(f"{name}_span")
        return super().__getattr__(name) if span is None else span()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights and clear the bias. The transform is left as it is."""
        span = getattr(self, "weight_span", None)
        target = self.weight if span is None else span.coefficients
        if not tracing.has_values(target):
            return
        M = tuple(map(_usable, members_of(self.transform)))
        free = torch.randn(target.shape, dtype=target.dtype, device=target.device)
        if span is None:
            # Give every transformed slice the same gain, whatever the lengths of M's rows.
            tubes, flat_M = flatten(free, M)
            domain = open_domain(flat_M, tubes.shape[-1], free.dtype, free.device)
            even = domain.from_values(domain.to_values(tubes) / domain.row_norms())
            free.copy_((even if free.is_complex() else even.real).view_as(free))
        else:
            span.reset_parameters()
        probes = free.new_empty(_PROBES, self.in_features, *self._tube).normal_()
        weight = free if span is None else span.tubes(free)
        fill(target, free / self._multiply(probes, weight, M).abs().square().mean().sqrt())
        bias = self.bias_span.coefficients if hasattr(self, "bias_span") else self.bias
        if bias is not None:
            bias.zero_()

    def forward(self, x: TensorLike) -> Tensor:
        """Apply the layer to `(..., in_features, n3)`."""
        x = as_floating(x, "x")
        shape = self.in_features, *self._tube
        if x.shape[-len(shape) :] != shape:
            raise ValueError(
                f"x must have shape (..., {', '.join(map(str, shape))}), got {tuple(x.shape)}"
            )
        y, bias = self._multiply(x, self.weight, self.transform), self.bias
        return y if bias is None else y + bias

    def extra_repr(self) -> str:
        sizes = f"{self.in_features}, {self.out_features}, n3={self.n3}"
        return f"{sizes}, bias={self.bias is not None}, {super().extra_repr()}".rstrip(", ")

    @property
    def _tube(self) -> tuple[int, ...]:
        return self.n3 if isinstance(self.n3, tuple) else (self.n3,)

    def _multiply(self, x: Tensor, weight: Tensor, M: TransformLike) -> Tensor:
        # Tubes commute, so the whole batch can be the rows of one product.
        rows = x.reshape(-1, self.in_features, *self._tube)
        y = product(rows, weight.transpose(0, 1), M)
        return y.reshape(*x.shape[: -1 - len(self._tube)], self.out_features, *self._tube)


class PSDProjection(Layer):
    """The nearest M-PSD tensor, as `linalg.project_psd`: `(..., n, n, n3) -> (..., n, n, n3)`.

    Examples:
        >>> X = ts.nn.PSDProjection("dct")(torch.randn(3, 3, 4))
        >>> bool(ts.linalg.is_psd(X, "dct"))
        True
    """

    def forward(self, A: TensorLike) -> Tensor:
        """Project each tensor of the batch."""
        return linalg.project_psd(A, self.transform)


class _Span(Anchored):
    """Tubes that are learned combinations of fixed ones."""

    basis: Tensor
    _given = "basis"

    def __init__(self, basis: Tensor, coefficients: Tensor) -> None:
        super().__init__()
        self.coefficients = nn.Parameter(coefficients)
        self.register_buffer("basis", basis)
        self._remember()
        self.basis = self._placed(basis)

    def reset_parameters(self) -> None:
        """Restore the basis. The coefficients are the layer's to draw."""
        self._restore()

    def forward(self) -> Tensor:
        return self.tubes(whole(self.coefficients))

    @precision.without_autocast
    def tubes(self, coefficients: Tensor) -> Tensor:
        basis, dtype = joined(self.basis), coefficients.dtype
        dtype = precision.complex_of(dtype) if basis.is_complex() else dtype
        return coefficients.to(dtype) @ basis.to(dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # The basis follows the device only: once rounded, it would never be exact again.
        basis = self.basis
        if basis.is_meta and self._original is not None:
            basis = self._original
        self._buffers["basis"] = None
        try:
            return nn.Module._apply(self, fn, recurse)
        finally:
            self.basis = self._placed(basis)

    def _placed(self, basis: Tensor) -> Tensor:
        device = self.coefficients.device
        dtype = precision.widest(basis.dtype, device)
        return basis.to(dtype, memory_format=torch.contiguous_format, copy=True).to(device)


def _held(M: Any, device: torch.device | str | None, dtype: torch.dtype | None) -> str | Transform:
    """A single transform as a layer keeps it."""
    if isinstance(M, str):
        check_choice(M, "M, when it is a name,", NAMES)
    if not isinstance(M, str | Transform):
        M = from_matrix(M)
        if not M.matrix.requires_grad:
            M.to(device=device, dtype=dtype and precision.real_of(dtype))
    return M


def _tube_lengths(M: TransformLike, n3: int | Sequence[int] | None) -> int | tuple[int, ...]:
    """The `n3` that M fixes, which for names has to be given."""
    members = members_of(M)
    given = [None] * len(members) if n3 is None else as_tube_shape(n3, M)
    lengths = tuple(map(tube_length, members, given))
    return lengths if len(lengths) > 1 else lengths[0]


def _usable(M: str | Transform) -> TransformLike:
    """M, or what its own reset will make it if that is still to come after a `to_empty`."""
    if not isinstance(M, Anchored) or M._original is None:
        return M
    if not getattr(M, M._given).is_meta and whole(M.matrix).isfinite().all():
        return M
    return joined(M._original)


def _equivariant_bases(
    symmetry: "Representation", M: str | Transform | PerAxis
) -> tuple[Tensor, Tensor]:
    """Bases of the weights and of the biases that commute with the group."""
    from torchstarm.symmetry import equivariant_tubes

    if isinstance(M, PerAxis):
        raise TypeError(f"symmetry needs a single transform M, got a tuple of {len(M)}")
    if isinstance(M, Transform) and M.matrix.requires_grad:
        raise ValueError(
            "symmetry needs a fixed M, since the equivariant weights depend on it, but this M "
            "requires gradients; use ts.symmetry.adapted_transform(symmetry)"
        )
    weights = equivariant_tubes(symmetry, _usable(M))
    generators = symmetry.generators.cpu()
    n3 = generators.shape[-1]
    moves = generators - torch.eye(n3, dtype=generators.dtype, device=generators.device)
    _, sizes, directions = torch.linalg.svd(moves.reshape(-1, n3), full_matrices=False)
    is_fixed = sizes < precision.epsilon(torch.float32) ** 0.5
    return weights, directions[is_fixed].conj().resolve_conj()
