"""The constraints of a program as a linear map."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import repeat
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem, or_one
from torchstarm.kernels.compiled.programs import Batch
from torchstarm.sdp._cones.product import Product, Scalings, join
from torchstarm.sdp._program.compiled import as_read, batch_of
from torchstarm.sdp._program.constraints import Constraints

# Scales beyond this would take a Schur complement out of the range of single precision.
_SINGLE_RANGE = 1e6


class Operator(PerItem):
    """X ↦ rows·A(D·X·D), with one part of A for each cone and D = diag(columns) or I.

    The scales are applied to what meets A, so scaling never copies A, nor ends its being shared.
    """

    may_be_shared = ("rows", "columns", "_entries")
    per_item = ("parts", *may_be_shared)

    def __init__(
        self, parts: list[Constraints], rows: Tensor | None = None, columns: Tensor | None = None
    ) -> None:
        self.parts, self.cone = parts, Product([part.cone for part in parts])
        self.rows = parts[0].values.new_ones(1, parts[0].m) if rows is None else rows
        self.columns = columns
        self._entries = None if columns is None else self.cone.outer(columns)

    def apply(self, x: Tensor) -> Tensor:
        pairs = zip(self.parts, self.cone.split(self._in_scaled_columns(x)), strict=True)
        return self.rows * reduce(torch.add, [part.apply(piece) for part, piece in pairs])

    def adjoint(self, y: Tensor) -> Tensor:
        y = self.rows * y
        return self._in_scaled_columns(join([part.adjoint(y) for part in self.parts]))

    def scaled(self, rows: Tensor | None = None, columns: Tensor | None = None) -> "Operator":
        return Operator(self.parts, _product(self.rows, rows), _product(self.columns, columns))

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Operator":
        """The operator whose entries are f(a²) for each entry a, where f(ab) = f(a)·f(b)."""
        columns = None if self.columns is None else function(self.columns.square())
        parts = [part.mapped(function) for part in self.parts]
        return Operator(parts, function(self.rows.square()), columns)

    def squared(self) -> "Operator":
        return self.mapped(lambda squares: squares)

    def row_sums(self) -> Tensor:
        return self.apply(self.rows.new_ones(1, sum(self.cone.sizes)))

    def row_norms(self) -> Tensor:
        return self.squared().row_sums().sqrt()

    def gram(self) -> Tensor:
        """AAᵀ: `(items or 1, m, m)`, or only `(items or 1, m)` if it is diagonal."""
        scales = repeat(None) if self._entries is None else self.cone.split(self._entries)
        terms = [part.gram(own) for part, own in zip(self.parts, scales, strict=False)]
        if all(term.ndim == 2 for term in terms):
            return reduce(torch.add, terms) * self.rows**2
        return self._in_scaled_rows([t if t.ndim == 3 else torch.diag_embed(t) for t in terms])

    def fits_single(self) -> bool:
        """Whether the scales leave a Schur complement within the range of single precision."""
        scales = torch.cat([T.flatten() for T in (self.rows, self.columns) if T is not None])
        return bool((or_one(scales).log().abs() < math.log(_SINGLE_RANGE)).all())

    def schur(self, scalings: Scalings, single: bool) -> Tensor:
        """Re tr(Aᵢ X Aⱼ S⁻¹), perhaps in `single` precision."""
        triples = zip(self.parts, scalings.parts, self._diagonals(), strict=True)
        total = reduce(Tensor.add_, (part.schur(of, D, single) for part, of, D in triples))
        return total.mul_(self.rows[:, None]).mul_(self.rows[..., None])

    def weighted_gram(self, factors: list[tuple[Tensor, Tensor]]) -> Tensor:
        """The inner products of the QᴴAᵢQ, for each cone's Q and weights of the entries."""
        if batch := self.compiled(factors[0][1], 0.3):
            read = [as_read(c, *pair) for c, pair in zip(self.cone.cones, factors, strict=True)]
            return batch.weighted_gram(*(join(list(each)) for each in zip(*read, strict=True)))
        triples = zip(self.parts, factors, self._diagonals(), strict=True)
        return self._in_scaled_rows(
            [part.weighted_gram(_product(Q.mT, D).mT, w) for part, (Q, w), D in triples]
        )

    def compiled(self, like: Tensor, iterations: float) -> Batch | None:
        return batch_of(self.parts, self.rows, self._entries, like, iterations)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The first item's matrix."""
        A = scipy.sparse.hstack([part.to_scipy() for part in self.parts], format="csr")
        A = A * self.rows[0, :, None].cpu().numpy()
        return (A if self._entries is None else A * self._entries[0].cpu().numpy()).tocsr()

    def _diagonals(self) -> Sequence[Tensor | None]:
        """Each cone's part of D, as rows `(items or 1, count, 1, order)`."""
        if self.columns is None:
            return [None] * len(self.parts)
        pairs = zip(self.cone.cones, self.columns.split(self.cone.orders, 1), strict=True)
        return [cone.factor_scales(part) for cone, part in pairs]

    def _in_scaled_columns(self, x: Tensor) -> Tensor:
        return _product(x, self._entries)

    def _in_scaled_rows(self, terms: list[Tensor]) -> Tensor:
        return reduce(torch.add, terms) * self.rows[:, None] * self.rows[..., None]


def _product(first: Any, second: Tensor | None) -> Any:
    """None stands for ones, which would cost a pass."""
    return second if first is None else first if second is None else first * second


def shared(scales: Tensor) -> Tensor:
    """As a single item if all are the same, so that one factor of AAᵀ still serves the batch."""
    return scales[:1] if (scales == scales[:1]).all() else scales
