"""Drop the polynomials that no square can have: the Newton polytope, for all multipliers at once.

If a functional vanishes on f, on 1 and on the equalities, and has PSD moments, then every
certificate is zero where those moments are not. This is partial facial reduction (Permenter and
Parrilo, 2018). With no constraints it leaves half the Newton polytope of f − γ, or less.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from torchstarm.sos._polynomials import Evaluator, Terms, of_degree, with_power
from torchstarm.sos._sets.problem import SetProblem
from torchstarm.sos._wide_arithmetic import ONE


class Step(NamedTuple):
    """The coordinates of all blocks that were left, and the functional that dropped some."""

    before: np.ndarray
    y: np.ndarray


class Trimming:
    """
    Args:
        matrix: the equations, over the flattened blocks of these `orders`.

    Attributes:
        kept: a mask of the coordinates of all blocks.
    """

    def __init__(self, matrix: csr_array, orders: list[int]) -> None:
        self._matrix, self._orders = matrix, orders
        self._starts = np.cumsum([0, *orders])
        places = [
            start + np.indices((n, n)).reshape(2, -1)
            for start, n in zip(self._starts[:-1], orders, strict=True)
        ]
        self._left, self._right = np.hstack([np.zeros((2, 0), dtype=int), *places])
        self.kept = np.ones(sum(orders), dtype=bool)
        self._steps: list[Step] = []

    @property
    def entries(self) -> np.ndarray:
        """The columns of the equations that are left."""
        return np.flatnonzero(self.kept[self._left] & self.kept[self._right])

    def by_block(self, coordinates: np.ndarray) -> list[np.ndarray]:
        return np.split(coordinates, self._starts[1:])[:-1]

    def drop(self, y: np.ndarray) -> None:
        """The coordinates on whose squares y is positive."""
        self._steps.append(Step(self.kept.copy(), y))
        self.kept &= (self._matrix.T @ y)[self._left == self._right] <= 0

    def drop_lone_squares(self, vanishes: np.ndarray) -> None:
        """A coefficient that `vanishes`, and that only squares of one sign feed, has them zero."""
        entries = self._matrix.tocoo()
        left, right = self._left[entries.col], self._right[entries.col]
        while True:
            is_live = self.kept[left] & self.kept[right]
            mixed, positive, negative = (
                np.bincount(entries.row[is_live & kind], minlength=len(vanishes)) > 0
                for kind in (left != right, entries.data > 0, entries.data < 0)
            )
            y = (1.0 * positive - negative) * (vanishes & ~mixed)
            if not y.any():
                return
            self.drop(y)

    @np.errstate(all="ignore")
    def extended(self, y: np.ndarray, slack: float) -> np.ndarray | None:
        """y, raised on the dropped squares until its moments are ⪰ −slack on all coordinates."""
        if not self._is_definite(y, self.kept, slack):
            return None
        for before, direction in reversed(self._steps):
            sizes = (10.0**k for k in range(300))
            enough = (s for s in sizes if self._is_definite(y + s * direction, before, slack))
            if (size := next(enough, None)) is None:
                return None
            y = y + 2 * size * direction
        return y

    def _is_definite(self, y: np.ndarray, kept: np.ndarray, slack: float) -> bool:
        blocks = np.split(self._matrix.T @ y, np.cumsum(np.square(self._orders)))[:-1]
        for block, mask in zip(blocks, self.by_block(kept), strict=True):
            moments = block.reshape(len(mask), -1)[np.ix_(mask, mask)]
            try:
                scipy.linalg.cholesky(moments + np.diag(slack + 1e-13 * moments.diagonal()))
            except ValueError:
                return False
        return True


def at_infinity(problem: SetProblem, equalities: list[Terms]) -> np.ndarray | None:
    """The functional that drops σ₀'s top degree, if only linear equalities could cancel it.

    It sums the terms of that degree over points of the subspace that those leave free.
    """
    f, degree, region = problem.f, problem.degree, problem.region
    is_reached = (
        degree % 2
        or f.degree == degree
        or any(
            basis and g.degree % 2 == 0
            for basis, g in zip(problem.bases[1:], region.nonnegative, strict=True)
        )
    )
    if is_reached or problem.n3 > 1 or problem.is_given or {h.degree for h in region.zero} != {1}:
        return None
    axes = [with_power(f.constant, place, 1) for place in range(f.dimension)]
    free = scipy.linalg.null_space([[float(h.get(e, 0)) for e in axes] for h in equalities], 1e-11)
    points = np.random.default_rng(0).normal(size=(4 * len(problem.basis), free.shape[1])) @ free.T
    top = [of_degree({exponents: ONE}, degree) for exponents in problem.places]
    return Evaluator(top, f.dimension)(points).mean(0)
