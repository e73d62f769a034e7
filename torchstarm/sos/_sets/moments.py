"""The dual solution as the moments of a measure on the minimisers, and the points behind them."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import pairwise

import numpy as np

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._monomials import up_to
from torchstarm.sos._polynomials import Exponents, times
from torchstarm.sos._sets.points import Landscape, Member
from torchstarm.sos._sets.relaxation import Relaxation

# Shares of the largest eigenvalue at which the rank is cut. The points decide which one is right.
_CUTS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
# A descent that moves a point further than this has left it for another.
_REACH = 0.1


class Moments:
    """L(u^μ), which is NaN where trimming left it open."""

    def __init__(self, relaxation: Relaxation, y: np.ndarray) -> None:
        self._relaxation, self._places = relaxation, relaxation.problem.places
        is_known = np.diff(relaxation.matrix.indptr) > 0
        self._values = np.where(is_known, relaxation.reduction.T @ y, np.nan)
        self._one, *self._axes = up_to(1, relaxation.problem.f.dimension)

    def mean_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        mean = np.nan_to_num([self._at(axis) for axis in self._axes])
        squares = np.nan_to_num([self._at(times(axis, axis)) for axis in self._axes])
        return mean, np.sqrt((squares - mean**2).clip(0))

    def minimisers(self, ceiling: Decimal) -> list[np.ndarray]:
        """The atoms of a flat truncation, if all polish to points of the set with f ≤ `ceiling`."""
        landscape = Landscape(self._relaxation.problem, self._relaxation.frame)
        for atoms in self._atoms():
            members = []
            for u in atoms:
                if (member := _polished(landscape, u, ceiling)) is None:
                    break
                members.append(member)
            else:
                return _distinct(landscape, members, ceiling)
        return []

    def _atoms(self) -> Iterator[np.ndarray]:
        """The extraction of Henrion and Lasserre (2005), in an orthonormal basis of the range.

        There the multiplication matrices are symmetric, and their joint eigenvalues are the points.
        """
        count = len(self._axes)
        bases = [up_to(order, count) for order in range(self._relaxation.problem.degree // 2 + 2)]
        truncations = []
        for basis, larger in pairwise(bases):
            shifted = np.array([self._matrix(basis, axis) for axis in self._axes])
            values = self._matrix(basis, self._one)
            if not (np.isfinite(shifted).all() and np.isfinite(values).all()):
                break
            above = self._matrix(larger, self._one)
            # Where the next order was trimmed there is no rank to compare, and the points decide.
            above = np.linalg.eigvalsh(above if np.isfinite(above).all() else values)
            truncations.append((*np.linalg.eigh(values), shifted, above))
        mixture = np.random.default_rng(0).normal(size=count)
        for cut in _CUTS:
            for values, axes, shifted, above in reversed(truncations):
                large = values > cut * values[-1]
                if 0 < large.sum() == (above > cut * values[-1]).sum():
                    whitened = axes[:, large] / np.sqrt(values[large])
                    multiplications = whitened.T @ shifted @ whitened
                    joint = np.linalg.eigh(np.tensordot(mixture, multiplications, 1))[1]
                    yield np.einsum("ia,vij,ja->av", joint, multiplications, joint)

    def _matrix(self, basis: list[Exponents], factor: Exponents) -> np.ndarray:
        if 2 * sum(basis[-1]) + sum(factor) > self._relaxation.problem.degree:
            return np.full((1, 1), np.nan)
        rows = [times(p, factor) for p in basis]
        return np.array([[self._at(times(p, q)) for q in basis] for p in rows])

    def _at(self, exponents: Exponents) -> float:
        return self._values[self._places[exponents]] if exponents in self._places else np.nan


def _polished(landscape: Landscape, u: np.ndarray, ceiling: Decimal) -> Member | None:
    def serves(member: Member | None) -> bool:
        if member is None or member.value - member.rounding > ceiling:
            return False
        moved = landscape.frame.from_user(member.x).astype(float) - u
        return bool(np.abs(moved).max() <= _REACH * max(1, np.abs(u).max()))

    found = [each for each in (landscape.descend(u), landscape.nearest(wide.array(u))) if each]
    return min(filter(serves, found), key=lambda member: member.value, default=None)


def _distinct(landscape: Landscape, members: list[Member], ceiling: Decimal) -> list[np.ndarray]:
    """Near points with no rise between them are one flat minimum, which the moments smear."""
    kept: list[np.ndarray] = []
    for member in sorted(members, key=lambda member: member.value):
        u = landscape.frame.from_user(member.x)
        for place, old in enumerate(kept):
            if (distance := np.abs(u - old).max()) > 2 * _REACH:
                continue
            middle = landscape.nearest((u + old) / 2)
            if middle and middle.value <= member.value + (ceiling - member.value) / 1000:
                between = landscape.frame.from_user(middle.x)
                if np.abs(between - (u + old) / 2).max() <= distance / 4:
                    kept[place] = between
                    break
        else:
            kept.append(u)
    return list(map(landscape.frame.to_user, kept))
