"""The span of the constraints, through products with them alone, so that nothing has size m²."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data

_ACCURACY = 1e-14
# Rows that take more steps than this are too ill-conditioned to project onto while searching.
_SEARCH_STEPS, _MOST_STEPS = 100, 2000


class RowSpace:
    """Projects onto the span if that is quick, and otherwise applies AᵀA.

    A subspace that AᵀA keeps is kept by the projection too, but it may be larger than need be.
    """

    def __init__(self, data: Data) -> None:
        self._A, self._transpose = data.matrix, data.matrix.T
        shape = data.m, data.m
        self._gram = LinearOperator(shape, lambda y: self._A @ (self._transpose @ y), dtype=float)
        self._has_overlaps, self.is_exact = data.has_overlaps, True

    def spanned(self, images: np.ndarray) -> np.ndarray:
        """The shortest x with Ax = `images`, or Aᵀ·`images` once that has proved too slow."""
        if self.is_exact and self._has_overlaps:
            y, failed = cg(self._gram, images, rtol=_ACCURACY, maxiter=_SEARCH_STEPS)
            self.is_exact = not failed
            images = images if failed else y
        return self._transpose @ images

    def multipliers(self, target: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The y near `guess` with Aᵀy nearest to `target`."""
        images = self._A @ target
        return cg(self._gram, images, guess, rtol=_ACCURACY, maxiter=_MOST_STEPS)[0]


def merged_rows(rows: csr_array, noise: float, rng: np.random.Generator) -> csr_array:
    """Groups of rows that are equal up to a factor, given that none is longer than 1.

    Returns:
        `(groups, m)`, with the factor of each member: its length, and a sign. Rows of zeros are in
        no group.
    """
    lengths = np.sqrt((rows * rows).sum(1))
    kept = np.flatnonzero(lengths > noise)
    probes = (rows @ rng.standard_normal((rows.shape[1], 3)))[kept] / lengths[kept, None]
    signs = np.sign(probes[np.arange(len(kept)), np.abs(probes).argmax(1)])
    groups = Partition(np.ones(len(kept), np.intp))
    for probe in probes.T:
        groups.refine(signs * probe, 4 * noise)
    where = groups.labels - 1, kept
    return csr_array((signs * lengths[kept], where), (groups.count - 1, rows.shape[0]))
