"""Both questions from top to bottom: find where f is low, solve in a frame, check, map back."""

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import sympy
from torch import Tensor

from torchstarm._iterative.status import Status
from torchstarm.sos import _certificates, _factors, _squares
from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._framed_problem import FramedProblem, framings
from torchstarm.sos._minima import Minima, Point
from torchstarm.sos._polynomials import largest, of_degree, times
from torchstarm.sos._problem import Problem
from torchstarm.sos._results import Certificate
from torchstarm.sos._solver import Shift, Solver

_MOST_MINIMA, _ROUNDS = 40, 3


class Verdict(NamedTuple):
    status: Status
    gram: Tensor | None = None
    squares: list[sympy.Expr] | None = None
    residual: float | None = None
    certificate: Certificate | None = None


class Bound(NamedTuple):
    value: float
    verdict: Verdict


class Prover:
    """One call. A method that returns None could show neither answer."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver, self.tol = problem, solver, Decimal(problem.tol)
        self.minima = Minima(problem.f, min(len(problem.basis) + 8, _MOST_MINIMA))

    def decide(self) -> Verdict:
        for point in self.minima.search():
            if point.ceiling < 0 and (no := _no(_certificates.from_point(self.problem, point.x))):
                return no
        f = self.problem.f
        leading = largest(of_degree(f.terms, f.degree))  # which no shift changes
        if -self.minima.lowest.value > self.tol * max(wide.ONE, leading, self.minima.size):
            return self._undecided(
                "f falls below zero by less than the rounding of its Floats can explain. Give it "
                "Rational coefficients, or do not expand it"
            )
        verdict = self._test_above_valley() or self._test(wide.ZERO)
        if verdict is None and self.minima.lowest.ceiling < 0:
            verdict = _no(_certificates.from_point(self.problem, self.minima.lowest.x))
        return verdict or self._undecided()

    def bound(self) -> Bound:
        """No bound exceeds a value of f, so the lowest value is the answer if it is a bound."""
        for _ in self.minima.search():
            if self.minima.falls_away:
                ends = self.minima.frame.centre, self.minima.lowest.x
                if no := _no(_certificates.from_fall(self.problem, *ends)):
                    return Bound(-math.inf, no)
        for _ in range(_ROUNDS):
            lowest, gamma = self.minima.lowest, self._least_value()
            verdict = None if gamma is None else self._test(gamma)
            if gamma is not None and verdict and verdict.status == Status.optimal:
                return Bound(wide.rounded_down(gamma, lowest.rounding), verdict)
            bound = None if self._is_outdone(lowest) else self._largest_gamma(gamma)
            if not self._is_outdone(lowest):
                break
        # An ordinary sum of squares that was only out of reach must not pass for having no bound.
        is_open = self.problem.n3 == 1 and gamma is not None and verdict is None
        if bound is None or (is_open and bound.value == -math.inf):
            return Bound(math.nan, self._undecided())
        return bound

    def minimisers(self, value: float) -> list[np.ndarray]:
        """The minima at which f attains this bound, unless they form a curve or a surface."""
        problem, lowest = self.problem, self.minima.lowest
        allowed = self.tol * max(abs(lowest.value), problem.unit) + lowest.rounding
        if not (math.isfinite(value) and lowest.value - Decimal(value) <= allowed):
            return []
        bottoms = [point for point in self.minima.points if point.is_bottom]
        tied = [p.x for p in bottoms if p.value - p.rounding - p.slack <= lowest.ceiling]
        return tied if all(map(self.minima.is_isolated, tied)) else []

    def _is_outdone(self, point: Point) -> bool:
        """Whether an SDP has since led to a lower point."""
        return self.minima.lowest.ceiling < point.value - point.rounding

    def _least_value(self) -> Decimal | None:
        """The lowest value found, less what may be left of the descent to it, if that is little."""
        lowest = self.minima.lowest
        allowed = self.tol * max(abs(lowest.value), self.problem.unit) / 10
        if lowest.is_bottom and lowest.slack <= allowed + lowest.rounding:
            return lowest.value - 2 * min(lowest.slack, allowed)
        return lowest.value - 2 * self.tol * allowed if lowest.slack <= self.tol * allowed else None

    def _test_above_valley(self) -> Verdict | None:
        """Squares that vanish along a level valley, and a constant, match f all along it."""
        problem, lowest = self.problem, self.minima.lowest
        has_constant = problem.n3 == 1 and problem.f.constant in problem.basis
        if not (has_constant and self.minima.is_level and lowest.value > lowest.rounding):
            return None
        verdict = self._test(lowest.value)
        if verdict is None or verdict.gram is None or verdict.squares is None:
            return None
        constant = np.diag([float(lowest.value) * (not any(e)) for e in problem.basis])
        return verdict._replace(
            gram=verdict.gram + problem.from_slices(constant[None]),
            squares=[*verdict.squares, sympy.Float(float(lowest.value.sqrt()))],
        )

    def _test(self, gamma: Decimal) -> Verdict | None:
        """Whether f − γ is M-SOS."""
        for framed in self._framings(gamma, free_constant=False):
            if verdict := self._test_in(framed, gamma, 0.0):
                return verdict
            if not self._stays_above(gamma):
                break
        return None

    def _test_in(
        self, framed: FramedProblem, gamma: Decimal, shift: float, modulo: np.ndarray | None = None
    ) -> Verdict | None:
        """`shift` is γ less that of `framed`. `modulo` has zero moments, and makes L(1) = 0."""
        equations, target = framed.equations, _lowered(framed.target, shift)

        def refute(y: np.ndarray) -> Verdict | None:
            y = y if modulo is None else y - y[0] / modulo[0] * modulo
            return _no(_certificates.from_dual(framed, y))

        if self._has_no_gram(framed, target) and (no := refute(equations.refutation(target))):
            return no
        identity = equations.identity()
        found = self.solver.largest_shift(equations, target, equations.coefficients(identity))
        y = equations.with_psd_moments(found.y)
        if found.t < -self.problem.tol / 10 and (no := refute(y)):
            return no
        if found.t < 100 * self.problem.tol:  # or else f is far from zero everywhere
            self._descend_from_moments(framed, found)
        return self._yes(framed, found.blocks + found.t * identity, gamma, shift)

    def _largest_gamma(self, guess: Decimal | None) -> Bound | None:
        base = self.minima.at_centre if guess is None else guess
        for framed in self._framings(base, free_constant=True):
            equations, target = framed.equations, framed.target
            one = np.eye(1, len(target))[0]
            missing = equations.mismatch(one)
            if np.linalg.norm(missing) > self.problem.tol**0.5:
                # No Gram tensor changes the constant alone, so the equations leave one candidate.
                shift = float(missing @ equations.mismatch(target) / (missing @ missing))
                gamma = base + Decimal(shift) * framed.size
                verdict = self._test_in(framed, gamma, shift, modulo=equations.refutation(one))
            elif self._has_no_gram(framed, target) and (
                verdict := _no(_certificates.from_dual(framed, equations.refutation(target)))
            ):
                pass
            elif (found := self.solver.largest_shift(equations, target, one)).is_ray:
                verdict = _no(_certificates.from_dual(framed, found.y))
            elif math.isfinite(found.t):
                self._descend_from_moments(framed, found)
                gamma = base + Decimal(found.t) * framed.size
                is_largest = self._is_largest(framed, found) and self._is_resolved(framed, gamma)
                verdict = self._yes(framed, found.blocks, gamma, found.t) if is_largest else None
            else:
                verdict = None
            if verdict:
                is_finite = verdict.status == Status.optimal
                return Bound(
                    wide.rounded_down(gamma, wide.ZERO) if is_finite else -math.inf, verdict
                )
        return None

    def _framings(self, gamma: Decimal, free_constant: bool) -> Iterator[FramedProblem]:
        lowest = self.minima.lowest
        centres = [self.minima.frame.centre, *([lowest.x] if lowest.is_bottom else [])]
        is_measured = gamma and abs(gamma - lowest.value) <= 4 * lowest.slack + lowest.rounding
        f = self.problem.f.minus(gamma, lowest.rounding if is_measured else wide.ZERO)
        for framed in framings(self.problem, f, centres, free_constant):
            if self.solver.is_spent:
                return
            yield framed

    def _yes(
        self, framed: FramedProblem, blocks: np.ndarray, gamma: Decimal, shift: float
    ) -> Verdict | None:
        if not self._stays_above(gamma):
            return None
        marks = _factors.marks_of(framed, self.minima.points, gamma)
        factors = _factors.fit(framed, blocks, _lowered(framed.exact, shift), marks)
        f = self.problem.f.minus(gamma)
        squares = factors and _squares.in_user_variables(framed, f, factors, marks)
        return Verdict(Status.optimal, *squares) if squares else None

    def _stays_above(self, gamma: Decimal) -> bool:
        """Whether no point that is known, or that a descent was heading for, has f < γ."""
        lowest, size = self.minima.lowest, self.minima.size
        margin = self.tol * max(abs(gamma), self.problem.unit)
        low = [point for point in self.minima.points if point.value - gamma < size / 1000]
        return (
            lowest.ceiling - lowest.slack >= gamma - margin
            and all(point.ceiling >= gamma for point in low)
            and all(point.ceiling - point.slack >= gamma - self.tol * size for point in low)
        )

    def _has_no_gram(self, framed: FramedProblem, target: np.ndarray) -> bool:
        """Whether the equations have no solution, PSD or not."""
        allowed = 0 if framed.equations.are_disjoint else self.problem.tol
        return bool(np.abs(framed.equations.mismatch(target)).max(initial=0) > allowed)

    def _is_largest(self, framed: FramedProblem, found: Shift) -> bool:
        """Whether y, a functional with L(1) = 1 and PSD moments, shows that γ ≤ L(f) ≈ t."""
        moments = np.linalg.eigvalsh(framed.equations.moments(found.y))
        gap = abs(found.y @ framed.target - found.t) / max(1, abs(found.t))
        return bool(max(gap, -moments.min() / max(1, moments.max())) <= 10 * self.problem.tol)

    def _is_resolved(self, framed: FramedProblem, gamma: Decimal) -> bool:
        """Whether γ is visibly below the lowest value, or else as good as equal to it."""
        gap = self.minima.lowest.value - gamma
        return not 10 * self.tol * max(abs(gamma), self.problem.unit) < gap < self.tol * framed.size

    def _descend_from_moments(self, framed: FramedProblem, found: Shift) -> None:
        """The dual solution is a measure on the minima: try its mean, and its widest axis."""
        if not (np.isfinite(found.y).all() and found.y[0] > 1e-12):
            return
        moment = dict(zip(framed.equations.products.exponents, found.y / found.y[0], strict=True))
        axes = list(map(tuple, np.eye(framed.f.dimension, dtype=int).tolist()))
        mean = np.array([moment.get(p, 0.0) for p in axes])
        second = np.array([[moment.get(times(p, q), 0.0) for p in axes] for q in axes])
        variances, directions = np.linalg.eigh(second - np.outer(mean, mean))
        spread = abs(variances[-1]) ** 0.5 * directions[:, -1]
        for u in (mean, mean - spread, mean + spread):
            self.minima.descend_from(framed.frame.to_user(wide.array(u)))

    def _undecided(self, reason: str | None = None) -> Verdict:
        return Verdict(self.solver.give_up(reason))


def _no(certificate: Certificate | None) -> Verdict | None:
    return Verdict(Status.infeasible, certificate=certificate) if certificate else None


def _lowered(coefficients: np.ndarray, shift: float) -> np.ndarray:
    return coefficients - shift * np.eye(1, len(coefficients))[0]
