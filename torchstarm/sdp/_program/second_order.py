"""Constraints on second-order cones. Each block adds to A·H·Aᵀ a multiple of a fixed matrix, the
Gram matrix of the constraints' w parts, and a few outer products."""

from abc import abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstarm.sdp._cones import Cone
from torchstarm.sdp._cones.cone import Scaling
from torchstarm.sdp._cones.second_order import mixed_determinant
from torchstarm.sdp._program.constraints import Constraints
from torchstarm.sdp._program.dense import DenseConstraints
from torchstarm.sdp._program.sparse import SparseConstraints
from torchstarm.sdp._program.tables import tabulate

# The cost of scattering one entry, and the most entries of sparse constraints made dense at once.
_SCATTER, _DENSE_ENTRIES = 100, 2**22


class _OnSecondOrder(Constraints):
    def schur(self, scaling: Scaling, D: Tensor | None, single: bool) -> Tensor:
        left, right = scaling.scaled_factors(D)
        weight = mixed_determinant(left, right) / 2
        p, q = torch.eye(2, left.shape[3], dtype=left.dtype, device=left.device)
        firsts = torch.cat([left, -2 * weight * p], 2)
        return self._combined(weight[..., 0, 0], firsts, torch.cat([right, q.expand_as(right)], 2))

    def weighted_gram(self, Q: Tensor, weights: Tensor) -> Tensor:
        scales, rest = Q[..., 2], weights[..., 0, 1:]
        units = torch.eye(2, Q.shape[2], dtype=Q.dtype, device=Q.device)
        vectors = torch.cat([Q[..., :2].mT, units * scales[:, :, None]], 2)
        shares = torch.cat([weights.diagonal(0, 2, 3) - rest, rest, rest], 2)
        weight = rest[..., 0] * scales[..., 2] ** 2
        return self._combined(weight, shares[..., None] * vectors, vectors)

    def _combined(self, weight: Tensor, firsts: Tensor, seconds: Tensor) -> Tensor:
        total = self._sum_over_blocks(weight, firsts, seconds)
        return (total + total.mT) / 2

    @abstractmethod
    def _sum_over_blocks(self, weight: Tensor, firsts: Tensor, seconds: Tensor) -> Tensor:
        """Of `weight` times the fixed matrix, and A·u ⊗ A·v for the rows u and v of the others."""


class DenseSecondOrder(_OnSecondOrder, DenseConstraints):
    def __init__(self, cone: Cone, values: Tensor) -> None:
        Constraints.__init__(self, cone, values.shape[1], values)

    def schur_cost(self) -> tuple[float, float]:
        return 2 * self.cone.size * self.m**2, 2 * self.cone.size * self.m

    def _sum_over_blocks(self, weight: Tensor, firsts: Tensor, seconds: Tensor) -> Tensor:
        A = self.cone.blocks(self.values).movedim(1, 3)
        w = A[:, :, 2:]
        if self.cone.count == 1:  # a batch that shares A shares this product
            fixed = weight[..., None] * (w[:, 0].mT @ w[:, 0])
        else:
            fixed = (weight[..., None, None] * w).flatten(1, 2).mT @ w.flatten(1, 2)
        left, right = (torch.einsum("icke,icem->ickm", rows, A) for rows in (firsts, seconds))
        return fixed + left.flatten(1, 2).mT @ right.flatten(1, 2)


class SparseSecondOrder(_OnSecondOrder, SparseConstraints):
    """Each block has `width` slots for the constraints that touch it."""

    per_item = may_be_shared = (*SparseConstraints.per_item, "_fixed")  # type: ignore[assignment]

    def __init__(self, cone: Cone, m: int, rows: Tensor, columns: Tensor, values: Tensor) -> None:
        super().__init__(cone, m, rows, columns, values)
        block, self._position = columns // cone.block_size, columns % cone.block_size
        pieces, piece = (block * m + rows).unique(return_inverse=True)
        slots, table = tabulate(pieces // max(m, 1), cone.count)
        self._owners = pad(pieces % max(m, 1), (0, 1))[table]
        self._slots = block * table.shape[1] + slots[piece]
        self._fixed: Tensor | None = None

    def schur_cost(self) -> tuple[float, float]:
        entries = self._owners.numel() * self._owners.shape[1]
        return _SCATTER * (entries + 4 * len(self.rows)), 4 * entries

    def _sum_over_blocks(self, weight: Tensor, firsts: Tensor, seconds: Tensor) -> Tensor:
        if self._fixed is None:
            self._fixed = self._gram_of_w()
        terms = self._applied(firsts).mT @ self._applied(seconds)
        terms = terms.addcmul_(weight[..., None, None], self._fixed).flatten(1)
        if self._owners.shape != (1, self.m):
            places = (self._owners[:, :, None] * self.m + self._owners[:, None]).flatten()
            total = terms.new_zeros(len(terms), self.m**2)
            terms = total.scatter_add_(1, places.expand_as(terms), terms)
        return terms.unflatten(1, (self.m, self.m))

    def _applied(self, rows: Tensor) -> Tensor:
        """A·u by slots, for each row u: `(items, count, k, length) -> (items, count, k, width)`."""
        terms = rows.transpose(1, 2).flatten(2).index_select(2, self.columns) * self.values[:, None]
        total = terms.new_zeros(*terms.shape[:2], self._owners.numel())
        total.scatter_add_(2, self._slots.expand_as(terms), terms)
        return total.unflatten(2, self._owners.shape).transpose(1, 2)

    def _gram_of_w(self) -> Tensor:
        (count, width), items = self._owners.shape, len(self.values)
        uses = self.columns.bincount(minlength=1)[self.columns]
        # A number that one constraint has to itself adds only to the diagonal.
        is_w, squares = self._position >= 2, self.values.new_zeros(items, count * width)
        squares.index_add_(1, self._slots, self.values**2 * (is_w & (uses == 1)))
        total = torch.diag_embed(squares.unflatten(1, (count, width)))
        shared = (is_w & (uses > 1)).nonzero()[:, 0]
        positions, place = self._position[shared].unique(return_inverse=True)
        step = max(_DENSE_ENTRIES // max(squares.numel(), 1), 1)
        for first in range(0, len(positions), step):
            chosen, length = place // step == first // step, min(step, len(positions) - first)
            dense = squares.new_zeros(items, count * width, length)
            entries = shared[chosen]
            dense[:, self._slots[entries], place[chosen] - first] = self.values[:, entries]
            dense = dense.unflatten(1, (count, width))
            total += dense @ dense.mT
        return total
