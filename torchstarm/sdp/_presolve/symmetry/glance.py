"""Turning a program away in microseconds, by a look at the cone that has most of its entries."""

import numpy as np

from torchstarm.sdp._presolve.symmetry.data import as_numpy, largest
from torchstarm.sdp._presolve.symmetry.screen import ROUGH, WORTHWHILE
from torchstarm.sdp._program.constraints import Constraints
from torchstarm.sdp._program.program import Program
from torchstarm.sdp._program.sparse import SparseConstraints

_TINY = 1e-200


def is_plainly_generic(program: Program, noise: float) -> bool:
    """Whether C, or a sum of dense constraints, is full and has a diagonal that seldom repeats."""
    part, c = _largest_part(program)
    cone, halves = part.cone, 1 + part.cone.is_complex
    enough = cone.count * cone.order * (WORTHWHILE * program.c.shape[1] / cone.size) ** 0.5

    def is_generic(vector: np.ndarray) -> bool:
        blocks = vector.reshape(cone.count, -1)
        count, gap = _distinct(blocks[:, :: (cone.order + 1) * halves], noise)
        first_lines = blocks[:, halves : cone.order * halves : halves]
        return count > enough and bool((np.abs(first_lines) > gap).all())

    if is_generic(c):
        return True
    if isinstance(part, SparseConstraints):
        return False
    values, squares = as_numpy(part.values[0]), as_numpy(program.A.row_norms()[0]) ** 2
    return is_generic(as_numpy(program.b[0]) / np.where(squares > 0, squares, 1) @ values)


def is_plainly_symmetric(program: Program, noise: float) -> bool:
    """Whether many coordinates agree in the weights of their short walks through the data."""
    weights = _weights(program, noise)
    walks = weights @ np.square(weights).sum(2, keepdims=True)
    enough = WORTHWHILE * walks.size
    if _distinct(walks, noise)[0] > enough:
        return False
    return _distinct(_closed_walks(weights), noise)[0] <= enough


def _weights(program: Program, noise: float) -> np.ndarray:
    """`(count, order, order)`: one number for all that the data say of each entry."""
    part, c = _largest_part(program)
    cone, values, b = part.cone, as_numpy(part.values[0]), as_numpy(program.b[0])
    squares = values**2
    if isinstance(part, SparseConstraints):
        rows, columns = part.rows.numpy(force=True), part.columns.numpy(force=True)
        shares = 1 / (np.bincount(rows, squares, len(b)) + _TINY)[rows]
        uses = np.bincount(columns, shares * squares, cone.size)
        sides = np.bincount(columns, shares * values * b[rows], cone.size)
    else:
        lengths = squares.sum(1)
        shares = (lengths > noise**2 * lengths.max()) / (lengths + _TINY)
        uses, sides = shares @ squares, shares * b @ values
    weights = uses + np.exp(c / (largest(c) or 1) + 0.7 * sides / (largest(sides) or 1))
    return weights.reshape(cone.count, cone.order, cone.order, -1).sum(3)


def _closed_walks(weights: np.ndarray) -> np.ndarray:
    """Of length 8. They tell the vertices of a regular graph apart, which open walks cannot."""
    order = weights.shape[1]
    is_apart = 1 - np.eye(order)
    # The loops and the mean would outweigh the edges.
    edges = weights * is_apart
    edges -= is_apart * (edges.mean() * order / max(order - 1, 1))
    square = edges @ edges
    walks = np.square(square @ square).sum(2)
    # The constant widens what counts as equal, since the edges may be nothing but rounding.
    return walks + weights.max() * walks.max() ** (7 / 8)


def _largest_part(program: Program) -> tuple[Constraints, np.ndarray]:
    """With its share of the first item's c."""
    sizes = program.cone.sizes
    index = sizes.index(max(sizes))
    start = sum(sizes[:index])
    return program.A.parts[index], as_numpy(program.c[0, start : start + sizes[index]])


def _distinct(values: np.ndarray, noise: float) -> tuple[int, float]:
    """How many there are, and the gap that tells two apart."""
    ordered = np.sort(values, None)
    gap = ROUGH * noise * max(ordered[-1], -ordered[0])
    return 1 + int(np.count_nonzero(ordered[1:] - ordered[:-1] > gap)), gap
