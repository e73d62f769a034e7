"""The span of the constraints, through products with them alone, so that nothing has size m²."""

import numpy as np
from scipy.sparse import csr_array

from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data

# The relative residuals that a solve aims for and accepts, and the growth at which it gives up.
_AIM, _ENOUGH, _DIVERGED = 1e-15, 1e-11, 1e8
# The products with AAᵀ that a solve may take, as a rule and at most.
STEPS, MOST_STEPS = 100, 2000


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
        y, self.is_exact = self._iterated(images, np.zeros_like(images), self._steps)
        return y if self.is_exact else images

    def spanned(self, images: np.ndarray) -> np.ndarray:
        """The shortest x with Ax = `images`, if `is_exact`."""
        return self.solve(images) @ self._data.matrix

    def objective(self) -> np.ndarray:
        """c, less its part in the span if `is_exact`. That part is constant where Ax = b."""
        c = self._data.c
        along = self.spanned(self._data.matrix @ c) if self.is_exact else 0
        return c - along if self.is_exact else c

    def solve_each(self, images: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """For each item, the y near its guess with AAᵀy = `images`, however long that takes."""
        if not self._data.has_overlaps:
            return images
        pairs = zip(images, guesses, strict=True)
        return np.stack([self._iterated(*pair, MOST_STEPS)[0] for pair in pairs])

    def _iterated(self, images: np.ndarray, y: np.ndarray, steps: int) -> tuple[np.ndarray, bool]:
        """The best y that conjugate gradients find for AAᵀy = `images`, and whether it will do.

        Rows that depend on each other make them diverge once only rounding is left to remove.
        """
        A, transpose, size = self._data.matrix, self._data.matrix.T, images @ images
        direction = residual = images - A @ (transpose @ y)
        best, least = y, (error := residual @ residual)
        for _ in range(steps):
            if least <= _AIM**2 * size or error > _DIVERGED * least:
                break
            spanned = transpose @ direction
            if not (curvature := spanned @ spanned):
                break
            length = error / curvature
            y, residual = y + length * direction, residual - length * (A @ spanned)
            before, error = error, residual @ residual
            direction = residual + error / before * direction
            best, least = (y, error) if error < least else (best, least)
        return best, least <= _ENOUGH**2 * size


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
