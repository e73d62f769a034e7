"""tr(Aᵢ X Aⱼ Z) for sparse real pieces, with four pieces of a block in the lanes.

X·Aᵢ·Z is formed only at the places that pieces up to i use, and then meets those pieces. The tables
are those of `compiled.sparse_schur.Tables`.
"""

from .lanes import LANES, Doubles, Integers, Reals, add_product, as_doubles, kernel, real

_TILE = 16


@kernel
def sparse_schur(
    work: Reals,
    room: int,
    count: int,
    n: int,
    m: int,
    most_places: int,
    first_piece: Integers,
    first_place: Integers,
    places: Integers,
    rows: Integers,
    reach: Integers,
    first_line: Integers,
    lines: Integers,
    first_entry: Integers,
    entries: Integers,
    first_term: Integers,
    terms: Integers,
    values: Doubles,
    weights: Doubles,
    X: Doubles,
    Z: Doubles,
    result: Doubles,
) -> int:
    """`result` starts at zero."""
    if room < 2 * n + most_places + 1:
        return -2 * n - most_places - 1
    x, z, total, product = work, work + n, work + 2 * n, work + 2 * n + 1
    for block in range(count):
        start, end = first_piece[block], first_piece[block + 1]
        own, own_X, own_Z = places + 2 * first_place[block], X + block * n * n, Z + block * n * n
        for first in range(start, end, LANES):
            last = min(first + LANES, end) - 1
            for place in range(reach[last]):
                product[place] = real(0.0)
            for depth in range(first_line[last + 1] - first_line[last]):
                for k in range(2 * n):
                    work[k] = real(0.0)
                for piece in range(first, last + 1):
                    line = first_line[piece] + depth
                    if line < first_line[piece + 1]:
                        # What follows is symmetric in x and z, so a column is a row with the two
                        # matrices exchanged.
                        near = own_Z if lines[line] % 2 else own_X
                        far, lane = own_X if lines[line] % 2 else own_Z, piece - first
                        _add_row(as_doubles(x) + lane, near + lines[line] // 2 * n, 1.0, n)
                        for entry in range(first_entry[line], first_entry[line + 1]):
                            _add_row(
                                as_doubles(z) + lane, far + entries[entry] * n, values[entry], n
                            )
                for place in range(reach[last]):
                    c, d = own[2 * place], own[2 * place + 1]
                    product[place] = add_product(
                        add_product(product[place], x[c], z[d]), x[d], z[c]
                    )
            for other in range(start, last + 1):
                summed = real(0.0)
                for term in range(first_term[other], first_term[other + 1]):
                    summed = add_product(summed, real(weights[term]), product[terms[term]])
                total[0], column = summed, result + rows[other]
                for piece in range(max(first, other), last + 1):
                    share = 0.5 if piece == other else 1.0
                    column[rows[piece] * m] += share * as_doubles(total)[piece - first]
    _add_transpose(result, m)
    return 0


@kernel
def _add_row(lane: Doubles, row: Doubles, multiple: float, n: int) -> None:
    for k in range(n):
        lane[k * LANES] += multiple * row[k]


@kernel
def _add_transpose(A: Doubles, m: int) -> None:
    for top in range(0, m, _TILE):
        for left in range(0, top + 1, _TILE):
            for i in range(top, min(top + _TILE, m)):
                for j in range(left, min(left + _TILE, i + 1)):
                    A[i * m + j] = A[j * m + i] = A[i * m + j] + A[j * m + i]
