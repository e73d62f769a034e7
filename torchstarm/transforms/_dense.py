"""The domain of a transform that is given as a matrix."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstarm._inputs import check_finite
from torchstarm.kernels import elimination, precision, tracing
from torchstarm.kernels.refusals import refuse
from torchstarm.transforms._domain import (
    Domain,
    check_invertible,
    multiply_from_slices,
    multiply_to_slices,
)

# Rounding errors that a computed orthogonal or Fourier matrix may carry, in epsilons per √n3.
_ROUNDING = 32


class MatrixDomain(Domain):
    """Any invertible M. `halve` allows real data to stay real under a Fourier-like complex M.

    `source` is what `conjugate_pairs` gave earlier. It serves where M's values cannot be read.
    """

    def __init__(
        self,
        matrix: Tensor,
        dtype: torch.dtype,
        result_dtype: torch.dtype,
        device: torch.device,
        halve: bool,
        stays_paired: bool = False,
        source: Sequence[int] | None = None,
    ) -> None:
        n3 = len(matrix)
        single = precision.at_least_single(matrix.dtype)
        self._epsilon = max(precision.epsilon(single), precision.epsilon(dtype))
        self._rounding = _rounding(matrix)
        self.has_real_matrix = not matrix.is_complex()
        self.requires_grad = tracing.requires_grad(matrix)
        pairs = None
        if matrix.is_complex() and not dtype.is_complex:
            # A gradient step on a free matrix would leave the set of those with paired rows.
            if halve and (stays_paired or not self.requires_grad):
                pairs = conjugate_pairs(matrix) if tracing.has_values(matrix) else source
                if pairs is None and tracing.is_tracing() and not tracing.is_transformed():
                    matrix, pairs = _with_first_pairs(matrix)
            if pairs is None:
                dtype, result_dtype = map(precision.complex_of, (dtype, result_dtype))
        super().__init__(n3, dtype, result_dtype, device)

        working = precision.complex_of(dtype) if matrix.is_complex() else dtype
        self._whole = matrix.to(torch.promote_types(matrix.dtype, self.real_dtype))
        self._matrix = self._whole.to(device, working)
        self._inverse_matrix = self._invert(self._whole).to(device, working)
        if pairs is not None:
            self._keep_half(pairs)

    def dual_to_slices(self, A: Tensor) -> Tensor:
        slices = multiply_to_slices(self._inverse_matrix.mH, A)
        return slices / self.multiplicity()[:, None, None] if self.halved else slices

    def dual_from_slices(self, slices: Tensor) -> Tensor:
        if self.halved:
            A = multiply_from_slices(self._matrix.mH * self.multiplicity(), slices).real
        else:
            A = multiply_from_slices(self._matrix.mH, slices)
        return A.to(self.result_dtype)

    def row_norms(self) -> Tensor:
        return torch.linalg.vector_norm(self._matrix.detach(), dim=1)

    def mean_row_norm(self) -> Tensor:
        return (self._whole.norm() / self.n3**0.5).to(self.device, self.real_dtype)

    def is_oblique(self, tolerance: float | None = None) -> Tensor | bool:
        rows = self._whole.detach()
        rows = _unit_rows(rows.to(precision.widest(rows.dtype, rows.device)))
        largest = (rows @ rows.mH).tril(-1).abs().max()
        oblique = ~(largest <= (self._rounding if tolerance is None else tolerance))
        return bool(oblique) if tracing.has_values(oblique) else oblique

    def _forward(self, A: Tensor) -> Tensor:
        return multiply_to_slices(self._matrix, A)

    def _inverse(self, slices: Tensor) -> Tensor:
        A = multiply_from_slices(self._inverse_matrix, slices)
        return A.real.contiguous() if self.halved else A

    def _invert(self, matrix: Tensor) -> Tensor:
        inverse = elimination.by_lu(lambda whole: torch.linalg.inv_ex(whole)[0], matrix)
        if tracing.has_values(matrix):
            # Skeel's condition number, which does not hold the scale of a row against M.
            self.condition = (inverse.detach().abs() @ matrix.detach().abs().sum(1)).max().item()
            if not math.isfinite(self.condition):
                check_finite(matrix, "M")
            check_invertible(self.condition, self._epsilon, self.real_dtype)
        return inverse

    def _keep_half(self, source: Sequence[int]) -> None:
        first_rows = {source[row]: row for row in reversed(range(self.n3))}
        self.kept = [first_rows[place] for place in range(len(first_rows))]
        self.source = source
        self.halved = True
        self._matrix = self._matrix[self.kept]
        self._inverse_matrix = self._inverse_matrix[:, self.kept] * self.multiplicity()


def _rounding(matrix: Tensor) -> float:
    return _ROUNDING * len(matrix) ** 0.5 * precision.epsilon(matrix.dtype)


def _unit_rows(matrix: Tensor) -> Tensor:
    matrix = matrix / matrix.abs().amax(1, keepdim=True)
    return matrix / torch.linalg.vector_norm(matrix, dim=1, keepdim=True)


def conjugate_pairs(matrix: Tensor) -> list[int] | None:
    """If each row has a conjugate among the rows, the number of each row's pair."""
    unit = _unit_rows(matrix)
    partners = (unit @ unit.mT).real.argmax(1)
    if not _are_conjugate(matrix, partners):
        return None
    numbers: dict[int, int] = {}
    leaders = (min(pair) for pair in enumerate(tracing.to_list(partners)))
    return [numbers.setdefault(leader, len(numbers)) for leader in leaders]


def _are_conjugate(matrix: Tensor, partners: Tensor | list[int]) -> Tensor:
    mismatch = (matrix[partners] - matrix.conj()).abs().amax(1)
    # exp(2πi·jk/n3) loses digits as jk grows, so long rows get more room.
    limit = _rounding(matrix) * max(1, len(matrix) ** 0.5 / 4) * matrix.abs().amax(1)
    return (mismatch <= limit).all()


def _with_first_pairs(matrix: Tensor) -> tuple[Tensor, Sequence[int] | None]:
    """The pairs of the matrix that a graph is traced with, which each later one must share."""
    pairs, partners = _first_pairs(matrix)
    if not pairs:
        return matrix, None
    message = "M must have the conjugate pairs of rows that it had when this call was compiled"
    return refuse(matrix, ~_are_conjugate(matrix, list(partners)), message), pairs


@tracing.constant
def _first_pairs(matrix: Tensor) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The number of each row's pair, and the other row in it; or nothing."""
    pairs = tracing.peek(conjugate_pairs, matrix) or []
    sums = [0] * len(pairs)
    for row, pair in enumerate(pairs):
        sums[pair] += row
    others = (sums[pair] - row if pairs.count(pair) > 1 else row for row, pair in enumerate(pairs))
    return tuple(pairs), tuple(others)
