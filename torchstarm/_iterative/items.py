"""Independent problems along axis 0: their inner products, and retiring those that are done."""

import copy
from typing import Any, ClassVar, Self

import torch
from torch import Tensor


class PerItem:
    """An object whose attributes named in `per_item` have one entry per problem.

    Each is None, a tensor, an object with a `select` of its own, or a list or named tuple of these.
    Those also named in `may_be_shared` may instead have a single entry for all.
    """

    per_item: ClassVar[tuple[str, ...]] = ()
    may_be_shared: ClassVar[tuple[str, ...]] = ()

    def select(self, index: Tensor | slice) -> Self:
        """The same object for some of the problems."""
        chosen = copy.copy(self)
        for name in self.per_item:
            value = getattr(self, name)
            setattr(chosen, name, _select(value, index, name in self.may_be_shared))
        return chosen


def take(values: Tensor, index: Tensor | slice) -> Tensor:
    """`values[index]`. Whole rows are copied several times as fast as indexing gathers entries."""
    if isinstance(index, Tensor) and index.dtype == torch.long:
        return values.index_select(0, index)
    return values[index]


def _select(value: Any, index: Tensor | slice, may_be_shared: bool) -> Any:
    if value is None or isinstance(value, Tensor):
        return value if value is None or (may_be_shared and len(value) == 1) else take(value, index)
    if isinstance(value, list):
        return [_select(entry, index, may_be_shared) for entry in value]
    if isinstance(value, tuple):
        return type(value)(*(_select(entry, index, may_be_shared) for entry in value))
    return value.select(index)


class Ranks:
    """The processes that each hold a part of every problem. This base class is a single one."""

    rank, count = 0, 1

    def sum(self, values: Tensor) -> Tensor:
        return values

    def max(self, values: Tensor) -> Tensor:
        return values

    def gather(self, values: Tensor) -> Tensor:
        """Join per-slice values `(items, slices)` from all processes."""
        return values

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        return self.sum(dot(first, second))

    def largest(self, sizes: Tensor) -> Tensor:
        """The largest of each item's entries, of which this process may hold none."""
        rows = sizes.flatten(1)
        return self.max(rows.amax(1) if rows.shape[1] else rows.new_zeros(len(rows)))

    def norm(self, values: Tensor) -> Tensor:
        return norm(values) if self.count == 1 else self.sum(norm(values) ** 2).sqrt()


ALONE = Ranks()


def as_rows(values: Tensor) -> Tensor:
    """One real vector per item."""
    return (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).flatten(1)


def from_rows(rows: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        return torch.view_as_complex(rows.reshape(*like.shape, 2).contiguous())
    return rows.reshape(like.shape)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The real inner product of each item."""
    return (first.conj() * second).real.flatten(1).sum(1)


def norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(as_rows(values), dim=1)


def spread(values: Tensor, like: Tensor) -> Tensor:
    """One value per item, shaped to broadcast against `like`."""
    return values.reshape(len(values), *[1] * (like.ndim - 1))


def or_one(sizes: Tensor) -> Tensor:
    """Sizes that are safe to divide by."""
    return torch.where(sizes > 0, sizes, 1)
