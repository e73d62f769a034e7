"""Entry points for a batch of matrices, which take the lanes in turn."""

from .lanes import LANES, PARTS, Doubles, Reals, as_doubles, as_numbers, kernel, real
from .matrices import add_gram, cholesky, invert_lower
from .spectra import diagonalise, lowest_eigenvalue


@kernel
def _read(to: Reals, batch: Doubles, first: int, count: int, size: int) -> None:
    """Lanes beyond the end of the batch repeat its last matrix."""
    for lane in range(LANES):
        source, target = batch + min(first + lane, count - 1) * size, as_doubles(to) + lane
        for k in range(size):
            target[k * LANES] = source[k]


@kernel
def _write(batch: Doubles, lanes: Reals, first: int, count: int, size: int) -> None:
    for lane in range(min(LANES, count - first)):
        source, target = as_doubles(lanes) + lane, batch + (first + lane) * size
        for k in range(size):
            target[k] = source[k * LANES]


@kernel
def cholesky_with_inverse(
    work: Reals,
    room: int,
    count: int,
    n: int,
    matrices: Doubles,
    lower: Doubles,
    inverse: Doubles,
    pivots: Doubles,
) -> int:
    size = n * n * PARTS
    if room < 2 * size:
        return -2 * size
    L = as_numbers(work)
    for first in range(0, count, LANES):
        _read(work, matrices, first, count, size)
        least = cholesky(L, L, n)
        invert_lower(as_numbers(work + size), L, n)
        _write(lower, work, first, count, size)
        _write(inverse, work + size, first, count, size)
        for k in range(size):
            least += 0.0 * work[size + k]
        work[0] = least
        _write(pivots, work, first, count, min(size, 1))
    return 0


@kernel
def lowest_eigenvalues(
    work: Reals, room: int, count: int, n: int, matrices: Doubles, lowest: Doubles
) -> int:
    size = n * n * PARTS
    if room < 2 * size:
        return -2 * size
    for first in range(0, count, LANES):
        _read(work, matrices, first, count, size)
        work[0] = lowest_eigenvalue(as_numbers(work), n, real(1e308), as_numbers(work + size))
        _write(lowest, work, first, count, min(size, 1))
    return 0


@kernel
def eigh(
    work: Reals, room: int, count: int, n: int, matrices: Doubles, values: Doubles, rows: Doubles
) -> int:
    """Ascending eigenvalues, and the transposed eigenvectors as `rows`."""
    size, width = n * n * PARTS, n * PARTS
    if room < 2 * size + n:
        return -2 * size - n
    vectors, found = work + size, work + 2 * size
    for first in range(0, count, LANES):
        _read(work, matrices, first, count, size)
        diagonalise(as_numbers(work), n, found, as_numbers(vectors))
        for lane in range(min(LANES, count - first)):
            own, source = as_doubles(found) + lane, as_doubles(vectors) + lane
            for i in range(n):
                value, place = own[i * LANES], (first + lane) * n + i
                for j in range(n):
                    other = own[j * LANES]
                    place += ((j > i) & (other < value)) - ((j < i) & (other > value))
                values[place] = value
                for k in range(width):
                    rows[place * width + k] = source[(i * width + k) * LANES]
    return 0


@kernel
def scaled_gram(
    work: Reals,
    room: int,
    count: int,
    m: int,
    size: int,
    step: int,
    rows: Doubles,
    scales: Doubles,
    grams: Doubles,
) -> int:
    """Of real rows times `scales`, with items `step` apart. Here the lanes run along a row."""
    stride = size // LANES + 1
    if room < m * (stride + m):
        return -m * (stride + m)
    sums = work + m * stride
    for item in range(count):
        scale, gram = scales + item * size, grams + item * m * m
        for i in range(m):
            work[(i + 1) * stride - 1] = real(0.0)
            row, target = rows + item * step + i * size, as_doubles(work + i * stride)
            for k in range(size):
                target[k] = row[k] * scale[k]
        for k in range(m * m):
            sums[k] = real(0.0)
        add_gram(sums, work, m, stride, stride)
        for i in range(m):
            for j in range(i + 1):
                lane = as_doubles(sums + i * m + j)
                gram[i * m + j] = gram[j * m + i] = lane[0] + lane[1] + lane[2] + lane[3]
    return 0
