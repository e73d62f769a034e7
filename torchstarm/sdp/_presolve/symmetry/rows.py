"""The span of the constraints, through products with them alone, so that nothing has size m²."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data

_ACCURACY = 1e-14
_MOST_STEPS = 2000


class RowSpace:
    """Projects onto the span if that takes at most `steps` products, and otherwise applies AᵀA.

    A subspace that AᵀA keeps is kept by the projection too, but it may be larger than need be.

    Attributes:
        is_exact: false from the first solve that took too long.
    """

    def __init__(self, data: Data, steps: int) -> None:
        self._data, self._steps, self.is_exact = data, steps, steps > 0

    def solve(self, images: np.ndarray) -> np.ndarray:
        """(AAᵀ)⁺·`images`, or just `images` if not `is_exact`."""
        if not self.is_exact or not self._data.has_overlaps:
            return images
        y, failed = cg(self._gram(), images, rtol=_ACCURACY, maxiter=self._steps)
        self.is_exact = not failed
        return images if failed else y

    def spanned(self, images: np.ndarray) -> np.ndarray:
        """The shortest x with Ax = `images`, if `is_exact`."""
        return self.solve(images) @ self._data.matrix

    def objective(self) -> np.ndarray:
        """c, less its part in the span if `is_exact`. That part is constant where Ax = b."""
        c = self._data.c
        along = self.spanned(self._data.matrix @ c) if self.is_exact else 0
        return c - along if self.is_exact else c

    def multipliers(self, target: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The y near `guess` with Aᵀy nearest to `target`."""
        images = self._data.matrix @ target
        return cg(self._gram(), images, guess, rtol=_ACCURACY, maxiter=_MOST_STEPS)[0]

    def _gram(self) -> LinearOperator:
        A, transpose, m = self._data.matrix, self._data.matrix.T, self._data.m
        return LinearOperator((m, m), lambda y: A @ (transpose @ y), dtype=float)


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
