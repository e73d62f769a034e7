"""From the SDP's blocks to factors B, with Q̂ = B·Bᵀ, that match f where it is lowest too.

The blocks match f to a share of its largest term, which near a minimum can be far more than f.
So the squares are pinned to f's value at its low points, in wide arithmetic, and their remaining
freedom is spent on matching the coefficients again.
"""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._framed_problem import FramedProblem
from torchstarm.sos._minima import Point
from torchstarm.sos._polynomials import Evaluator, monomial_values

# Minima below this share of the terms around them are matched one by one.
_LOW = Decimal("1e-5")
# A pin that would move the factors further than this contradicts the pins before it.
_LARGEST_MOVE = Decimal("0.1")
# A mark that is matched already is pinned only if it is this far from depending on the others.
_INDEPENDENT = Decimal("0.01")
# Blocks that miss a coefficient by more than this are no solution to refine.
_NEAR = 1e-3
_NEWTON_STEPS, _LSQR_STEPS = 16, 100


class Mark(NamedTuple):
    """A low point that the squares must match, in units of `FramedProblem.size`.

    Attributes:
        z: the polynomials of each slice there, `(n3, n)`.
        height: the value of f − γ.
        allowance: the error allowed in that.
        rounding: the part of it that is owed to the rounding of f and M.
    """

    x: np.ndarray
    z: np.ndarray
    height: Decimal
    allowance: Decimal
    rounding: Decimal


class Factors(NamedTuple):
    """Wide blocks `(count, n, columns)`, and the largest error in a coefficient in the frame."""

    blocks: np.ndarray
    residual: float


def marks_of(framed: FramedProblem, points: list[Point], gamma: Decimal) -> list[Mark]:
    """The lowest minimum, those that tie with it, and all others that the SDP cannot resolve."""
    problem, tol = framed.problem, Decimal(framed.problem.tol)
    terms = Evaluator([framed.f.terms], framed.f.dimension)
    marks: list[Mark] = []
    for point in sorted((p for p in points if p.is_bottom), key=lambda p: p.value):
        u = framed.frame.from_user(point.x)
        z = framed.span.slices @ monomial_values(framed.span.monomials, u)
        height = max(point.value - gamma, wide.ZERO)
        rounding = point.rounding + (8 * problem.epsilon) ** 2 * terms.magnitudes(point.x)[0]
        allowance = tol * max(height, tol * problem.unit) + rounding
        # Half is kept back for writing the squares down.
        mark = Mark(point.x, z, *np.array([height, allowance / 2, rounding / 2]) / framed.size)
        if not marks or mark.height <= max(_LOW * (z * z).sum(), marks[0].height + mark.allowance):
            marks.append(mark)
    return marks


def fit(
    framed: FramedProblem, blocks: np.ndarray, target: np.ndarray, marks: list[Mark]
) -> Factors | None:
    """Factors near `blocks` that match `target` to tol and the marks, or at least the lowest."""
    if not np.isfinite(blocks).all():
        return None
    tol = framed.problem.tol
    weights, directions = np.linalg.eigh(blocks)

    def columns(negligible: float) -> np.ndarray:
        """With a spare one at the end."""
        found = (directions * np.sqrt(weights * (weights > negligible))[:, None])[..., ::-1]
        return np.pad(found[..., found.any((0, 1))], ((0, 0), (0, 0), (0, 1)))

    if np.abs(_error(framed, columns(0), target)).max() > max(_NEAR, tol):
        return None
    lowest = [mark for mark in marks if mark.height <= marks[0].height + mark.allowance]
    for chosen in [marks, lowest] if len(lowest) < len(marks) else [marks]:
        few = _pinned(framed, columns(tol), target, chosen, _LOW)
        if few and few.residual <= tol / 100:
            return few
        every = _pinned(framed, columns(0), target, chosen, Decimal(tol / 10))
        if found := [each for each in (few, every) if each]:
            return min(found, key=lambda each: each.residual)
    return None


def _pinned(
    framed: FramedProblem,
    columns: np.ndarray,
    target: np.ndarray,
    marks: list[Mark],
    unresolved: Decimal,
) -> Factors | None:
    """Marks no higher than `unresolved` go first. Matching the coefficients may settle the rest."""
    pins = _Pins(framed, wide.array(columns))
    for chosen in ([mark for mark in marks if mark.height <= unresolved], marks, marks):
        for mark in chosen:
            pins.add(mark, is_deep=mark.height <= unresolved)
        pins.polish(target)
        if all(pins.miss(mark) <= mark.allowance for mark in marks):
            residual = float(np.abs(_error(framed, pins.factors.astype(float), target)).max())
            return Factors(pins.factors, residual) if residual <= framed.problem.tol else None
    return None


class _Pins:
    """Factors, with their values Bᵀz held fixed along orthonormal directions z of each block."""

    def __init__(self, framed: FramedProblem, factors: np.ndarray) -> None:
        self.factors = factors
        self._framed, self._labels = framed, framed.problem.labels
        self._directions: list[list[np.ndarray]] = [[] for _ in factors]

    def miss(self, mark: Mark) -> Decimal:
        return abs((self._values(mark) ** 2).sum() - mark.height)

    def add(self, mark: Mark, is_deep: bool) -> None:
        """At a deep mark the SDP's squares vanish, and the spare last one takes up the height."""
        miss, values = self.miss(mark), self._values(mark)
        if miss <= (mark.rounding if is_deep else mark.allowance):
            return
        if is_deep:
            values = 0 * values
            if mark.height > mark.rounding:
                values[:, -1] = [wide.norm(z) for z in mark.z]
        if length := wide.norm(values.ravel()):
            values = values * (mark.height.sqrt() / length)
        least = _INDEPENDENT if miss <= mark.allowance else wide.ROUNDING
        for z, value, label in zip(mark.z, values, self._labels, strict=True):
            rest = wide.orthogonal_part(z, self._directions[label])
            length, change = wide.norm(rest), value - z @ self.factors[label]
            if length > least * wide.norm(z) and wide.norm(change) <= _LARGEST_MOVE * length:
                self._directions[label].append(rest / length)
                self.factors[label] += np.outer(rest / length, change / length)

    def polish(self, target: np.ndarray) -> None:
        """Gauss–Newton steps on the coefficients that leave the pinned values as they are."""
        n = self.factors.shape[1]
        pinned = [np.array(rows, dtype=float).reshape(-1, n) for rows in self._directions]
        free = np.stack([np.eye(n) - rows.T @ rows for rows in pinned])
        start = self.factors.astype(float)
        moves = wide.array(_polished(self._framed, start, free, target) - start)
        for block, move, directions in zip(self.factors, moves, self._directions, strict=True):
            for direction in directions:
                move -= np.outer(direction, direction @ move)
            block += move

    def _values(self, mark: Mark) -> np.ndarray:
        return (mark.z[:, None] @ self.factors[self._labels])[:, 0]


def _polished(
    framed: FramedProblem, B: np.ndarray, free: np.ndarray, target: np.ndarray
) -> np.ndarray:
    equations = framed.equations

    def forward(move: np.ndarray) -> np.ndarray:
        return 2 * equations.coefficients(free @ move.reshape(B.shape) @ B.swapaxes(1, 2))

    def backward(y: np.ndarray) -> np.ndarray:
        return 2 * (free @ equations.moments(y) @ B).ravel()

    jacobian = LinearOperator((len(target), B.size), forward, backward, dtype=float)
    error, damping = _error(framed, B, target), 0.1
    for _ in range(_NEWTON_STEPS):
        if (before := np.linalg.norm(error)) < 1e-14:
            break
        # Levenberg–Marquardt, as the Jacobian is singular wherever f has a zero.
        move = lsqr(jacobian, -error, damping * before**0.5, 1e-6, 1e-6, iter_lim=_LSQR_STEPS)[0]
        moved = B + move.reshape(B.shape)
        after = np.linalg.norm(new_error := _error(framed, moved, target))
        if after < before:
            B, error = moved, new_error
        if after > 0.7 * before and before < framed.problem.tol / 100:
            break
        damping *= 0.5 if after < before else 10
    return B


def _error(framed: FramedProblem, B: np.ndarray, target: np.ndarray) -> np.ndarray:
    return framed.equations.coefficients(B @ B.swapaxes(1, 2)) - target
