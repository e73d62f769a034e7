"""Products and Cholesky factors of row-major matrices, one matrix in each lane."""

from .lanes import (
    Numbers,
    Real,
    Reals,
    add_product,
    conj,
    entry,
    kernel,
    real,
    smaller,
    sqrt,
    square,
    where,
)

# Which entries of a matrix may be other than zero. Not plain ints, for each of which Numba would
# compile a function anew.
FULL, LOWER, UPPER = 0.0, 1.0, 2.0
# The Gram matrix is summed over this many columns at a time, so that four rows stay in cache.
_DEPTH = 128


@kernel
def multiply(out: Numbers, A: Numbers, B: Numbers, n: int, shape: float) -> None:
    """out = A·Bᴴ, for an A of this `shape`.

    Tiles of 2×4 keep the arithmetic units busy. At an edge they do the last row or column again.
    """
    for i in range(0, n, 2):
        i1 = min(i + 1, n - 1)
        a0, a1, out0, out1 = A + i * n, A + i1 * n, out + i * n, out + i1 * n
        first, last = i if shape == UPPER else 0, i1 + 1 if shape == LOWER else n
        for j in range(0, n, 4):
            j1, j2, j3 = min(j + 1, n - 1), min(j + 2, n - 1), min(j + 3, n - 1)
            b0, b1, b2, b3 = B + j * n, B + j1 * n, B + j2 * n, B + j3 * n
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = entry(0.0, out)
            for k in range(first, last):
                u, v = a0[k], a1[k]
                p0, q0 = add_product(p0, u, b0[k]), add_product(q0, v, b0[k])
                p1, q1 = add_product(p1, u, b1[k]), add_product(q1, v, b1[k])
                p2, q2 = add_product(p2, u, b2[k]), add_product(q2, v, b2[k])
                p3, q3 = add_product(p3, u, b3[k]), add_product(q3, v, b3[k])
            out0[j], out0[j1], out0[j2], out0[j3] = p0, p1, p2, p3
            out1[j], out1[j1], out1[j2], out1[j3] = q0, q1, q2, q3


@kernel
def add_gram(out: Reals, rows: Reals, m: int, length: int, stride: int) -> None:
    """Add the inner products of m rows to the lower triangle of `out`, in tiles of 4×2."""
    for first in range(0, length, _DEPTH):
        for i in range(0, m, 4):
            i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
            a0, a1 = rows + i * stride, rows + i1 * stride
            a2, a3 = rows + i2 * stride, rows + i3 * stride
            out0, out1, out2, out3 = out + i * m, out + i1 * m, out + i2 * m, out + i3 * m
            for j in range(0, i3 + 1, 2):
                j1 = min(j + 1, m - 1)
                b0, b1 = rows + j * stride, rows + j1 * stride
                p0, p1, p2, p3 = out0[j], out1[j], out2[j], out3[j]
                q0, q1, q2, q3 = out0[j1], out1[j1], out2[j1], out3[j1]
                for k in range(first, min(first + _DEPTH, length)):
                    u, v = b0[k], b1[k]
                    p0, q0 = p0 + a0[k] * u, q0 + a0[k] * v
                    p1, q1 = p1 + a1[k] * u, q1 + a1[k] * v
                    p2, q2 = p2 + a2[k] * u, q2 + a2[k] * v
                    p3, q3 = p3 + a3[k] * u, q3 + a3[k] * v
                out0[j], out1[j], out2[j], out3[j] = p0, p1, p2, p3
                out0[j1], out1[j1], out2[j1], out3[j1] = q0, q1, q2, q3


@kernel
def adjoint(out: Numbers, A: Numbers, n: int) -> None:
    for i in range(n):
        for j in range(n):
            out[i * n + j] = conj(A[j * n + i])


@kernel
def cholesky(L: Numbers, A: Numbers, n: int) -> Real:
    """L·Lᴴ = A, from A's lower triangle, in place if wanted. Returns the least squared pivot.

    That is −1 for a matrix that is not positive definite, whose L is then of no use.
    """
    least = real(1.0)
    for j in range(n):
        row, pivot = L + j * n, real(A[j * n + j])
        for k in range(j):
            pivot -= square(row[k])
        least = smaller(least, where((pivot > 0.0) & (pivot * 0.0 < 1.0), pivot, -1.0))
        root = sqrt(pivot)
        row[j], scale = entry(root, L), 1.0 / root
        for i in range(j + 1, n, 4):  # one sum at a time would wait for each of its terms
            i0, i1 = i * n, min(i + 1, n - 1) * n
            i2, i3 = min(i + 2, n - 1) * n, min(i + 3, n - 1) * n
            t0 = t1 = t2 = t3 = entry(0.0, L)
            for k in range(j):
                t0, t1 = add_product(t0, L[i0 + k], row[k]), add_product(t1, L[i1 + k], row[k])
                t2, t3 = add_product(t2, L[i2 + k], row[k]), add_product(t3, L[i3 + k], row[k])
            t0, t1, t2, t3 = A[i0 + j] - t0, A[i1 + j] - t1, A[i2 + j] - t2, A[i3 + j] - t3
            L[i0 + j], L[i1 + j] = t0 * scale, t1 * scale
            L[i2 + j], L[i3 + j] = t2 * scale, t3 * scale
        for i in range(j + 1, n):
            row[i] = entry(0.0, L)
    return least


@kernel
def invert_lower(out: Numbers, L: Numbers, n: int) -> None:
    for i in range(n):
        scale = 1.0 / real(L[i * n + i])
        for j in range(n):
            total = entry(1.0 if i == j else 0.0, L)
            for k in range(j, i):
                total -= L[i * n + k] * out[k * n + j]
            out[i * n + j] = total * scale


@kernel
def solve_factored(v: Reals, L: Reals, n: int) -> None:
    """v ← (L·Lᵀ)⁻¹·v."""
    for i in range(n):
        total = v[i]
        for k in range(i):
            total -= L[i * n + k] * v[k]
        v[i] = total / L[i * n + i]
    for i in range(n - 1, -1, -1):
        v[i] = solved = v[i] / L[i * n + i]
        for k in range(i):
            v[k] -= L[i * n + k] * solved
