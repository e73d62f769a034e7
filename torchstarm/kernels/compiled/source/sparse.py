"""Constraints with few entries that are not zero, as a list of those."""

from typing import NamedTuple

from .lanes import Integers, Real, Reals, absolute, any_lane, as_integers, kernel, real

# The list is used if it holds at most one entry in this many.
_SPARSITY = 8
_OWNER, _PLACE, _ROW, _COLUMN, _FIELDS = range(5)


class Entries(NamedTuple):
    """Entry e has `values[e]`, and its constraint, place, row and column at `fields[4·e]`.

    They are in the order of their slots, and within one of their constraints. A slot's entries
    begin at `starts[slot]`. If there are too many to list, `starts[0]` is −1.
    """

    room: int
    starts: Integers
    fields: Integers
    values: Reals


@kernel
def entries_in(work: Reals, dense: int, slots: int) -> tuple[Entries, int]:
    """An empty list in the workspace, for constraints of this `dense` size; and what it takes."""
    room = dense // _SPARSITY
    entries = Entries(room, as_integers(work + 2 * room), as_integers(work + room), work)
    return entries, 2 * room + slots + 1


@kernel
def list_block(
    entries: Entries, slot: int, A: Reals, m: int, stride: int, start: int, size: int, n: int
) -> None:
    """Add the entries of one slot, which begins at `start` and has rows of length n."""
    e = entries.starts[slot]
    for i in range(m):
        for k in range(size):
            value = A[i * stride + start + k]
            if any_lane(absolute(value) > 0.0):
                if e == entries.room:
                    entries.starts[0] = -1
                    return
                own, entries.values[e] = entries.fields + _FIELDS * e, value
                own[_OWNER], own[_PLACE], own[_ROW], own[_COLUMN] = i, start + k, k // n, k % n
                e += 1
    entries.starts[slot + 1] = e


@kernel
def add_applied(out: Reals, entries: Entries, first: int, end: int, x: Reals) -> None:
    """Add A·x, over the slots from `first` to `end`."""
    for e in range(entries.starts[first], entries.starts[end]):
        own = entries.fields + _FIELDS * e
        out[own[_OWNER]] += entries.values[e] * x[own[_PLACE]]


@kernel
def add_adjoint(out: Reals, entries: Entries, slots: int, y: Reals) -> None:
    for e in range(entries.starts[slots]):
        own = entries.fields + _FIELDS * e
        out[own[_PLACE]] += entries.values[e] * y[own[_OWNER]]


@kernel
def add_row_products(
    out: Reals, entries: Entries, slot: int, A: Reals, m: int, stride: int, first: int, weight: Real
) -> None:
    """To the lower triangle: `weight` times the rows' inner products in a slot, from `first` on."""
    for e in range(entries.starts[slot], entries.starts[slot + 1]):
        own, value = entries.fields + _FIELDS * e, weight * entries.values[e]
        row, column = out + own[_OWNER] * m, A + own[_PLACE]
        for j in range(own[_OWNER] + 1 if own[_PLACE] >= first else 0):
            row[j] += value * column[j * stride]


@kernel
def add_paired(
    out: Reals, entries: Entries, slot: int, m: int, n: int, X: Reals, Z: Reals, weight: Real
) -> None:
    """To the lower triangle: `weight` times tr(Aᵢ·X·Aⱼ·Z) in a real block."""
    first, end = entries.starts[slot], entries.starts[slot + 1]
    for e in range(first, end):
        own, value = entries.fields + _FIELDS * e, weight * entries.values[e]
        row, x, z = out + own[_OWNER] * m, X + own[_COLUMN] * n, Z + own[_ROW] * n
        for f in range(first, end):
            other = entries.fields + _FIELDS * f
            if other[_OWNER] > own[_OWNER]:
                break
            row[other[_OWNER]] += value * entries.values[f] * x[other[_ROW]] * z[other[_COLUMN]]


@kernel
def form_products(
    out: Reals, entries: Entries, slot: int, m: int, n: int, left: Reals, right: Reals
) -> None:
    """left·Aᵢ·rightᵀ for each real constraint, n² + 2 apart, as a sum of outer products."""
    for k in range(m * (n * n + 2)):
        out[k] = real(0.0)
    for e in range(entries.starts[slot], entries.starts[slot + 1]):
        own = entries.fields + _FIELDS * e
        product, column = out + own[_OWNER] * (n * n + 2), right + own[_COLUMN]
        for i in range(n):
            value = entries.values[e] * left[i * n + own[_ROW]]
            for j in range(n):
                product[i * n + j] += value * column[j * n]
