"""A batch of sparse matrices with one pattern."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._memory import require_memory
from torchstarm.kernels import precision
from torchstarm.sdp._program.packed import cat_items


class Entries(NamedTuple):
    """Entry e is `values[:, e]`, at `rows[e]` and `columns[e]`. `values` has one item if shared."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    @property
    def T(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values, self.shape[::-1])

    def abs(self) -> "Entries":
        return self._replace(values=self.values.abs())

    def where(self, is_kept: Tensor) -> "Entries":
        kept = is_kept.nonzero()[:, 0]
        return Entries(self.rows[kept], self.columns[kept], self.values[:, kept], self.shape)

    def select(self, items: Tensor) -> "Entries":
        return self if len(self.values) == 1 else self._replace(values=self.values[items])

    def times(self, vectors: Tensor) -> Tensor:
        terms = self.values * vectors.index_select(1, self.columns)
        return added(terms, self.rows, self.shape[0])

    def times_cleanly(self, vectors: Tensor) -> Tensor:
        """With zeros where the terms cancel."""
        return cleaned(self.times(vectors), self.abs().times(vectors.abs()))

    def to_dense(self) -> Tensor:
        places = self.rows * self.shape[1] + self.columns
        return added(self.values, places, self.shape[0] * self.shape[1]).unflatten(1, self.shape)

    def compacted(self) -> tuple["Entries", Tensor]:
        """Without its empty rows, and the numbers that the others had."""
        is_used = self.rows.bincount(minlength=self.shape[0]) > 0
        used, rows = is_used.nonzero()[:, 0], is_used.cumsum(0)[self.rows] - 1
        return Entries(rows, self.columns, self.values, (len(used), self.shape[1])), used


def rounding_level(dtype: torch.dtype) -> float:
    """What is left of terms that cancel is taken for zero below this share of them.

    Otherwise a redundant equation would turn into a constraint made of rounding errors.
    """
    return precision.epsilon(dtype) ** 0.8


def cleaned(sums: Tensor, terms: Tensor) -> Tensor:
    return sums * (sums.abs() > rounding_level(sums.dtype) * terms)


def added(values: Tensor, index: Tensor, length: int) -> Tensor:
    return values.new_zeros(len(values), length).scatter_add_(1, index.expand_as(values), values)


def largest(sizes: Tensor, index: Tensor, length: int) -> Tensor:
    total = sizes.new_zeros(len(sizes), length)
    return total.scatter_reduce_(1, index.expand_as(sizes), sizes, "amax")


def joined(parts: Sequence[tuple[Tensor, Tensor, Tensor]], shape: tuple[int, int]) -> Entries:
    """From lists of rows, columns and values, whose places differ."""
    rows, columns, values = zip(*parts, strict=True)
    return Entries(torch.cat(rows), torch.cat(columns), cat_items(list(values), 1), shape)


def from_items(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Entries:
    """From `values` whose places, which broadcast against them, differ from item to item."""
    places = (rows * shape[1] + columns).expand_as(values).flatten(1)
    places, entry = places.unique(return_inverse=True)
    values = added(values.flatten(1), entry, len(places))
    return Entries(places // shape[1], places % shape[1], values, shape).where(values.any(0))


def terms_of_product(left: Entries, right: Entries) -> Entries:
    """Each product of two entries that meet. Terms that fall on one place are not added up."""
    counts = right.rows.bincount(minlength=right.shape[0])
    repeats = counts[left.columns]
    first = torch.repeat_interleave(repeats)
    offsets = (counts.cumsum(0) - counts)[left.columns] - (repeats.cumsum(0) - repeats)
    second = right.rows.argsort(stable=True)
    second = second[torch.arange(len(first), device=first.device) + offsets[first]]
    values = left.values[:, first] * right.values[:, second]
    return Entries(left.rows[first], right.columns[second], values, (left.shape[0], right.shape[1]))


def product(left: Entries, right: Entries) -> Entries:
    """With no entry where the terms cancel. It goes through dense factors if those are smaller."""
    (height, inner), width = left.shape, right.shape[1]
    pairs = int(right.rows.bincount(minlength=inner)[left.columns].sum())
    (short, rows), (narrow, columns) = left.compacted(), right.T.compacted()
    dense = len(rows) * len(columns) + inner * (len(rows) + len(columns))
    size = 64 * max(len(left.values), len(right.values)) * min(pairs, dense)
    what, remedy = "eliminating the model's free variables", "Use a solver for sparse problems."
    require_memory(size, rows.device, what, remedy)
    if dense < pairs:
        first, second = short.to_dense(), narrow.T.to_dense()
        values = cleaned(first @ second, first.abs() @ second.abs())
        i, j = values.any(0).nonzero().unbind(1)
        return Entries(rows[i], columns[j], values[:, i, j], (height, width))
    terms = terms_of_product(left, right)
    places, entry = (terms.rows * width + terms.columns).unique(return_inverse=True)
    values = cleaned(*(added(v, entry, len(places)) for v in (terms.values, terms.values.abs())))
    return Entries(places // width, places % width, values, terms.shape).where(values.any(0))
