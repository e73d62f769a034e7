"""Quick tests that spare a program with no symmetry the search for one.

They read the objective and the constraints as they are written, and cost a few passes over those.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data, as_numpy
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


def is_promising(data: Data, noise: float, rng: np.random.Generator) -> bool:
    """Whether enough coordinates look alike, or fall into pieces with zeros between them.

    This is the colour refinement of graphs, with the data as weighted edges.
    """
    A, C, colours = data.entries, data.objective, Partition(np.ones(data.order, np.intp))
    limit = _WORTHWHILE * sum(cone.count * cone.order**2 for cone in data.cones)
    pieces, tolerance = _pieces(data, noise, rng), _ROUGH * noise
    costs, weights = C.values * _KINDS[C.kinds], A.values * _KINDS[A.kinds]
    graphs = [(C, _in_floors(costs)), (A, _in_floors(weights * data.b[data.rows]))]
    has_counted_walks = False
    while (np.bincount(pieces[colours.members()]) ** 2).sum() <= limit:
        u, v = rng.uniform(1, 2, (2, colours.count))[:, colours.labels]
        images = np.bincount(data.rows, weights * u[A.first] * v[A.second], data.m)
        steps = _in_floors(weights * images[data.rows])
        sums = [
            np.bincount(entries.first, values * v[entries.second], data.order)
            for entries, values in (*graphs, (A, steps))
        ]
        if colours.refine(rng.uniform(0.5, 1, 3) @ np.arcsinh(sums), tolerance):
            continue
        if has_counted_walks:
            return True
        has_counted_walks = True
        if not colours.refine(np.arcsinh(_short_cycles(data, graphs[0][1], steps)), tolerance):
            return True
    return False


def _in_floors(values: np.ndarray) -> np.ndarray:
    return values / (_FLOOR * np.abs(values).max(initial=0) or 1)


def _short_cycles(data: Data, costs: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Weighted closed walks of length 3 and 4, which tell the vertices of a regular graph apart."""
    total, shape = np.zeros(data.order), (data.order, data.order)
    for entries, values in ((data.objective, costs), (data.entries, steps)):
        degrees = np.bincount(entries.first)
        if data.order < len(values) and degrees @ degrees <= 4 * data.size:
            Z = csr_array((_FLOOR * values, (entries.first, entries.second)), shape)
            square = Z @ Z
            total += (square * (square + Z)).sum(1)
    return total


def _pieces(data: Data, noise: float, rng: np.random.Generator) -> np.ndarray:
    """A label for each coordinate, such that X may be zero between different ones.

    Pieces that no constraint spans are left to `split`, so they do not count.
    """
    orders = np.repeat([cone.order for cone in data.cones], [cone.count for cone in data.cones])
    blocks = np.repeat(np.arange(len(orders)), orders)
    A, C = data.entries, data.objective
    is_cost = np.abs(C.values) > noise * np.abs(C.values).max(initial=0)
    if np.count_nonzero(is_cost) >= orders @ (orders - 1) + data.order // 2:
        return blocks
    pieces, links = np.arange(data.order), (C.first[is_cost], C.second[is_cost])
    right = data.b / (np.abs(data.b).max(initial=0) or 1)
    is_present = np.abs(A.values) > noise
    while True:
        is_within = pieces[A.first] == pieces[A.second]
        if is_within[is_present].all():
            return blocks
        u, v = rng.uniform(1, 2, (2, data.order))
        images = np.bincount(data.rows, A.values * is_within * u[A.first] * v[A.second], data.m)
        reached = np.bincount(A.places, A.values * (images + right)[data.rows])[A.places]
        is_new = (np.abs(reached) > noise) & ~is_within
        if (is_new | is_within)[is_present].all():
            return blocks
        ends = [pieces[np.append(old, new[is_new])] for old, new in zip(links, A[1:3], strict=True)]
        if (ends[0] == ends[1]).all():
            return pieces
        graph = coo_array((np.ones(len(ends[0]), bool), ends), (data.order, data.order))
        pieces = connected_components(graph, directed=False)[1][pieces]
        links = C.first[:0], C.second[:0]
