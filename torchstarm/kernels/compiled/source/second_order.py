"""The blocks (p, q, w) of `sdp/_cones/second_order.py`, each of length n."""

import math
from typing import NamedTuple

from . import sparse
from .lanes import Real, Reals, absolute, kernel, larger, real, sqrt, where
from .matrices import add_gram


class Rows(NamedTuple):
    """The constraints on the block in a `slot`, which begins at `start` of each vector."""

    A: Reals
    m: int
    stride: int
    start: int
    n: int
    slot: int
    entries: sparse.Entries


@kernel
def _dot(x: Reals, z: Reals, n: int) -> Real:
    total = real(0.0)
    for k in range(n):
        total += x[k] * z[k]
    return total


@kernel
def _mixed_determinant(x: Reals, z: Reals, n: int) -> Real:
    return x[0] * z[1] + x[1] * z[0] - _dot(x + 2, z + 2, n - 2)


@kernel
def invert(out: Reals, x: Reals, n: int) -> Real:
    """Returns 1 where x is strictly inside the cone, and otherwise −1."""
    determinant = _mixed_determinant(x, x, n) * 0.5
    factor = 1.0 / determinant
    out[0], out[1] = x[1] * factor, x[0] * factor
    for k in range(2, n):
        out[k] = -x[k] * factor
    return where((x[0] > 0.0) & (determinant > 0.0) & (determinant < math.inf), real(1.0), -1.0)


@kernel
def subtract_triple_product(out: Reals, x: Reals, s: Reals, z: Reals, n: int) -> None:
    """`out` may be x."""
    of_z, of_x = _dot(x, s, n) * 0.5, _dot(z, s, n) * 0.5
    of_s = _mixed_determinant(x, z, n) * 0.5
    for k in range(n):
        adjugate = s[1 - k] if k < 2 else -s[k]
        out[k] -= of_z * z[k] + of_x * x[k] - of_s * adjugate


@kernel
def lowest_relative(inverse: Reals, change: Reals, n: int) -> Real:
    """The lower eigenvalue of `change`, relative to the block with this inverse."""
    trace = _dot(inverse, change, n)
    product = _mixed_determinant(inverse, inverse, n) * _mixed_determinant(change, change, n)
    far = (absolute(trace) + sqrt(larger(trace * trace - product, 0.0))) * 0.5
    return where(trace > 0.0, product * 0.25 / far, -far)


@kernel
def _add_gram(out: Reals, rows: Rows, skipped: int, weight: Real, work: Reals) -> None:
    """`weight` times the rows' inner products, without their first few entries."""
    A, m, stride, start, n, slot, entries = rows
    if entries.starts[0] == 0:
        sparse.add_row_products(out, entries, slot, A, m, stride, start + skipped, weight)
        return
    root = sqrt(weight)
    for i in range(m):
        for k in range(skipped, n):
            work[i * (n + 2) + k] = root * A[i * stride + start + k]
    add_gram(out, work + skipped, m, n - skipped, n + 2)


@kernel
def _apply(out: Reals, rows: Rows, x: Reals) -> None:
    A, m, stride, start, n, slot, entries = rows
    is_listed = entries.starts[0] == 0
    for i in range(m):
        out[i] = _dot(A + i * stride + start, x + start, 0 if is_listed else n)
    if is_listed:
        sparse.add_applied(out, entries, slot, slot + 1, x)


@kernel
def add_schur(out: Reals, rows: Rows, x: Reals, z: Reals, share: Real, work: Reals) -> None:
    """A `share` of the Schur complement for X = x and S⁻¹ = z, to the lower triangle of `out`."""
    A, m, stride, half = rows.A + rows.start, rows.m, rows.stride, share * 0.5
    weight = half * _mixed_determinant(x + rows.start, z + rows.start, rows.n)
    _add_gram(out, rows, 2, weight, work)
    _apply(work, rows, x)
    _apply(work + m, rows, z)
    for i in range(m):
        of_x, of_z = half * work[i], half * work[m + i]
        p, q = weight * A[i * stride], weight * A[i * stride + 1]
        for j in range(i + 1):
            legs = p * A[j * stride + 1] + q * A[j * stride]
            out[i * m + j] += of_x * work[m + j] + of_z * work[j] - legs


@kernel
def add_weighted(out: Reals, rows: Rows, low: Reals, w: Reals, share: Real, work: Reals) -> None:
    """The same for the three weights w: of the idempotent `low`, of the other, and of the rest."""
    A, m, stride, w = rows.A + rows.start, rows.m, rows.stride, w + rows.start
    _add_gram(out, rows, 0, share * w[2], work)
    _apply(work, rows, low)
    for i in range(m):
        work[m + i] = A[i * stride] + A[i * stride + 1] - work[i]
        first, second = share * (w[0] - w[2]) * work[i], share * (w[1] - w[2]) * work[m + i]
        for j in range(i + 1):
            out[i * m + j] += first * work[j] + second * work[m + j]
