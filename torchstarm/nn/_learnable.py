"""A transform whose matrix is trained, and stays orthogonal, row-orthogonal or invertible."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchstarm._inputs import check_choice, check_count
from torchstarm.kernels import elimination, portable, precision
from torchstarm.nn._learning_curve import LearningCurve
from torchstarm.transforms._state import Anchored, joined, whole
from torchstarm.transforms._transform import (
    NamedTransform,
    Transform,
    TransformLike,
    as_matrix,
    open_domain,
)

KINDS = ("orthogonal", "row_orthogonal", "invertible")


class LearnableTransform(Anchored, Transform):
    """A transform with parameters, accepted wherever `M` is and shareable between layers.

    All parameters start at zero, where `matrix` is exactly the initial M₀, so weight decay pulls
    towards M₀. With Q the Cayley map of `torch.nn.utils.parametrizations.orthogonal`:

    | `kind` | M | M₀ must be |
    |---|---|---|
    | `"orthogonal"` | Q(`mixing`)·M₀ | orthogonal, unitary or the DFT |
    | `"row_orthogonal"` | the same, with rows scaled by exp(`log_weights`) | row-orthogonal |
    | `"invertible"` | exp(`mixing`)·M₀ | invertible |

    From the DFT, or any M₀ whose rows come in conjugate pairs, the learned factor is real and
    acts from the right. The rows then stay paired, and real tensors stay real.

    Args:
        initial: a `Transform`, a matrix, or a name together with `n3`. It is copied, and gives
            the parameters their device and precision.
        kind: the set of matrices to stay in.
        n3: the length of a tube, when `initial` is a name.
        device: where the parameters live, if not with `initial`.
        dtype: their precision, if not that of `initial`. It is at least single.

    Attributes:
        history: the `LearningCurve`, if `learn_transform` made this transform.

    Examples:
        >>> M = ts.nn.LearnableTransform(ts.transforms.dct(4))
        >>> torch.equal(M.matrix, ts.transforms.dct(4).matrix)
        True
        >>> ts.linalg.nuclear_norm(torch.randn(3, 3, 4), M).backward()
        >>> M.mixing.grad.shape
        torch.Size([4, 4])
    """

    _start: Tensor
    _saved_layout: Tensor
    _given = "_start"
    history: LearningCurve | None = None

    def __init__(
        self,
        initial: TransformLike,
        kind: str = "orthogonal",
        *,
        n3: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_choice(kind, "kind", KINDS)
        start = _initial_matrix(initial, n3)
        n3 = len(start)
        super().__init__(n3)
        domain = open_domain(start, n3, precision.real_of(start.dtype), start.device)
        self.kind, self._stays_paired = kind, domain.halved
        self._weight_of_row = list(domain.source)
        if kind != "invertible":
            domain.require_row_orthogonal(f"kind={kind!r}", "use kind='invertible'")
        self._row_length = _row_length(start, domain.halved) if kind == "orthogonal" else None

        # All state is real: `.float()` skips complex tensors, and `.to(float32)` mutilates them.
        self.register_buffer("_start", torch.view_as_real(start) if start.is_complex() else start)
        # What the parameters mean. It is saved with them, since their shapes do not tell.
        self._layout = [KINDS.index(kind), *self._weight_of_row]
        self.register_buffer("_saved_layout", torch.tensor(self._layout, device=start.device))
        is_free_complex = kind == "invertible" and domain.dtype.is_complex
        self.mixing = nn.Parameter(
            self._start.new_zeros((n3, n3, 2) if is_free_complex else (n3, n3))
        )
        weighted = kind == "row_orthogonal"
        self.log_weights = nn.Parameter(self._start.new_zeros(domain.count)) if weighted else None
        self._remember()
        self.to(device=device, dtype=dtype and precision.real_of(dtype))

    def reset_parameters(self) -> None:
        """Go back to M₀."""
        self._restore()

    @property
    @precision.without_autocast
    def matrix(self) -> Tensor:  # type: ignore[override]
        """The current M, with gradients to the parameters."""
        stored = joined(self._start)
        start = stored.to(precision.reliable(stored.dtype, stored.device))
        factor = self._factor(start).to(start)
        if self._stays_paired:
            matrix = start @ factor
        else:
            lengths = torch.linalg.vector_norm(start, dim=1)  # it is the unit rows that mix
            matrix = (factor * (lengths[:, None] / lengths)) @ start
        if self.log_weights is not None:
            matrix = whole(self.log_weights).exp()[self._weight_of_row, None] * matrix
        return matrix.to(stored.dtype)

    @property
    def _pairs(self) -> list[int] | None:  # type: ignore[override]
        return self._weight_of_row if self._stays_paired else None

    def extra_repr(self) -> str:
        return f"n3={self.n3}, kind={self.kind!r}"

    def _factor(self, start: Tensor) -> Tensor:
        mixing = whole(self.mixing).to(precision.real_of(start.dtype))
        if self.kind == "invertible":
            return portable.off_mps(torch.linalg.matrix_exp, joined(mixing))
        if start.is_complex() and not self._stays_paired:
            # The map reads one triangle, so the other can hold the imaginary parts.
            return _cayley(torch.complex(mixing, mixing.mT))
        return _cayley(mixing)

    @torch.no_grad()
    def _restore(self) -> None:
        super()._restore()
        for parameter in self.parameters():
            parameter.zero_()
        self._saved_layout.copy_(torch.tensor(self._layout, device="cpu"))
        if self._original is not None and self._original.itemsize < self._start.itemsize:
            self._refine_start()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._start.dtype
        super()._apply(fn, recurse)
        if self._start.dtype.itemsize > before.itemsize:
            self._refine_start()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:  # a running average of the buffer rounds its integers down
            destination[f"{prefix}_saved_layout"] = self._saved_layout.new_tensor(self._layout)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:  # type: ignore[override]
        if (layout := state.get(f"{prefix}_saved_layout")) is not None:
            saved = [round(number) for number in layout.tolist()]
            if saved != self._layout:
                raise ValueError(
                    f"the saved transform, with n3={len(saved) - 1} and kind={KINDS[saved[0]]!r}, "
                    f"does not fit {self!r}: n3, the kind and any conjugate pairs must agree"
                )
            state[f"{prefix}_saved_layout"] = torch.tensor(saved, device=layout.device)
        super()._load_from_state_dict(state, prefix, *rest)
        if state.get(f"{prefix}_start", self._start).itemsize < self._start.itemsize:
            self._refine_start()
            self._remember()

    @precision.without_autocast
    def _refine_start(self) -> None:
        """Rows that were conjugate or orthogonal in single precision are not yet so in double."""
        start = joined(self._start)
        if self._stays_paired:
            rows = nn.functional.normalize(start, dim=1)
            partners = (rows @ rows.mT).real.argmax(1)
            start.copy_((start + start[partners].conj()) / 2)
        if self.kind == "invertible":
            return
        lengths = torch.linalg.vector_norm(start, dim=1, keepdim=True)
        rows = start / lengths
        for _ in range(2):  # each Newton–Schulz step squares the error
            rows = 1.5 * rows - 0.5 * rows @ rows.mH @ rows
        start.copy_(rows * (self._row_length or lengths))


def _initial_matrix(initial: TransformLike, n3: int | None) -> Tensor:
    if isinstance(initial, str):
        initial = NamedTransform(initial, tube_length(initial, n3))
    matrix = as_matrix(initial.matrix if isinstance(initial, Transform) else initial).detach()
    tube_length(matrix, n3)
    if matrix.is_meta:
        raise ValueError("initial is on the meta device, so it has no values; make it on the CPU")
    dtype = precision.at_least_single(matrix.dtype)
    return matrix.to(dtype).resolve_conj().clone(memory_format=torch.contiguous_format)


def tube_length(M: str | Tensor | Transform, n3: int | None) -> int:
    """The n3 that `M` fixes, which for a name has to be given."""
    if isinstance(M, str):
        if n3 is None:
            raise ValueError(
                f"the name {M!r} does not give the length of a tube: pass n3=, or a Transform "
                "such as ts.transforms.dct(n3)"
            )
        return check_count(n3, "n3")
    length = M.n3 if isinstance(M, Transform) else len(M)
    if n3 is not None and n3 != length:
        raise ValueError(f"n3 is {n3}, but the transform is {length}×{length}")
    return length


def _row_length(start: Tensor, is_paired: bool) -> float:
    """The length that all rows of an orthogonal start have: 1, or √n3 for the DFT."""
    lengths = torch.linalg.vector_norm(start, dim=1)
    for length in (1.0, len(start) ** 0.5) if is_paired else (1.0,):
        if (lengths / length - 1).abs().max() <= precision.epsilon(start.dtype) ** 0.5:
            return length
    raise ValueError(
        f"kind='orthogonal' needs an initial M with rows of length 1, got lengths from "
        f"{lengths.min():.6g} to {lengths.max():.6g}; use kind='row_orthogonal'"
    )


def _cayley(mixing: Tensor) -> Tensor:
    """(I − A/2)⁻¹(I + A/2), where A is skew and has the lower triangle of `mixing`."""
    lower = mixing.tril()
    half = (lower - lower.mH) / 2
    unit = torch.eye(len(half), dtype=half.dtype, device=half.device)
    return elimination.by_lu(lambda left: torch.linalg.inv_ex(left)[0], unit - half) @ (unit + half)
