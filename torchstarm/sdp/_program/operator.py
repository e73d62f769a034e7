"""The constraints of a program as a linear map."""

from collections.abc import Callable
from functools import reduce

import scipy.sparse
import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem, as_rows
from torchstarm.kernels.compiled.programs import Batch
from torchstarm.sdp._cones.product import Product, Scalings, join
from torchstarm.sdp._program.compiled import batch_of
from torchstarm.sdp._program.constraints import Constraints

# Scales beyond this would take a Schur complement out of the range of single precision.
_SINGLE_RANGE = 1e6


class Operator(PerItem):
    """X ↦ rows·A(D·X·D), with one part of A for each cone and D = diag(columns).

    The scales are applied to what meets A, so scaling never copies A, nor ends its being shared.
    """

    may_be_shared = ("rows", "columns", "entries")
    per_item = ("parts", *may_be_shared)

    def __init__(
        self, parts: list[Constraints], rows: Tensor | None = None, columns: Tensor | None = None
    ) -> None:
        self.parts, self.cone, ones = parts, Product([p.cone for p in parts]), parts[0].values
        self.rows = ones.new_ones(1, parts[0].m) if rows is None else rows
        self.columns = ones.new_ones(1, self.cone.order) if columns is None else columns
        self.entries = self.cone.outer(self.columns)

    def apply(self, x: Tensor) -> Tensor:
        pairs = zip(self.parts, self.cone.split(self.entries * x), strict=True)
        return self.rows * reduce(torch.add, [part.apply(piece) for part, piece in pairs])

    def adjoint(self, y: Tensor) -> Tensor:
        return self.entries * join([part.adjoint(self.rows * y) for part in self.parts])

    def scaled(self, rows: Tensor | float, columns: Tensor | float) -> "Operator":
        return Operator(self.parts, self.rows * rows, self.columns * columns)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Operator":
        """The operator whose entries are f(a²) for each entry a, where f(ab) = f(a)·f(b)."""
        parts = [part.mapped(function) for part in self.parts]
        return Operator(parts, function(self.rows**2), function(self.columns**2))

    def squared(self) -> "Operator":
        return self.mapped(lambda squares: squares)

    def row_norms(self) -> Tensor:
        return self.squared().apply(torch.ones_like(self.entries)).sqrt()

    def gram(self) -> Tensor:
        """AAᵀ: `(items or 1, m, m)`, or only `(items or 1, m)` if it is diagonal."""
        pairs = zip(self.parts, self.cone.split(self.entries), strict=True)
        terms = [part.gram(scales) for part, scales in pairs]
        if all(term.ndim == 2 for term in terms):
            return reduce(torch.add, terms) * self.rows**2
        return self._in_scaled_rows([t if t.ndim == 3 else torch.diag_embed(t) for t in terms])

    def schur(self, scalings: Scalings, single: bool) -> Tensor:
        """Re tr(Aᵢ X Aⱼ S⁻¹), in `single` precision where that is asked for and in range."""
        scales = torch.cat([self.rows.flatten(), self.columns.flatten()])
        single = single and bool(
            ((scales < _SINGLE_RANGE) & (scales * _SINGLE_RANGE > 1) | (scales == 0)).all()
        )
        triples = zip(self.parts, scalings.parts, self._diagonals(), strict=True)
        return self._in_scaled_rows(
            [part.schur(of.left * D, of.right * D, single) for part, of, D in triples]
        )

    def weighted_gram(self, factors: list[tuple[Tensor, Tensor]]) -> Tensor:
        """The inner products of the QᴴAᵢQ, for each cone's Q and weights of the entries."""
        if batch := self.compiled(factors[0][1], 0.3):
            roots = [w.sqrt() * (1 + 1j) if Q.is_complex() else w.sqrt() for Q, w in factors]
            bases = [Q for Q, _ in factors]
            return batch.weighted_gram(*(join(list(map(as_rows, each))) for each in (bases, roots)))
        triples = zip(self.parts, factors, self._diagonals(), strict=True)
        return self._in_scaled_rows([p.weighted_gram(D.mT * Q, w) for p, (Q, w), D in triples])

    def compiled(self, like: Tensor, iterations: float) -> Batch | None:
        return batch_of(self.parts, self.rows, self.entries, like, iterations)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The first item's matrix."""
        A = scipy.sparse.hstack([part.to_scipy() for part in self.parts], format="csr")
        return (A * self.rows[0, :, None].cpu().numpy() * self.entries[0].cpu().numpy()).tocsr()

    def _diagonals(self) -> list[Tensor]:
        """Each cone's part of D, as rows `(items or 1, count, 1, order)`."""
        pairs = zip(self.cone.cones, self.columns.split(self.cone.orders, 1), strict=True)
        return [cone.factor_scales(part) for cone, part in pairs]

    def _in_scaled_rows(self, terms: list[Tensor]) -> Tensor:
        return reduce(torch.add, terms) * self.rows[:, None] * self.rows[..., None]


def shared(scales: Tensor) -> Tensor:
    """As a single item if all are the same, so that one factor of AAᵀ still serves the batch."""
    return scales[:1] if (scales == scales[:1]).all() else scales
