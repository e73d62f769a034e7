"""Whether a search for symmetry is worthwhile, from a few passes over the data.

A wrong answer costs time, and nothing else.
"""

import numpy as np
from scipy.sparse import csr_array

from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data, Entries, largest
from torchstarm.sdp._presolve.symmetry.rows import STEPS, RowSpace

# The search goes ahead if the coordinates that can be told apart hold this share of the entries.
WORTHWHILE = 0.6
# Sums are compared by their own size down to this share of the largest term, and this roughly.
_FLOOR, ROUGH = 1e-2, 30
# What an entry of each kind counts for. Any unrelated numbers would do.
_KINDS = np.array([1.37, 1.0, 0.59])
# A projection onto the constraints' span may take this share of the work, if that buys some steps.
_SHARE, _FEWEST_STEPS = 2e-3, 8


def is_promising(data: Data, noise: float, work: float, rng: np.random.Generator) -> bool:
    """With the constraints as written or, if that is cheap beside the `work`, with their span."""
    if _has_few_colours(data, RowSpace(data, 0), noise, rng):
        return True
    steps = int(_SHARE * work / (1e6 + 60 * len(data.rows) + 30 * data.size))
    if steps < _FEWEST_STEPS or not data.has_overlaps:
        return False
    return _has_few_colours(data, RowSpace(data, min(steps, STEPS)), noise, rng)


def _has_few_colours(data: Data, span: RowSpace, noise: float, rng: np.random.Generator) -> bool:
    """Whether enough coordinates look alike, or fall into pieces with zeros between them.

    This is the colour refinement of graphs, with the data as weighted edges.
    """
    was_exact, A, b = span.is_exact, data.entries, span.solve(data.b)
    C, is_full = _costs(data, span.objective(), noise)
    if span.is_exact != was_exact:
        return False
    pieces = _blocks(data) if is_full else _pieces(data, span, C, b, noise, rng)
    limit = _most_entries(data)
    colours, tolerance = Partition(np.ones(data.order, np.intp)), ROUGH * noise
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


def _most_entries(data: Data) -> float:
    return WORTHWHILE * sum(cone.count * cone.order**2 for cone in data.cones)


def _costs(data: Data, c: np.ndarray, noise: float) -> tuple[Entries, bool]:
    """The entries by which c differs from its usual value, and whether it has next to no zeros."""
    sample = np.sort(c[:: len(c) // 64 + 1])
    usual = sample[len(sample) // 2]
    if usual != sample[len(sample) // 4] or any(cone.is_complex for cone in data.cones):
        usual = 0
    found = data.entries_of(c, c != usual)
    least = noise * max(largest(found.values if c is data.c else data.c), abs(usual))
    found.values[:] -= usual
    is_kept = np.abs(found.values) > least
    is_full = abs(usual) > least or is_kept.sum() == len(c)
    return Entries(*(each[is_kept] for each in found)), bool(is_full)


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
    limit = _most_entries(data)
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
        pieces = _joined(pieces, *ends)
        if np.square(np.bincount(pieces)).sum() > limit:
            break
        is_apart &= pieces[A.first] != pieces[A.second]
    return _blocks(data)


def _joined(pieces: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each piece is named after its least member, also once `first[i]` is joined to `second[i]`.

    This is hooking and pointer jumping, after Shiloach and Vishkin (1982). SciPy's connected
    components take longer to set up than this takes to finish.
    """
    while (is_open := first != second).any():
        first, second = first[is_open], second[is_open]
        np.minimum.at(pieces, np.maximum(first, second), np.minimum(first, second))
        while ((higher := pieces[pieces]) != pieces).any():
            pieces = higher
        first, second = pieces[first], pieces[second]
    return pieces
