"""A partition subspace as small blocks: one copy of each simple part of its algebra."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from torchstarm.sdp._cones import Cone, cone_of
from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data, as_matrices
from torchstarm.symmetry._algebra import simple_parts

_ROUNDING = 1e-15

_Sparse = tuple[np.ndarray, np.ndarray, np.ndarray]


class Blocks(NamedTuple):
    """
    Attributes:
        isometry: `(classes, size)`: the vector of the new cones for each class's indicator matrix,
            scaled to length 1. It keeps inner products, and which matrices are in the cone.
    """

    cones: list[Cone]
    isometry: csr_array


class _Block(NamedTuple):
    """Entry e says that class `labels[e]` adds `values[e]` to entry `places[e]` of the block."""

    order: int
    is_complex: bool
    labels: np.ndarray
    places: np.ndarray
    values: np.ndarray


def find_blocks(data: Data, classes: Partition, rng: np.random.Generator) -> Blocks | None:
    by_kind: dict[tuple[int, bool], list[_Block]] = {}
    for labels in _distinct_pieces(data, classes):
        if (blocks := _blocks_of(labels, classes.count, rng)) is None:
            return None
        for block in blocks:
            by_kind.setdefault(block[:2], []).append(block)

    cones, entries, diagonals, lengths, start = [], [], [], [], 0
    for (order, is_complex), blocks in sorted(by_kind.items(), reverse=True):
        cones.append(cone := cone_of(len(blocks), order, is_complex))
        for block in blocks:
            entries.append((block.values, block.labels, block.places + start))
            diagonals.append(start + np.arange(order) * (order + 1) * (1 + is_complex))
            lengths.append(cone.block_size)
            start += cone.block_size
    values, labels, places = map(np.concatenate, zip(*entries, strict=True))
    values *= classes.heights()[labels]
    matrix = csr_array((values, (labels, places)), (classes.count, start))

    # A block that stands for k copies shrinks by k on the way there and back.
    identity = np.zeros(start)
    identity[np.concatenate(diagonals)] = 1
    shrunk = (matrix.T @ _without_skew(matrix @ identity, data, classes))[[d[0] for d in diagonals]]
    matrix.data *= np.repeat(shrunk**-0.5, lengths)[matrix.indices]
    return Blocks(cones, matrix)


def _without_skew(values: np.ndarray, data: Data, classes: Partition) -> np.ndarray:
    """The classes of imaginary parts come in mirrored pairs, which must have opposite values."""
    values = values.copy()
    for cone, labels in data.blocks(classes.labels):
        if cone.is_complex:
            own = labels[..., 1]
            values[own] = (values[own] - values[own.swapaxes(1, 2)]) / 2
    return values


def _distinct_pieces(data: Data, classes: Partition) -> Iterator[np.ndarray]:
    """The labels `(n, n, 1 or 2)` of sets of coordinates with zeros between them and all others.

    Two that share a class share all, so one stands for both. Equal diagonal labels are adjacent.
    """
    is_seen = np.zeros(classes.count, bool)
    for _, labels in data.blocks(classes.labels):
        diagonals = labels[..., 0].diagonal(0, 1, 2)
        for first in np.unique(diagonals, return_index=True)[1]:
            block, line = divmod(first, diagonals.shape[1])
            if not is_seen[diagonals[block, line]]:
                members = np.flatnonzero(labels[block, line].any(1))
                members = members[diagonals[block, members].argsort(kind="stable")]
                is_seen[diagonals[block, members]] = True
                piece = labels[block].take(members, 0).take(members, 1)
                yield piece if piece[..., 1:].any() else piece[..., :1]


def _blocks_of(labels: np.ndarray, count: int, rng: np.random.Generator) -> list[_Block] | None:
    n, diagonal = len(labels), labels[..., 0].diagonal()
    if (diagonal[1:] != diagonal[:-1]).all():  # no two coordinates are alike
        places = np.arange(labels.size)
        return [_Block(n, labels.shape[2] == 2, labels.ravel(), places, np.ones(labels.size))]

    def draw() -> np.ndarray:
        X = as_matrices(np.append(0, rng.standard_normal(count - 1))[labels])
        return X + X.conj().T if np.iscomplexobj(X) else X

    _, runs, sizes = np.unique(diagonal, return_inverse=True, return_counts=True)
    if (parts := simple_parts(draw, sizes.tolist(), _ROUNDING * n, rng)) is None:
        return None
    return [_compressed(labels, part.smallest_copy(), runs) for part in parts]


def _compressed(labels: np.ndarray, U: np.ndarray, runs: np.ndarray) -> _Block:
    """The map Z ↦ UᴴZU. Since ZU = U·UᴴZU, as many rows of Z as U has columns determine it."""
    order = U.shape[1]
    (i, a, left), (j, b, right) = _left_inverse(U, runs), _nonzeros(U)
    values, places = np.outer(left, right).ravel(), np.add.outer(a * order, b).ravel()
    found = labels[i[:, None], j].reshape(len(values), -1).T
    values = values * np.array([1, 1j])[:, None] if len(found) == 2 else values[None]
    places = np.broadcast_to(places, values.shape)
    if order == 1 or not np.iscomplexobj(values):
        return _Block(order, False, found.ravel(), places.ravel(), values.real.ravel())
    places, values = np.stack([2 * places, 2 * places + 1]), np.stack([values.real, values.imag])
    return _Block(order, True, np.tile(found.ravel(), 2), places.ravel(), values.ravel())


def _nonzeros(U: np.ndarray) -> _Sparse:
    rows, columns = np.nonzero(U)
    return rows, columns, U[rows, columns]


def _left_inverse(U: np.ndarray, runs: np.ndarray) -> _Sparse:
    """The entries of a W with WᵀU = I and few rows. Each column of U lies within one run."""
    W, peaks = np.zeros_like(U), np.abs(U).argmax(0)
    owners = runs[peaks]
    is_alone = np.bincount(owners)[owners] == 1
    W[peaks[is_alone], is_alone] = 1 / U[peaks[is_alone], is_alone]
    for run in set(owners[~is_alone]):
        rows, columns = np.flatnonzero(runs == run), np.flatnonzero(owners == run)
        pivots = scipy.linalg.qr(U[np.ix_(rows, columns)].T, mode="r", pivoting=True)[1]
        chosen = np.ix_(rows[pivots[: len(columns)]], columns)
        W[chosen] = np.linalg.inv(U[chosen]).T
    return _nonzeros(W)
