"""A semidefinite program in the lanes: its vectors, its constraints and their Gram matrices.

Either each lane holds a problem, or the lanes hold different blocks of one problem. Then sums run
`across` them, and each has a copy of what belongs to the whole. Lanes that are left over repeat a
problem, or repeat a block with a weight of zero.
"""

from typing import NamedTuple

from . import sparse
from .lanes import (
    LANES,
    PARTS,
    Doubles,
    Integers,
    Real,
    Reals,
    as_doubles,
    as_numbers,
    doubles_at,
    kernel,
    real,
    smaller,
    swap_halves,
    swap_neighbours,
)
from .matrices import FULL, add_gram, adjoint, multiply
from .second_order import Rows, add_schur, add_weighted


class Layout(NamedTuple):
    """
    Attributes:
        length: of an item's vector as the caller stores it.
        size: of a vector in the lanes, which holds `slots` blocks of the given `orders`. An order
            of −n is a second-order cone of length n, which only real programs have.
        widest: the size of the largest of those.
        places: for each entry and lane, its index in the caller's vector, or −1 for a zero.
        parts: for each cone, the end of its entries here, their start and number in the caller's
            vector, the step between items in its constraints, and the address of those.
    """

    items: int
    m: int
    length: int
    size: int
    slots: int
    widest: int
    across: int
    orders: Integers
    places: Integers
    parts: Integers
    weights: Reals


class Program(NamedTuple):
    """The constraints `A` as rows `stride` apart, and room for what is computed from them."""

    m: int
    size: int
    slots: int
    across: int
    stride: int
    orders: Integers
    weights: Reals
    A: Reals
    vector: Reals
    block: Reals
    products: Reals
    entries: sparse.Entries


@kernel
def layout_from(table: Integers, weights: Reals) -> Layout:
    items, m, length, size, slots = table[0], table[1], table[2], table[3], table[4]
    orders, places = table + 7, table + 7 + slots
    parts = places + size * LANES
    return Layout(items, m, length, size, slots, table[5], table[6], orders, places, parts, weights)


@kernel
def program_in(work: Reals, layout: Layout) -> tuple[Program, int]:
    """The program at the start of the workspace, and how much of that it takes."""
    m, size = layout.m, layout.size
    stride = size + 2  # rows that are a power of two apart would share their places in the cache
    vector = work + m * stride
    block, products = vector + size, vector + size + layout.widest
    shape = (m, size, layout.slots, layout.across, stride, layout.orders, layout.weights)
    used = m * stride + size + layout.widest + m * (layout.widest + 2)
    entries, listed = sparse.entries_in(work + used, m * size, layout.slots)
    return Program(*shape, work, vector, block, products, entries), used + listed


@kernel
def item_of(layout: Layout, first: int, lane: int) -> int:
    return first if layout.across else min(first + lane, layout.items - 1)


@kernel
def exchange(layout: Layout, first: int, lanes: Reals, batch: Doubles, writes: bool) -> None:
    """Read vectors of the cone from the caller's batch, or write them there."""
    for lane in range(LANES):
        own, theirs = as_doubles(lanes) + lane, batch + item_of(layout, first, lane) * layout.length
        for k in range(0, layout.size * LANES, LANES):
            place = layout.places[k + lane]
            if not writes:
                own[k] = theirs[place] if place >= 0 else 0.0
            elif place >= 0:
                theirs[place] = own[k]


@kernel
def exchange_rows(
    layout: Layout, first: int, lanes: Reals, batch: Doubles, length: int, writes: bool
) -> None:
    """The same for `length` numbers that belong to a problem as a whole."""
    for lane in range(LANES):
        own, theirs = as_doubles(lanes) + lane, batch + item_of(layout, first, lane) * length
        for k in range(length):
            if writes:
                theirs[k] = own[k * LANES]
            else:
                own[k * LANES] = theirs[k]


@kernel
def read_constraints(
    p: Program, layout: Layout, first: int, rows: Doubles, scales: Doubles
) -> None:
    """A[i, k] is the caller's, times rows[i] and scales[k]."""
    exchange(layout, first, p.vector, scales, False)
    exchange_rows(layout, first, p.products, rows, p.m, False)
    for i in range(p.m):
        row, start, part = p.A + i * p.stride, 0, layout.parts
        while start < p.size:
            for lane in range(LANES):
                shift = item_of(layout, first, lane) * part[3] + i * part[2] - part[1]
                own, theirs = as_doubles(row) + lane, doubles_at(part, 4) + shift
                for k in range(start * LANES, part[0] * LANES, LANES):
                    place = layout.places[k + lane]
                    own[k] = theirs[place] if place >= 0 else 0.0
            start, part = part[0], part + 5
        for k in range(p.size):
            row[k] = row[k] * p.vector[k] * p.products[i]
    start = p.entries.starts[0] = 0
    for slot in range(p.slots):
        n = p.orders[slot]
        size = n * n * PARTS if n > 0 else -n
        if p.entries.starts[0] == 0:
            sparse.list_block(p.entries, slot, p.A, p.m, p.stride, start, size, abs(n))
        start += size


@kernel
def summed(across: int, value: Real) -> Real:
    if across:
        value += swap_neighbours(value)
        value += swap_halves(value)
    return value


@kernel
def least(across: int, value: Real) -> Real:
    if across:
        value = smaller(value, swap_neighbours(value))
        value = smaller(value, swap_halves(value))
    return value


@kernel
def apply(p: Program, out: Reals, x: Reals) -> None:
    """out = A·x, four rows at a time."""
    m, v = p.m, p.vector
    for k in range(p.size):
        v[k] = x[k] * p.weights[k]
    is_listed = p.entries.starts[0] == 0
    if is_listed:
        for i in range(m):
            out[i] = real(0.0)
        sparse.add_applied(out, p.entries, 0, p.slots, v)
    for i in range(0, 0 if is_listed else m, 4):
        i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
        a0, a1 = p.A + i * p.stride, p.A + i1 * p.stride
        a2, a3 = p.A + i2 * p.stride, p.A + i3 * p.stride
        t0 = t1 = t2 = t3 = real(0.0)
        for k in range(p.size):
            t0, t1 = t0 + a0[k] * v[k], t1 + a1[k] * v[k]
            t2, t3 = t2 + a2[k] * v[k], t3 + a3[k] * v[k]
        out[i], out[i1], out[i2], out[i3] = t0, t1, t2, t3
    for i in range(m):
        out[i] = summed(p.across, out[i])


@kernel
def apply_adjoint(p: Program, out: Reals, y: Reals) -> None:
    """out = Aᵀy, four rows at a time."""
    m, zero = p.m, real(0.0)
    for k in range(p.size):
        out[k] = zero
    if p.entries.starts[0] == 0:
        sparse.add_adjoint(out, p.entries, p.slots, y)
        return
    for i in range(0, m, 4):
        i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
        a0, a1 = p.A + i * p.stride, p.A + i1 * p.stride
        a2, a3 = p.A + i2 * p.stride, p.A + i3 * p.stride
        y0, y1 = y[i], y[i1] if i1 > i else zero
        y2, y3 = y[i2] if i2 > i1 else zero, y[i3] if i3 > i2 else zero
        for k in range(p.size):
            out[k] = out[k] + a0[k] * y0 + a1[k] * y1 + a2[k] * y2 + a3[k] * y3


@kernel
def _square(out: Reals, factor: Reals, n: int, work: Reals) -> None:
    """out = factorᴴ·factor."""
    adjoint(as_numbers(work), as_numbers(factor), n)
    multiply(as_numbers(out), as_numbers(work), as_numbers(work), n, FULL)


@kernel
def _form_products(
    p: Program, start: int, n: int, right: Reals, shapes: tuple[float, float]
) -> None:
    """`vector`·Aᵢ·rightᴴ for one block of each constraint, into `products`."""
    block = as_numbers(p.block)
    for i in range(p.m):
        A, product = as_numbers(p.A + i * p.stride + start), p.products + i * (n * n * PARTS + 2)
        multiply(block, as_numbers(right + start), A, n, shapes[1])
        multiply(as_numbers(product), as_numbers(p.vector), block, n, shapes[0])


@kernel
def gram_of_products(
    p: Program,
    out: Reals,
    left: Reals,
    right: Reals,
    shapes: tuple[float, float],
    scales: Reals,
    is_scaled: bool,
) -> None:
    """The lower triangle of the inner products of the left·Aᵢ·rightᴴ, perhaps times `scales`."""
    m, start, starts = p.m, 0, p.entries.starts
    for k in range(m * m):
        out[k] = real(0.0)
    for slot in range(p.slots):
        n, share = p.orders[slot], p.weights[start]
        if n < 0:
            rows = Rows(p.A, m, p.stride, start, -n, slot, p.entries)
            if is_scaled:
                add_weighted(out, rows, left, scales, share, p.products)
            else:
                add_schur(out, rows, left, right, share, p.products)
            start -= n
            continue
        size, is_listed = n * n * PARTS, PARTS == 1 and starts[0] == 0
        count = starts[slot + 1] - starts[slot] if is_listed else m * size
        if is_listed and not is_scaled and 4 * count * count < m * size * (2 * n + m):
            _square(p.block, left + start, n, p.vector)
            _square(p.products, right + start, n, p.vector)
            sparse.add_paired(out, p.entries, slot, m, n, p.block, p.products, share)
            start += size
            continue
        for k in range(size):
            p.vector[k] = left[start + k] * share
        if is_listed and 2 * count < m * n:
            sparse.form_products(p.products, p.entries, slot, m, n, p.vector, right + start)
        else:
            _form_products(p, start, n, right, shapes)
        for i in range(m if is_scaled else 0):
            for k in range(size):
                p.products[i * (size + 2) + k] *= scales[start + k]
        add_gram(out, p.products, m, size, size + 2)
        start += size
    for i in range(m):
        for j in range(i + 1):
            out[j * m + i] = out[i * m + j] = summed(p.across, out[i * m + j])


@kernel
def weighted_gram(
    work: Reals,
    room: int,
    table: Integers,
    weights: Reals,
    rows: Doubles,
    scales: Doubles,
    bases: Doubles,
    roots: Doubles,
    grams: Doubles,
) -> int:
    """The entry point for the inner products of the QᴴAᵢQ, each times `roots`."""
    layout = layout_from(table, weights)
    p, used = program_in(work, layout)
    needed = used + 2 * p.size + p.m * p.m
    if room < needed:
        return -needed
    adjoints, read, gram = work + used, work + used + p.size, work + used + 2 * p.size
    for first in range(0, layout.items, 1 if p.across else LANES):
        read_constraints(p, layout, first, rows, scales)
        exchange(layout, first, read, bases, False)
        exchange(layout, first, adjoints, bases, False)
        start = 0
        for slot in range(p.slots):
            n = p.orders[slot]
            adjoint(as_numbers(adjoints + start), as_numbers(read + start), max(n, 0))
            start += n * n * PARTS if n > 0 else -n
        exchange(layout, first, read, roots, False)
        gram_of_products(p, gram, adjoints, adjoints, (FULL, FULL), read, True)
        exchange_rows(layout, first, gram, grams, p.m * p.m, True)
    return 0
