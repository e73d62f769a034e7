"""Quick tests that spare a program with no symmetry the search for one.

They cost a few passes over the data. A wrong answer from one costs time, and nothing else.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data, Entries, as_numpy, largest
from torchstarm.sdp._presolve.symmetry.rows import RowSpace
from torchstarm.sdp._program.dense import DenseConstraints
from torchstarm.sdp._program.program import Program

# The search goes ahead if the coordinates that can be told apart hold this share of the entries.
_WORTHWHILE = 0.6
# Sums are compared by their own size down to this share of the largest term, and this roughly.
_FLOOR, _ROUGH = 1e-2, 30
# What an entry of each kind counts for. Any unrelated numbers would do.
_KINDS = np.array([1.37, 1.0, 0.59])


def is_plainly_generic(program: Program, noise: float) -> bool:
    """Whether the cone with most entries has full matrices, with diagonals that do not repeat."""
    sizes = program.cone.sizes
    index = sizes.index(max(sizes))
    part, start = program.A.parts[index], sum(sizes[:index])
    cone, halves = part.cone, 1 + part.cone.is_complex
    if cone.size <= _WORTHWHILE * sum(sizes):
        return False

    def is_generic(vector: np.ndarray) -> bool:
        blocks = vector.reshape(cone.count, -1)
        diagonal = np.sort(blocks[:, :: (cone.order + 1) * halves], None)
        gap = noise * max(diagonal[-1], -diagonal[0])
        distinct = 1 + np.count_nonzero(diagonal[1:] - diagonal[:-1] > gap)
        is_full = np.abs(blocks[:, halves : cone.order * halves : halves]).min(initial=np.inf) > gap
        share = (distinct / len(diagonal)) ** 2 * cone.size / sum(sizes)
        return bool(is_full and share > _WORTHWHILE)

    if is_generic(as_numpy(program.c[0, start : start + cone.size])):
        return True
    if not isinstance(part, DenseConstraints):
        return False
    values = as_numpy(part.values[0])
    squares = as_numpy(program.A.row_norms()[0]) ** 2
    return is_generic(as_numpy(program.b[0]) / np.where(squares > 0, squares, 1) @ values)


def is_promising(data: Data, span: RowSpace, noise: float, rng: np.random.Generator) -> bool:
    """Whether enough coordinates look alike, or fall into pieces with zeros between them.

    This is the colour refinement of graphs, with the data as weighted edges.
    """
    was_exact, A, b = span.is_exact, data.entries, span.solve(data.b)
    C, is_full = _costs(data, span.objective(), noise)
    if span.is_exact != was_exact:
        return False
    pieces = _blocks(data) if is_full else _pieces(data, span, C, b, noise, rng)
    limit = _WORTHWHILE * sum(cone.count * cone.order**2 for cone in data.cones)
    colours, tolerance = Partition(np.ones(data.order, np.intp)), _ROUGH * noise
    costs, weights = _in_floors(C.values * _KINDS[C.kinds]), A.values * _KINDS[A.kinds]
    sides, has_counted_cycles = _in_floors(weights * b[data.rows]), False
    while (
        span.is_exact == was_exact and (np.bincount(pieces[colours.members()]) ** 2).sum() <= limit
    ):
        u, v = rng.uniform(1, 2, (2, colours.count))[:, colours.labels]
        images = np.bincount(data.rows, weights * u[A.first] * v[A.second], data.m)
        steps = _in_floors(weights * span.solve(images)[data.rows])
        graphs = (C, costs), (A, steps), (A, sides)
        sums = [np.bincount(G.first, values * v[G.second], data.order) for G, values in graphs]
        if colours.refine(rng.uniform(0.5, 1, 3) @ np.arcsinh(sums), tolerance):
            continue
        if has_counted_cycles:
            return True
        has_counted_cycles, cycles = True, [_short_cycles(data, *graph) for graph in graphs[:2]]
        if not colours.refine(np.arcsinh(cycles).sum(0), tolerance):
            return True
    return False


def _costs(data: Data, c: np.ndarray, noise: float) -> tuple[Entries, bool]:
    """The entries of c that are not its usual value, and whether that is other than zero."""
    sample = np.sort(c[:: len(c) // 64 + 1])
    usual = sample[len(sample) // 2]
    is_real = not any(cone.is_complex for cone in data.cones)
    if is_real and usual and usual == sample[len(sample) // 4]:
        return data.entries_of(c - usual, c != usual), True
    found = data.entries_of(c, c != 0)
    is_kept = np.abs(found.values) > noise * largest(found.values if c is data.c else data.c)
    return Entries(*(each[is_kept] for each in found)), bool(is_kept.sum() == len(c))


def _in_floors(values: np.ndarray) -> np.ndarray:
    return values / (_FLOOR * largest(values) or 1)


def _short_cycles(data: Data, graph: Entries, values: np.ndarray) -> np.ndarray:
    """Weighted closed walks of length 3 and 4, which tell the vertices of a regular graph apart."""
    degrees = np.bincount(graph.first)
    if len(values) <= data.order or degrees @ degrees > 4 * data.size:
        return np.zeros(data.order)
    Z = csr_array((_FLOOR * values, (graph.first, graph.second)), (data.order, data.order))
    square = Z @ Z
    return (square * (square + Z)).sum(1)


def _blocks(data: Data) -> np.ndarray:
    """The block of each coordinate."""
    orders = np.repeat([cone.order for cone in data.cones], [cone.count for cone in data.cones])
    return np.repeat(np.arange(len(orders)), orders)


def _pieces(
    data: Data, span: RowSpace, C: Entries, b: np.ndarray, noise: float, rng: np.random.Generator
) -> np.ndarray:
    """A label for each coordinate, such that X may be zero between different ones.

    Pieces that no constraint spans are left to `split`, so they count as one.
    """
    A, pieces, links = data.entries, np.arange(data.order), (C.first, C.second)
    is_apart = (A.first != A.second) & (np.abs(A.values) > noise)
    while is_apart.any():
        u, v = rng.uniform(1, 2, (2, data.order))
        images = np.bincount(data.rows, A.values * ~is_apart * u[A.first] * v[A.second], data.m)
        y = span.solve(images) + b / (largest(b) or 1)
        reached = np.bincount(A.places, A.values * y[data.rows])[A.places]
        if (is_new := is_apart & (np.abs(reached) > noise))[is_apart].all():
            break
        ends = [pieces[np.append(old, new[is_new])] for old, new in zip(links, A[1:3], strict=True)]
        if (ends[0] == ends[1]).all():
            return pieces
        graph = coo_array((np.ones(len(ends[0]), bool), ends), (data.order, data.order))
        pieces = connected_components(graph, directed=False)[1][pieces]
        is_apart &= pieces[A.first] != pieces[A.second]
    return _blocks(data)
