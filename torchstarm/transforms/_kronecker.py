"""M₁ ⊗ M₂ ⊗ …, for tubes that are several axes flattened in row-major order.

The product is never formed: each factor acts along its own axis. Under DFTs this gives the order-p
t-product of Martin, Shafer and LaRue, SIAM J. Sci. Comput. 35 (2013).
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.transforms import _pairing
from torchstarm.transforms._domain import Domain, check_invertible


@dataclass(frozen=True, eq=False)
class Kronecker:
    """A tuple M that has met its tensors: a plain M for each axis of a tube, and their lengths."""

    factors: tuple[Any, ...]
    shape: tuple[int, ...]


class KroneckerDomain(Domain):
    """The domains of the axes, one after another from the last.

    Each turns the last axis into the first, so that the slices come out in order with no
    transposition. For real data the last complex factor works on half of its axis, and what
    conjugates are left in that grid of slices are then dropped.

    Args:
        open_axis: gives the domain of an axis, from its number and the dtype to compute in.
    """

    def __init__(
        self,
        shape: Sequence[int],
        open_axis: Callable[[int, torch.dtype], Domain],
        dtype: torch.dtype,
        result_dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        axes = [open_axis(axis, dtype) for axis in range(len(shape))]
        paired = [axis for axis, each in enumerate(axes) if each.halved]
        if not dtype.is_complex and any(each.dtype.is_complex for each in axes):
            dtype, result_dtype = precision.complex_of(dtype), precision.complex_of(result_dtype)
            paired = []
        super().__init__(math.prod(shape), dtype, result_dtype, device)
        self.tube_shape, self.halved = tuple(shape), bool(paired)
        # With two paired axes or more, half of one of them still holds conjugates.
        self._has_spares = len(paired) > 1
        if self.halved:
            sources = tuple(tuple(each.source) for each in axes)
            grid = sources, paired[-1], tuple(axes[paired[-1]].kept)
            self.kept = list(_pairing.table("kept", grid))
            self.source = list(_pairing.table("source", grid))
        if self._has_spares:
            self._in_grid = _pairing.index("in_grid", grid, device)
            self._filled_from = _pairing.index("filled_from", grid, device)
            self._signs = _pairing.index("signs", grid, device)[:, None, None]

        # The axes before the halved one come after it, and so meet complex values.
        complex_axes = len(axes) if dtype.is_complex else paired[-1] if paired else 0
        self._axes = [
            open_axis(axis, precision.complex_of(dtype))
            if axis < complex_axes and not each.dtype.is_complex
            else each
            for axis, each in enumerate(axes)
        ]
        self.has_real_matrix = all(each.has_real_matrix for each in axes)
        self.requires_grad = any(each.requires_grad for each in axes)
        self.condition = math.prod([each.condition for each in axes])
        check_invertible(self.condition, precision.epsilon(dtype), self.real_dtype)

    def dual_to_slices(self, A: Tensor) -> Tensor:
        return self._analysed(A.to(self.dtype), lambda axis, tubes: axis.dual_to_slices(tubes))

    def dual_from_slices(self, slices: Tensor) -> Tensor:
        A = self._synthesised(slices, lambda axis, part: axis.dual_from_slices(part))
        return A.to(self.result_dtype)

    def row_norms(self) -> Tensor:
        return self._from_grid(outer([axis.row_norms() for axis in self._axes]), 0)

    def mean_row_norm(self) -> Tensor:
        return torch.stack([axis.mean_row_norm() for axis in self._axes]).prod()

    def is_oblique(self, tolerance: float | None = None) -> Tensor | bool:
        oblique: Tensor | bool = False
        for axis in self._axes:
            verdict = axis.is_oblique(tolerance)
            if verdict is True:
                return True
            if verdict is not False:
                oblique = verdict if oblique is False else verdict | oblique
        return oblique

    def _forward(self, A: Tensor) -> Tensor:
        return self._analysed(A, lambda axis, tubes: axis.to_slices(tubes))

    def _inverse(self, slices: Tensor) -> Tensor:
        return self._synthesised(slices, lambda axis, part: axis.from_slices(part))

    def _analysed(self, A: Tensor, step: Callable[[Domain, Tensor], Tensor]) -> Tensor:
        steps = [functools.partial(step, axis) for axis in self._axes]
        return self._from_grid(analyse_by_axes(steps, self.tube_shape, A), -3)

    def _synthesised(self, slices: Tensor, step: Callable[[Domain, Tensor], Tensor]) -> Tensor:
        if self._has_spares:
            slices = slices.index_select(-3, self._filled_from)
            if slices.is_complex():
                torch.view_as_real(slices)[..., 1].mul_(self._signs)
        steps = [functools.partial(step, axis) for axis in self._axes]
        return synthesise_by_axes(steps, [axis.count for axis in self._axes], slices)

    def _from_grid(self, values: Tensor, axis: int) -> Tensor:
        return values.index_select(axis, self._in_grid) if self._has_spares else values


def analyse_by_axes(
    steps: Sequence[Callable[[Tensor], Tensor]], shape: Sequence[int], A: Tensor
) -> Tensor:
    """`(..., n1, n2, n3)` as slices, by a step for each axis that does so for a plain tensor."""
    *batch, n1, n2, count = A.shape
    for step, length in zip(steps[::-1], shape[::-1], strict=True):
        count = count // length
        A = step(A.reshape(*batch, count * n1 * n2, 1, length))
        count = count * A.shape[-3]
    return A.reshape(*batch, count, n1, n2)


def synthesise_by_axes(
    steps: Sequence[Callable[[Tensor], Tensor]], counts: Sequence[int], slices: Tensor
) -> Tensor:
    """The way back, from a grid with `counts` slices along the axes."""
    *batch, length, n1, n2 = slices.shape
    for step, count in zip(steps, counts, strict=True):
        length = length // count
        slices = step(slices.reshape(*batch, count, length * n1 * n2, 1))
        length = length * slices.shape[-1]
    return slices.reshape(*batch, n1, n2, length)


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """The Kronecker product of vectors."""
    product = vectors[0]
    for vector in vectors[1:]:
        product = (product[:, None] * vector).flatten()
    return product
