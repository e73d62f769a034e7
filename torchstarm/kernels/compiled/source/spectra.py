"""Eigenvalues of Hermitian matrices, one matrix in each lane.

A lane that has converged is held still, so that no result depends on the other lanes.
"""

from .lanes import (
    PARTS,
    Numbers,
    Real,
    Reals,
    absolute,
    add_product,
    any_lane,
    as_reals,
    conj,
    entry,
    kernel,
    larger,
    real,
    smaller,
    sqrt,
    square,
    where,
)

# For a matrix whose largest entry is 1: the squares of entries that count as zero, in a reflection
# and in a rotation, and how far below an eigenvalue its bound is kept.
_VANISHING, _ROUNDING, _MARGIN = 1e-200, 1e-33, 1e-13
_LOWEST_ACCURACY = 1e-6
_MOST_STEPS, _MOST_SWEEPS = 100, 40


@kernel
def normalise(A: Numbers, n: int) -> Real:
    """Divide A by its largest entry and return that, which is NaN unless all are finite."""
    parts, peak, poison = as_reals(A), real(1e-300), real(0.0)
    for k in range(n * n * PARTS):
        peak, poison = larger(peak, absolute(parts[k])), poison + 0.0 * parts[k]
    scale = 1.0 / peak + poison
    for k in range(n * n * PARTS):
        parts[k] *= scale
    return peak + poison


@kernel
def tridiagonalise(A: Numbers, n: int, w: Numbers) -> None:
    """Householder's reduction, on the lower triangle.

    Leaves the diagonal in place, and in A[k, k − 1] the square of the entry that belongs there.
    """
    for k in range(n - 1, 0, -1):
        v, total = A + k * n, real(0.0)
        for j in range(k):
            total += square(v[j])
        if k > 1:
            length, size = sqrt(total), sqrt(square(v[k - 1]))
            v[k - 1] += where(size * size > _VANISHING, v[k - 1] / size, 1.0) * length
            scale = where(total > 1e40 * _VANISHING, 1.0 / (total + size * length), 0.0)
            # The reflection is I − scale·uuᴴ for u = conj(v), and w is the conjugate of A·u.
            for i in range(k):
                row, along = A + i * n, v[i] * real(A[i * n + i])
                for j in range(i):
                    along = add_product(along, v[j], row[j])
                    w[j] += v[i] * row[j]
                w[i] = along
            inner = entry(0.0, A)
            for i in range(k):
                inner = add_product(inner, w[i], v[i])
            for i in range(k):
                w[i] = (w[i] - v[i] * (0.5 * scale * real(inner))) * scale
            for i in range(k):
                row, p, q = A + i * n, -v[i], -w[i]
                for j in range(i + 1):
                    row[j] = add_product(add_product(row[j], w[j], p), v[j], q)
        v[k - 1] = entry(total, A)


@kernel
def lowest_eigenvalue(A: Numbers, n: int, ceiling: Real, work: Numbers) -> Real:
    """A close lower bound on it, or the `ceiling` if that is less. Overwrites A.

    Laguerre's iteration rises to the lowest root of the characteristic polynomial and never passes
    it. Li and Zeng, SIAM J. Scientific Computing 15 (1994).
    """
    peak = normalise(A, n)
    tridiagonalise(A, n, work)
    x, below, enough = real(A[0]), real(0.0), ceiling / peak
    for i in range(n):  # Gershgorin's discs
        above = sqrt(real(A[(i + 1) * n + i])) if i + 1 < n else real(0.0)
        x, below = smaller(x, real(A[i * n + i]) - below - above), above
    x -= _MARGIN
    is_open = x < enough
    for _ in range(_MOST_STEPS):
        if not any_lane(is_open):
            break
        # The sums of 1/(λ − x) and of its square, from the pivots of A − x and their derivatives.
        first = second = inverse = slope = bend = real(0.0)
        for i in range(n):
            ratio = real(A[i * n + i - 1]) * inverse if i else real(0.0)
            inverse = 1.0 / (real(A[i * n + i]) - x - ratio)
            is_open &= inverse > 0.0
            bend = ratio * (bend + 2.0 * slope * slope) * inverse
            slope = (1.0 + ratio * slope) * inverse
            first, second = first + slope, second + slope * slope + bend
        step = n / (first + sqrt(larger((n - 1) * (n * second - first * first), 0.0)))
        is_open &= step > _MARGIN
        x = where(is_open, x + step - _MARGIN, x)
        is_open &= (x < enough) & (first / second - step > _LOWEST_ACCURACY * absolute(x))
    return smaller(x * peak, ceiling)


@kernel
def diagonalise(A: Numbers, n: int, values: Reals, vectors: Numbers) -> None:
    """The eigenvalues in any order, and as rows the transposed eigenvectors. Overwrites A.

    Jacobi's method, as in Golub and Van Loan, Matrix Computations, section 8.5. Successive pairs
    share no row, so the CPU finds one rotation while it applies the last.
    """
    peak = normalise(A, n)
    for i in range(n):
        values[i] = real(A[i * n + i])
        for j in range(n):
            vectors[i * n + j] = entry((1.0 if i == j else 0.0) + 0.0 * peak, A)
        for j in range(i):
            A[j * n + i] = conj(A[i * n + j])
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for total in range(1, 2 * n - 2):
            for p in range(max(total - n + 1, 0), (total + 1) // 2):
                is_diagonal &= not _rotate(A, n, values, vectors, p, total - p)
        if is_diagonal:
            break
    for i in range(n):
        values[i] *= peak


@kernel
def _rotate(A: Numbers, n: int, values: Reals, vectors: Numbers, p: int, q: int) -> bool:
    """Make A[p, q] zero, and say whether any lane needed it. A's diagonal is kept in `values`."""
    off = A[p * n + q]
    size, half = square(off), 0.5 * (values[q] - values[p])
    matters = size > _ROUNDING
    if not any_lane(matters):
        return False
    radius = sqrt(half * half + size)
    far = absolute(half) + radius
    scale = 1.0 / sqrt(2.0 * radius * far)
    signed = where(matters, where(half < 0.0, -scale, scale), 0.0)
    cosine, sine = where(matters, far * scale, 1.0), off * signed
    shift = where(matters, size * signed * scale * 2.0 * radius, 0.0)
    values[p], values[q] = values[p] - shift, values[q] + shift
    upper, lower, first, second = A + p * n, A + q * n, vectors + p * n, vectors + q * n
    for k in range(n):
        u, v = upper[k], lower[k]
        u, v = u * cosine - v * sine, add_product(v * cosine, u, sine)
        upper[k], lower[k] = u, v
        A[k * n + p], A[k * n + q] = conj(u), conj(v)
        u, v = first[k], second[k]
        first[k], second[k] = add_product(u * cosine, -v, sine), v * cosine + u * sine
    upper[p] = lower[q] = entry(0.0, A)
    upper[q] = where(matters, 0.0, off)
    lower[p] = conj(upper[q])
    return True
