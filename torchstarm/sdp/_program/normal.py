"""Solves with m×m matrices A·H·Aᵀ, when some constraints may follow from the others."""

import copy
from typing import Self

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem, or_one
from torchstarm.kernels import precision
from torchstarm.sdp._program.operator import Operator

_LARGEST_SHIFT = 1e-2


class Factor(PerItem):
    """A Cholesky factor of the rows and columns in `kept`. Solutions are zero elsewhere.

    A matrix that rounding has made indefinite gets the least shift that lets it through.
    """

    per_item = may_be_shared = ("_scale", "lower")

    def __init__(self, matrix: Tensor, kept: Tensor, shift: float = 0.0) -> None:
        diagonal = matrix if matrix.ndim == 2 else matrix.diagonal(0, 1, 2)
        self._scale = kept * or_one(diagonal).rsqrt()
        self.lower: Tensor | None = None
        if matrix.ndim == 2:
            return
        matrix = matrix * self._scale[:, None] * self._scale[..., None]
        matrix.diagonal(0, 1, 2).fill_(1 + shift)
        self.lower, failed = torch.linalg.cholesky_ex(matrix)
        shift = max(shift, precision.epsilon(matrix.dtype))
        while failed.any() and shift < _LARGEST_SHIFT:
            shift, again = 10 * shift, failed.nonzero()[:, 0]
            matrix.diagonal(0, 1, 2).fill_(1 + shift)
            self.lower[again], failed[again] = torch.linalg.cholesky_ex(matrix[again])

    def times(self, multiples: Tensor) -> Self:
        """The factor of each item's multiple `(items, 1)` of the matrix."""
        scaled = copy.copy(self)
        scaled._scale = self._scale * multiples.rsqrt()
        return scaled

    def smallest_pivot(self) -> float:
        """Relative to the diagonal; its inverse estimates the condition number from below."""
        if self.lower is None or not self.lower.numel():
            return 1
        return float(self.lower.diagonal(0, 1, 2).min()) ** 2

    def solve(self, target: Tensor) -> Tensor:
        target = self._scale * target
        if self.lower is not None:
            # Not `cholesky_solve`, which copies the factor on every call.
            columns = target.mT[None] if len(self.lower) == 1 else target[..., None]
            columns = torch.linalg.solve_triangular(self.lower, columns, upper=False)
            columns = torch.linalg.solve_triangular(self.lower.mT, columns, upper=True)
            target = columns[0].mT if len(self.lower) == 1 else columns[..., 0]
        return self._scale * target


class Normal(PerItem):
    """The factor of AAᵀ, on a largest set of constraints that is independent: those `kept`."""

    may_be_shared = ("kept",)
    per_item = ("kept", "factor")

    def __init__(self, A: Operator) -> None:
        gram = A.gram()
        self.kept = ((gram if gram.ndim == 2 else gram.diagonal(0, 1, 2)) > 0).to(gram.dtype)
        eps = precision.epsilon(gram.dtype)
        # With a slight shift, a row that earlier rows span shows as a tiny pivot.
        self.factor = Factor(gram, self.kept, shift=16 * eps)
        if self.factor.lower is not None:
            dependent = self.factor.lower.diagonal(0, 1, 2) ** 2 < eps**0.7
            if dependent.any():
                self.kept = self.kept * ~dependent
                self.factor = Factor(gram, self.kept)

    def contradiction(self, A: Operator, b: Tensor) -> Tensor:
        """A y with Aᵀy = 0 and b·y < 0 if the dropped rows disagree with the kept ones, else 0."""
        left = (1 - self.kept) * (b - A.apply(A.adjoint(self.factor.solve(b))))
        return self.factor.solve(A.apply(A.adjoint(left))) - left
