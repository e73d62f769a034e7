"""The iterations of `sdp/_methods/interior_point.py`, for as long as nothing unusual happens.

A point or a move is x, s and y, one after the other.
"""

import math
from typing import NamedTuple

from .lanes import (
    LANES,
    PARTS,
    Doubles,
    Integers,
    Mask,
    Real,
    Reals,
    absolute,
    any_lane,
    as_doubles,
    as_numbers,
    conj,
    kernel,
    larger,
    power,
    real,
    smaller,
    sqrt,
    where,
)
from .matrices import FULL, LOWER, UPPER, adjoint, cholesky, invert_lower, multiply, solve_factored
from .program import (
    Layout,
    Program,
    apply,
    apply_adjoint,
    exchange,
    exchange_rows,
    gram_of_products,
    layout_from,
    least,
    program_in,
    read_constraints,
    summed,
)
from .second_order import invert, lowest_relative, subtract_triple_product
from .spectra import lowest_eigenvalue


class Rules(NamedTuple):
    """The caller's constants, as `compiled.programs.Rules` describes them."""

    aim: float
    zero_value: float
    promising: float
    shortest_share: float
    longest_share: float
    refined_pivot: float
    singular_pivot: float


class Factors(NamedTuple):
    """X = leftᴴ·left, the inverses of X's and S's factors, S⁻¹, and the Schur complement's."""

    left: Reals
    inverses: Reals
    s_inverse: Reals
    schur: Reals
    scale: Reals


@kernel
def _dot(p: Program, first: Reals, second: Reals) -> Real:
    total = real(0.0)
    for k in range(p.size):
        total += first[k] * p.weights[k] * second[k]
    return summed(p.across, total)


@kernel
def _judge(
    p: Program, point: Reals, b: Reals, c: Reals, primal: Reals, dual: Reals, rules: Rules
) -> tuple[Real, Mask]:
    """Find the residuals. Returns the rough error, and where the point looks like a ray."""
    x, s, y = point, point + p.size, point + 2 * p.size
    apply(p, primal, x)
    apply_adjoint(p, dual, y)
    image = miss = worth = bound = slack = dual_miss = dual_worth = real(0.0)
    for i in range(p.m):
        image, bound = image + primal[i] * primal[i], bound + b[i] * y[i]
        primal[i] = residual = b[i] - primal[i]
        miss, worth = miss + residual * residual, worth + absolute(residual * y[i])
    for k in range(p.size):
        slack += p.weights[k] * (dual[k] - s[k]) * (dual[k] - s[k])
        dual[k] = residual = c[k] + s[k] - dual[k]
        residual *= p.weights[k]
        dual_miss, dual_worth = (
            dual_miss + residual * residual,
            dual_worth + absolute(residual * x[k]),
        )
    value, dual_miss = _dot(p, c, x), summed(p.across, dual_miss)
    doubt = larger(absolute(value - bound), larger(worth, summed(p.across, dual_worth)))
    gap = doubt / larger(larger(absolute(value), absolute(bound)), rules.zero_value)
    error = larger(gap, sqrt(larger(miss, dual_miss)))
    is_bounded = ~(sqrt(image) < rules.promising * value)
    is_feasible = ~(sqrt(summed(p.across, slack)) < -rules.promising * bound)
    return where(gap + miss + dual_miss < math.inf, error, math.inf), ~(is_bounded & is_feasible)


@kernel
def _factorise(p: Program, f: Factors, point: Reals) -> Mask:
    """Returns where X and S are strictly inside the cone."""
    pivot, start, L = real(1.0), 0, as_numbers(p.block)
    for slot in range(p.slots):
        n, right = p.orders[slot], as_numbers(f.inverses + p.size + start)
        if n < 0:  # as there are no factors, X and the two inverses take their places
            for side in (start, p.size + start):
                pivot = smaller(pivot, invert(f.inverses + side, point + side, -n))
            for k in range(start, start - n):
                f.left[k], f.s_inverse[k] = point[k], f.inverses[p.size + k]
            start -= n
            continue
        pivot = smaller(pivot, cholesky(L, as_numbers(point + start), n))
        adjoint(as_numbers(f.left + start), L, n)
        invert_lower(as_numbers(f.inverses + start), L, n)
        pivot = smaller(pivot, cholesky(L, as_numbers(point + p.size + start), n))
        invert_lower(right, L, n)
        adjoint(L, right, n)
        multiply(as_numbers(f.s_inverse + start), L, L, n, UPPER)
        start += n * n * PARTS
    return least(p.across, pivot) > 0.0


@kernel
def _factorise_schur(p: Program, f: Factors, kept: Reals) -> Real:
    """On the rows that are `kept`, scaled to a unit diagonal. Returns the least squared pivot."""
    m, H = p.m, f.schur
    gram_of_products(p, H, f.left, f.inverses + p.size, (UPPER, LOWER), H, False)
    for i in range(m):
        f.scale[i] = kept[i] / sqrt(where(H[i * m + i] > 0.0, H[i * m + i], 1.0))
        for j in range(i):
            H[i * m + j] = H[i * m + j] * f.scale[i] * f.scale[j]
        H[i * m + i] = real(1.0)
    return cholesky(H, H, m)


@kernel
def _subtract_times_inverse(p: Program, f: Factors, out: Reals, x: Reals, s: Reals) -> None:
    """Take the Hermitian part of x·s·S⁻¹ off `out`, which may be x."""
    start, half, whole = 0, as_numbers(p.block), as_numbers(p.vector)
    for slot in range(p.slots):
        n, target = p.orders[slot], as_numbers(out + start)
        if n < 0:
            subtract_triple_product(out + start, x + start, s + start, f.s_inverse + start, -n)
            start -= n
            continue
        multiply(half, as_numbers(f.s_inverse + start), as_numbers(s + start), n, FULL)
        multiply(whole, as_numbers(x + start), half, n, FULL)
        for i in range(n):
            for j in range(n):
                target[i * n + j] -= (whole[i * n + j] + conj(whole[j * n + i])) * 0.5
        start += n * n * PARTS


@kernel
def _correction(p: Program, f: Factors, x: Reals, move: Reals, primal: Reals, out: Reals) -> None:
    """What brings A·dX to `primal`, with dS = Aᵀdy. The excess follows it in `out`."""
    dy, excess = out + 2 * p.size, out + 2 * p.size + p.m
    apply(p, excess, move)
    for i in range(p.m):
        excess[i] -= primal[i]
        dy[i] = excess[i] * f.scale[i]
    solve_factored(dy, f.schur, p.m)
    for i in range(p.m):
        dy[i] *= f.scale[i]
    apply_adjoint(p, out + p.size, dy)
    for k in range(p.size):
        out[k] = real(0.0)
    _subtract_times_inverse(p, f, out, x, out + p.size)


@kernel
def _add(out: Reals, share: Real, change: Reals, length: int) -> None:
    """A share of zero leaves a lane as it is, whatever the change."""
    moves = absolute(share) > 0.0
    for k in range(length):
        out[k] = where(moves, out[k] + share * change[k], out[k])


@kernel
def _length(p: Program, inverses: Reals, change: Reals, share: Real) -> Real:
    """This share of the way to the cone's boundary, and at most 1."""
    lowest, start, half, whole = -share, 0, as_numbers(p.block), as_numbers(p.vector)
    for slot in range(p.slots):
        n, inverse = p.orders[slot], as_numbers(inverses + start)
        if n < 0:
            found = smaller(lowest_relative(inverses + start, change + start, -n), lowest)
        else:
            multiply(half, inverse, as_numbers(change + start), n, LOWER)
            multiply(whole, inverse, half, n, LOWER)
            found = lowest_eigenvalue(whole, n, lowest, half)
        lowest = least(p.across, where(found < 0.0, found, -math.inf))
        start += n * n * PARTS if n > 0 else -n
    return -share / lowest


@kernel
def _step(
    p: Program,
    f: Factors,
    point: Reals,
    primal: Reals,
    dual: Reals,
    move: Reals,
    order: int,
    runs: Mask,
    is_refined: Mask,
    rules: Rules,
) -> None:
    size, whole, one = p.size, 2 * p.size + p.m, real(1.0)
    x, s, dx, ds, change = point, point + size, move, move + size, move + whole
    for k in range(size):
        dx[k], ds[k] = -x[k], -dual[k]
    for k in range(2 * size, whole):
        move[k] = real(0.0)
    _subtract_times_inverse(p, f, dx, x, ds)
    _correction(p, f, x, move, primal, change)
    _add(move, one, change, whole)

    along_x, along_s = _length(p, f.inverses, dx, one), _length(p, f.inverses + size, ds, one)
    for k in range(size):
        change[k], change[size + k] = x[k] + along_x * dx[k], s[k] + along_s * ds[k]
    shortest, complementarity = smaller(along_x, along_s), _dot(p, x, s)
    reduction = smaller(larger(_dot(p, change, change + size) / complementarity, 0.0), 1.0)
    target = power(reduction, larger(3.0 * shortest * shortest, 1.0)) * complementarity / order

    _subtract_times_inverse(p, f, dx, dx, ds)
    _add(dx, target, f.s_inverse, size)
    _correction(p, f, x, move, primal, change)
    _add(move, one, change, whole)
    if any_lane(is_refined):
        _correction(p, f, x, move, primal, change)
        excess, image, inner, length = change + whole, change + whole + p.m, real(0.0), real(0.0)
        apply(p, image, change)
        for i in range(p.m):
            inner, length = inner + excess[i] * image[i], length + image[i] * image[i]
        _add(move, where(is_refined & (length > 0.0), -inner / length, 0.0), change, whole)

    share = rules.shortest_share + (rules.longest_share - rules.shortest_share) * shortest
    along_x, along_s = _length(p, f.inverses, dx, share), _length(p, f.inverses + size, ds, share)
    _add(x, where(runs, along_x, 0.0), dx, size)
    _add(s, where(runs, along_s, 0.0), ds, size + p.m)


@kernel
def _exchange_point(
    layout: Layout, first: int, point: Reals, parts: tuple[Doubles, Doubles, Doubles], writes: bool
) -> None:
    exchange(layout, first, point, parts[0], writes)
    exchange_rows(layout, first, point + 2 * layout.size, parts[1], layout.m, writes)
    exchange(layout, first, point + layout.size, parts[2], writes)


@kernel
def follow_path(
    work: Reals,
    room: int,
    table: Integers,
    weights: Reals,
    rows: Doubles,
    scales: Doubles,
    kept_rows: Doubles,
    sides: Doubles,
    costs: Doubles,
    x: Doubles,
    y: Doubles,
    s: Doubles,
    best_x: Doubles,
    best_y: Doubles,
    best_s: Doubles,
    records: Doubles,
    history: Doubles,
    constants: Doubles,
    order: int,
    first: int,
    end: int,
    fuel: int,
) -> int:
    """Give the items from `first` to `end` up to `fuel` steps. Returns the first unfinished one.

    An item's record is its steps so far, the most that it may take, and its least error.
    """
    layout = layout_from(table, weights)
    p, used = program_in(work, layout)
    m, size, whole = p.m, p.size, 2 * p.size + p.m
    needed = used + 6 * size + 4 * whole + m * m + 6 * m + 4
    if room < needed:
        return -needed
    c, dual, left, inverses = (
        work + used,
        work + used + size,
        work + used + 2 * size,
        work + used + 4 * size,
    )
    b, kept, primal = inverses + 2 * size, inverses + 2 * size + m, inverses + 2 * size + 2 * m
    f = Factors(left, inverses, left + size, primal + 2 * m, primal + m)
    record = f.schur + m * m
    point, best, move = record + 4, record + 4 + whole, record + 4 + 2 * whole
    k = constants
    rules = Rules(k[0], k[1], k[2], k[3], k[4], k[5], k[6])

    while first < end and fuel > 0:
        read_constraints(p, layout, first, rows, scales)
        exchange(layout, first, c, costs, False)
        exchange_rows(layout, first, b, sides, m, False)
        exchange_rows(layout, first, kept, kept_rows, m, False)
        exchange_rows(layout, first, record, records, 3, False)
        _exchange_point(layout, first, point, (x, y, s), False)
        _exchange_point(layout, first, best, (best_x, best_y, best_s), False)
        while True:
            error, is_ray = _judge(p, point, b, c, primal, dual, rules)
            is_inside = _factorise(p, f, point)
            record[3] = error = where(is_inside, error, math.inf)
            for lane in range(LANES):
                steps = int(as_doubles(record)[lane])
                history[steps] = max(history[steps], as_doubles(record + 3)[lane])
            is_better, record[2] = error < record[2], smaller(record[2], error)
            for entry in range(whole):
                best[entry] = where(is_better, point[entry], best[entry])
            runs = (record[0] < record[1]) & (error > rules.aim) & (error < math.inf) & ~is_ray
            if not any_lane(runs) or fuel <= 0:
                break
            pivot = _factorise_schur(p, f, kept)
            runs &= pivot > rules.singular_pivot
            is_refined = runs & (pivot < rules.refined_pivot)
            _step(p, f, point, primal, dual, move, order, runs, is_refined, rules)
            record[0] += where(runs, 1.0, 0.0)
            record[1], fuel = where(runs, record[1], 0.0), fuel - 1
        _exchange_point(layout, first, point, (x, y, s), True)
        _exchange_point(layout, first, best, (best_x, best_y, best_s), True)
        exchange_rows(layout, first, record, records, 3, True)
        if not any_lane(runs):
            first += 1 if p.across else LANES
    return first
