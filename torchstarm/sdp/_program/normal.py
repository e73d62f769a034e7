"""Solves with m×m matrices A·H·Aᵀ, when some constraints may follow from the others."""

import contextlib
import copy
from typing import Self

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from torchstarm._iterative.items import PerItem, or_one
from torchstarm.kernels import precision
from torchstarm.sdp._program.operator import Operator

_LARGEST_SHIFT = 1e-2
# From this order a factor in single precision saves more than the conversions cost.
_WORTH_SINGLE = 400
# A sparse factor is tried from this order, with at most so many entries a row. An operation in it
# takes this many times as long as in a dense one.
_WORTH_SPARSE, _NEIGHBOURS, _SLOWER = 400, 64, 10
_PLAINLY_REGULAR = 1e-8


class Factor(PerItem):
    """A Cholesky factor of the rows and columns in `kept`. Solutions are zero elsewhere.

    A matrix that rounding has made indefinite gets the least shift that lets it through.
    """

    per_item = may_be_shared = ("_scale", "lower")

    def __init__(
        self, matrix: Tensor, kept: Tensor, shift: float = 0.0, single: bool = False
    ) -> None:
        diagonal = matrix if matrix.ndim == 2 else matrix.diagonal(0, 1, 2)
        self._scale = kept * or_one(diagonal).rsqrt()
        self.lower: Tensor | None = None
        if matrix.ndim == 2:
            return
        single = single and matrix.shape[1] >= _WORTH_SINGLE
        dtype = precision.fastest(matrix.dtype, matrix.device) if single else matrix.dtype
        self.lower, failed = _cholesky(matrix, self._scale.to(dtype), shift)
        shift = max(shift, precision.epsilon(dtype))
        while failed.any() and shift < _LARGEST_SHIFT:
            shift, again = 10 * shift, failed.nonzero()[:, 0]
            own, scale = matrix.expand_as(self.lower)[again], self._scale[again].to(dtype)
            self.lower[again], failed[again] = _cholesky(own, scale, shift)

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
            columns = torch.linalg.solve_triangular(self.lower, columns.to(self.lower), upper=False)
            columns = torch.linalg.solve_triangular(self.lower.mT, columns, upper=True)
            target = columns[0].mT if len(self.lower) == 1 else columns[..., 0]
        return self._scale * target


def _cholesky(matrix: Tensor, scale: Tensor, shift: float) -> tuple[Tensor, Tensor]:
    """Of the scaled matrix. It works in one copy, since fresh memory costs as much as a pass."""
    copied = matrix.expand(len(scale), -1, -1).to(scale.dtype, copy=True).contiguous()
    lower = copied.mul_(scale[:, None]).mul_(scale[..., None]).mT  # in the order that LAPACK reads
    lower.diagonal(0, 1, 2).fill_(1 + shift)
    failed = lower.new_empty(len(lower), dtype=torch.int32)
    torch.linalg.cholesky_ex(lower, out=(lower, failed))
    return lower, failed


class _SparseFactor(Factor):
    """SuperLU's factors of one sparse matrix on the CPU, with no pivoting."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        from scipy.sparse.linalg import splu

        scale = matrix.diagonal() ** -0.5
        scaled = (matrix * scale * scale[:, None]).tocsc()
        self._scale, self.lower = torch.from_numpy(scale)[None], None
        self._lu = splu(scaled, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        self._pivot = float(self._lu.U.diagonal().min())

    def smallest_pivot(self) -> float:
        return self._pivot

    def solve(self, target: Tensor) -> Tensor:
        return self._scale * torch.from_numpy(self._lu.solve((self._scale * target).numpy().T).T)


def _sparse_factor(A: Operator) -> Factor | None:
    """Of AAᵀ, if that is large, shared by the items, plainly regular and cheap to factorise."""
    m, scales = A.rows.shape[1], [T for T in (A.rows, A.columns) if T is not None]
    if m < _WORTH_SPARSE or not A.rows.is_cpu or A.rows.dtype != torch.float64:
        return None
    if any(len(T) > 1 for T in (*scales, *(part.values for part in A.parts))):
        return None
    if sum(part.values.numel() for part in A.parts) > _NEIGHBOURS * m:
        return None
    matrix = A.to_scipy()
    uses = np.unique(matrix.indices, return_counts=True)[1]
    if uses.max(initial=0) <= 1 or (uses**2).sum() > _NEIGHBOURS * m:
        return None
    gram = (matrix @ matrix.T).tocsr()
    if not gram.diagonal().all() or _envelope_cost(gram) * _SLOWER > m**3 / 3:
        return None
    with contextlib.suppress(RuntimeError):  # exactly singular
        if (factor := _SparseFactor(gram)).smallest_pivot() > _PLAINLY_REGULAR:
            return factor
    return None


def _envelope_cost(matrix: scipy.sparse.csr_array) -> float:
    """The operations of a factorisation in an order that is quick to find, and seldom the best."""
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    ordered = matrix[order][:, order]
    firsts = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
    return float(((np.arange(len(order)) - firsts) ** 2).sum())


class Normal(PerItem):
    """The factor of AAᵀ, on a largest set of constraints that is independent: those `kept`."""

    may_be_shared = ("kept",)
    per_item = ("kept", "factor")

    def __init__(self, A: Operator) -> None:
        if factor := _sparse_factor(A):
            self.kept, self.factor = torch.ones_like(A.rows), factor
            return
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
