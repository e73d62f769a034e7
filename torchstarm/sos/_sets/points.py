"""Points of the set where f is low: local descents in float64, judged in wide arithmetic."""

import warnings
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._frames import Frame
from torchstarm.sos._minima import Minima
from torchstarm.sos._polynomials import Evaluator, gradient, largest, varying
from torchstarm.sos._sets.problem import SetProblem
from torchstarm.sos._sets.relaxation import Levelled

# A point is in the set if Newton's method puts each constraint within this distance.
_NEAR, _NEWTON_STEPS = Decimal("1e-24"), 120
# A descent that runs away is pulled back to the first distance. Beyond the second, even wide
# arithmetic might take a point for one of the set.
_RUNAWAY, _HORIZON = 1e6, Decimal("1e30")
# The search starts so many descents in a frame of each size, relative to the set's.
_STARTS = {1: 16, 30: 6, 10**4: 4, 10**8: 4, 10**16: 2}


class Member(NamedTuple):
    """A point of the set, f there, and how far the rounding of f's Floats may have moved that."""

    x: np.ndarray
    value: Decimal
    rounding: Decimal


class Landscape:
    """f and the constraints in one frame."""

    def __init__(self, problem: SetProblem, frame: Frame) -> None:
        f, region, count = problem.f, problem.region, problem.f.dimension
        self.frame, self._f = frame, Evaluator([f.terms, *f.errors], count)
        terms = varying(frame.substitute(f.terms))
        size = largest(terms)
        constraints = [Levelled.of(p, frame) for p in region.constraints]
        levelled = [{e: c / size for e, c in terms.items()}, *(p.terms for p in constraints)]
        self._jets = Evaluator([q for p in levelled for q in (p, *gradient(p, count))], count)
        self._rounding = Evaluator([p.rounding for p in constraints], count)
        self._is_equality = np.arange(len(constraints)) >= len(region.nonnegative)

    def descend(self, u: np.ndarray) -> Member | None:
        """By sequential quadratic programming, from a float64 start that need not be in the set."""
        at = lru_cache(1)(lambda point: self._at(np.array(point)))

        def part(rows: np.ndarray | int, kind: str = "") -> dict:
            value, slope = (
                (lambda v: at(tuple(v))[rows, 0]),
                (lambda v: at(tuple(v))[rows, 1:].copy()),
            )
            return {"fun": value, "jac": slope} | ({"type": kind} if kind else {})

        kinds = {"eq": self._is_equality, "ineq": ~self._is_equality}
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            kinds["eq"] = kinds["eq"] & self._independent(u)
            constraints = [
                part(1 + np.flatnonzero(m), kind) for kind, m in kinds.items() if m.any()
            ]
            options = {"ftol": 1e-30, "maxiter": 60}
            end = scipy.optimize.minimize(
                x0=u, method="SLSQP", constraints=constraints, options=options, **part(0)
            ).x
        if not np.isfinite(end).all():
            return None
        return self.nearest(wide.array(end / max(1, np.abs(end).max() / _RUNAWAY)))

    def nearest(self, u: np.ndarray) -> Member | None:
        """A point of the set near a wide one, by Gauss–Newton steps on what it violates."""
        shortest, misses = Decimal("inf"), 0
        for _ in range(_NEWTON_STEPS):
            jets = self._at(u)[1:]
            values, slopes = jets[:, 0], np.abs(jets[:, 1:]).max(1)
            violations = np.where(self._is_equality, np.abs(values), -values)
            is_open = (violations > _NEAR * slopes) & (slopes > 0)
            if not is_open.any() or misses > 4:
                break
            distance = (violations[is_open] / slopes[is_open]).max()
            shortest, misses = min(shortest, distance), misses + (distance > shortest * 99 / 100)
            active = self._is_equality | (values <= distance * slopes / 1000)
            rows = jets[active & (slopes > 0)] / slopes[active & (slopes > 0), None]
            sides = (rows[:, 0] / distance).astype(float)
            u = u - distance * wide.array(
                np.linalg.lstsq(rows[:, 1:].astype(float), sides, 1e-15)[0]
            )
        else:
            return None
        is_outside = (violations > _NEAR * slopes + self._rounding(np.abs(u))).any()
        if is_outside or np.abs(u).max() > _HORIZON:
            return None
        value, *errors = self._f(x := self.frame.to_user(u))
        return Member(x, value, sum(map(abs, errors)))

    def _at(self, u: np.ndarray) -> np.ndarray:
        """The value and the gradient of f, and of each constraint."""
        return self._jets(u).reshape(-1, len(u) + 1)

    def _independent(self, u: np.ndarray) -> np.ndarray:
        """A mask without the equalities that follow from others there, which SLSQP cannot bear."""
        slopes = np.nan_to_num(self._at(u)[1:, 1:]) * self._is_equality[:, None]
        R, order = scipy.linalg.qr(slopes.T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(R.diagonal()) > 1e-7 * abs(R[0, 0]))
        return np.isin(np.arange(len(slopes)), order[:rank])


def search(problem: SetProblem, frame: Frame) -> list[Member]:
    """From starts at many distances, and from where f is low with no constraints. Lowest first."""
    random, count, found = np.random.default_rng(0), problem.f.dimension, []
    home = Landscape(problem, frame)
    for size, starts in _STARTS.items():
        landscape = Landscape(problem, Frame(frame.centre, size * frame.radii))
        for u in random.normal(size=(starts, count)):
            end = landscape.descend(u)
            found.append(home.nearest(frame.from_user(end.x) if end else size * wide.array(u)))
    minima = Minima(problem.f, wanted=8)
    found += [home.nearest(frame.from_user(point.x)) for point in minima.search()]
    return sorted(filter(None, found), key=lambda member: member.value + member.rounding)
