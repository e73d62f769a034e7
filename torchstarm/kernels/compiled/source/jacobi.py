"""Shrink singular values, by rotating the rows of a wide matrix until orthogonal.

This is the one-sided Jacobi method of Hestenes, J. SIAM 6 (1958). It never squares the matrix, and
from the rotations of a nearby matrix one sweep is enough. Tall matrices are read transposed.
"""

from .lanes import (
    LANES,
    PARTS,
    Doubles,
    Numbers,
    Reals,
    absolute,
    add_product,
    as_doubles,
    as_numbers,
    as_reals,
    conj,
    entry,
    kernel,
    real,
    sqrt,
    square,
    where,
)

# An inner product whose square is below this counts as zero.
_VANISHING = 1e-140


@kernel
def shrink(
    work: Reals,
    room: int,
    count: int,
    rows: int,
    columns: int,
    sweeps: int,
    matrices: Doubles,
    taus: Doubles,
    turns: Doubles,
    shrunk: Doubles,
    ranks: Doubles,
) -> int:
    """U max(S − τ, 0) Vᴴ and Σ max(1 − τ/S, 0). The unitary `turns` are read and updated."""
    n, m = min(rows, columns), max(rows, columns)
    width = m + n
    needed = (n * (m + width + n + 1)) * PARTS + 2 * n
    if room < needed:
        return -needed
    # Each row of the turned matrix B is followed by its row of Q, so that both rotate as one.
    A, squares = as_numbers(work + 2 * n), work
    B = A + n * m
    Q, back, sines = B + m, B + n * width, B + n * (width + n)
    for first in range(0, count, LANES):
        _read(A, m, matrices, first, count, rows, columns)
        _read(Q, width, turns, first, count, n, n)
        for lane in range(LANES):
            as_doubles(squares)[lane] = taus[min(first + lane, count - 1)]
        tau = squares[0]
        _multiply(B, width, Q, width, A, m, n, m)
        _measure(squares, B, n, m)
        for _ in range(sweeps):
            for pair_sum in range(1, 2 * n - 2):
                _rotate(B, n, m, squares, sines, pair_sum)
            _measure(squares, B, n, m)
        rank = real(0.0)
        for k in range(n):
            value = sqrt(squares[k])
            share = where(value > tau, 1.0 - tau / value, 0.0 * value * tau)
            rank += share
            for i in range(n):
                back[i * n + k] = conj(Q[k * width + i]) * share
        _multiply(A, m, back, n, B, width, n, m)
        _write(shrunk, first, count, A, m, rows, columns)
        _write(turns, first, count, Q, width, n, n)
        squares[0] = rank
        for lane in range(min(LANES, count - first)):
            ranks[first + lane] = as_doubles(squares)[lane]
    return 0


@kernel
def _rotate(B: Numbers, n: int, m: int, squares: Reals, sines: Numbers, pair_sum: int) -> None:
    """Make the pairs of rows whose numbers have this sum orthogonal, in their first m entries.

    The pairs share no row. All angles are found first, since each takes long but they can overlap.
    """
    first, last = max(pair_sum - n + 1, 0), (pair_sum + 1) // 2
    width, cosines = m + n, squares + n
    for p in range(first, last):
        upper, lower, inner = B + p * width, B + (pair_sum - p) * width, entry(0.0, B)
        other = inner
        for k in range(0, m - 1, 2):
            inner = add_product(inner, upper[k], lower[k])
            other = add_product(other, upper[k + 1], lower[k + 1])
        if m % 2:
            inner = add_product(inner, upper[m - 1], lower[m - 1])
        sines[p] = inner + other
    for p in range(first, last):
        off, half = sines[p], 0.5 * (squares[pair_sum - p] - squares[p])
        size = square(off)
        matters, radius = size > _VANISHING, sqrt(half * half + size)
        far = absolute(half) + radius
        scale = 1.0 / sqrt(2.0 * radius * far)
        signed = where(matters, where(half < 0.0, -scale, scale), 0.0)
        cosines[p], sines[p] = where(matters, far * scale, 1.0), off * signed
        shift = where(matters, size * signed * scale * 2.0 * radius, 0.0)
        squares[p], squares[pair_sum - p] = squares[p] - shift, squares[pair_sum - p] + shift
    for p in range(first, last):
        upper, lower, cosine, sine = B + p * width, B + (pair_sum - p) * width, cosines[p], sines[p]
        for k in range(width):
            u, v = upper[k], lower[k]
            upper[k], lower[k] = u * cosine - v * sine, add_product(v * cosine, u, sine)


@kernel
def _measure(squares: Reals, B: Numbers, n: int, m: int) -> None:
    for i in range(n):
        squares[i] = real(0.0)
    for k in range(m):
        for i in range(n):
            squares[i] += square(B[i * (m + n) + k])


@kernel
def _multiply(
    out: Numbers, out_width: int, A: Numbers, A_width: int, B: Numbers, B_width: int, n: int, m: int
) -> None:
    """out = A·B, for n×n and n×m. Tiles of 2×4 do the last row or column again at an edge."""
    for i in range(0, n, 2):
        i1 = min(i + 1, n - 1)
        a0, a1 = A + i * A_width, A + i1 * A_width
        out0, out1 = out + i * out_width, out + i1 * out_width
        for j in range(0, m, 4):
            j1, j2, j3 = min(j + 1, m - 1), min(j + 2, m - 1), min(j + 3, m - 1)
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = entry(0.0, out)
            for k in range(n):
                u, v, b = a0[k], a1[k], B + k * B_width
                p0, p1, p2, p3 = p0 + u * b[j], p1 + u * b[j1], p2 + u * b[j2], p3 + u * b[j3]
                q0, q1, q2, q3 = q0 + v * b[j], q1 + v * b[j1], q2 + v * b[j2], q3 + v * b[j3]
            out0[j], out0[j1], out0[j2], out0[j3] = p0, p1, p2, p3
            out1[j], out1[j1], out1[j2], out1[j3] = q0, q1, q2, q3


@kernel
def _read(
    to: Numbers, width: int, batch: Doubles, first: int, count: int, rows: int, columns: int
) -> None:
    """Into rows that are `width` apart, transposed if tall. Spare lanes repeat the last matrix."""
    down, across = (1, width) if rows > columns else (width, 1)
    size, last = rows * columns * PARTS, count - 1
    a, b = batch + first * size, batch + min(first + 1, last) * size
    c, d = batch + min(first + 2, last) * size, batch + min(first + 3, last) * size
    for i in range(rows):
        for j in range(columns):
            for part in range(PARTS):
                lanes = as_doubles(as_reals(to + (i * down + j * across)) + part)
                k = (i * columns + j) * PARTS + part
                lanes[0], lanes[1], lanes[2], lanes[3] = a[k], b[k], c[k], d[k]


@kernel
def _write(
    batch: Doubles, first: int, count: int, source: Numbers, width: int, rows: int, columns: int
) -> None:
    down, across = (1, width) if rows > columns else (width, 1)
    size, last = rows * columns * PARTS, count - 1
    a, b = batch + first * size, batch + min(first + 1, last) * size
    c, d = batch + min(first + 2, last) * size, batch + min(first + 3, last) * size
    for i in range(rows):
        for j in range(columns):
            for part in range(PARTS):
                lanes = as_doubles(as_reals(source + (i * down + j * across)) + part)
                k = (i * columns + j) * PARTS + part
                a[k], b[k], c[k], d[k] = lanes[0], lanes[1], lanes[2], lanes[3]
