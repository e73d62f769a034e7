"""A bound over a set from top to bottom: solve in a frame, judge, and look again where f is low."""

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np

from torchstarm._iterative.status import Status
from torchstarm.sos import _certificates
from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._framed_problem import is_mild
from torchstarm.sos._frames import Frame
from torchstarm.sos._polynomials import Polynomial, largest, varying
from torchstarm.sos._results import Certificate, LowerBound
from torchstarm.sos._sets import frames
from torchstarm.sos._sets.attempts import Attempt, largest_gamma, minus_one
from torchstarm.sos._sets.evidence import evidence, residual
from torchstarm.sos._sets.moments import Moments
from torchstarm.sos._sets.points import Member, search
from torchstarm.sos._sets.problem import SetProblem
from torchstarm.sos._sets.relaxation import relaxation_of
from torchstarm.sos._solver import Solver

# How often the moments of one solve may choose the frame of the next.
_ZOOMS = 3
# A fall by this many times f's size on the set's frame has no end.
_ABYSS = Decimal("1e14")


class SetProver:
    """One call. It keeps the best of what its frames have shown."""

    def __init__(self, problem: SetProblem, solver: Solver) -> None:
        self.problem, self.solver, self.tol = problem, solver, Decimal(problem.tol)
        self.home = frames.around_set(problem)
        self.size = largest(varying(self.home.substitute(problem.f.terms))) or wide.ONE
        self.unit = min(problem.unit, self.size)
        self._attempts: list[Attempt] = []
        self._found: list[Member] | None = None

    def bound(self) -> LowerBound:
        bounds, refutation = [], None
        for frame in self._frames():
            relaxation = relaxation_of(self.problem, self.problem.f, frame)
            attempt = relaxation and largest_gamma(relaxation, self.solver)
            if isinstance(attempt, Certificate):
                # A minimum far outside the frame looks the same, so the other frames go on.
                refutation = refutation or attempt
            elif attempt:
                self._attempts.append(attempt)
                if self._holds(attempt):
                    if attempt.gap <= self._allowance(attempt.gamma):
                        return self._report(attempt, Status.optimal)
                    bounds.append(attempt)
                    if self._is_final(attempt):
                        break
            has_dual = any(each.gap < each.relaxation.f.size / 1000 for each in bounds)
            if not (self._found or has_dual) and (empty := self._emptiness(frame)):
                return empty
            if not bounds and (fall := self._fall()):
                refutation = refutation or fall
                break
        if bounds:
            return self._best(bounds)
        if refutation:
            return self._result(-math.inf, Status.infeasible, certificate=refutation)
        return self._result(math.nan, self.solver.give_up())

    def _members(self) -> list[Member]:
        """Points of the set, lowest first. An exact and tight first answer never needs them."""
        if self._found is None:
            self._found = search(self.problem, self.home)
        return self._found

    def _allowance(self, gamma: Decimal) -> Decimal:
        return self.tol * max(abs(gamma), self.unit)

    def _frames(self) -> Iterator[Frame]:
        """Each starting frame, and then those that its moments lead to. No repeats."""
        seen: list[Frame] = []
        for frame in self._starting_frames():
            for _ in range(1 + _ZOOMS):
                if self.problem.n3 > 1 and is_mild(frame, self.problem.degree):
                    frame = Frame(0 * frame.centre)
                if self.solver.is_spent:
                    return
                if any(frames.are_alike(frame, old) for old in seen):
                    break
                seen.append(frame)
                yield frame
                last = self._attempts[-1] if self._attempts else None
                if not (last and last.moments and last.relaxation.frame is frame):
                    break
                frame = self._closer(last, last.moments)

    def _starting_frames(self) -> Iterator[Frame]:
        yield self.home
        if members := self._members():
            scale = max(abs(members[0].value), self.unit)
            low = [m.x for m in members if m.value - members[0].value <= scale]
            u = np.array(list(map(self.home.from_user, low)), dtype=float)
            middle, spread = (u.min(0) + u.max(0)) / 2, np.ptp(u, 0) / 2
            yield frames.around_points(self.problem.f, self.home, middle, spread, scale)
        yield Frame(0 * self.home.centre)

    def _closer(self, attempt: Attempt, moments: Moments) -> Frame:
        """The frame in which an answer as accurate as this one would do."""
        allowed = self._allowance(max(abs(attempt.gamma) - attempt.gap, wide.ZERO))
        share = max(allowed / attempt.gap / 100 if attempt.gap else wide.ONE, self.tol)
        frame, wanted = attempt.relaxation.frame, share * attempt.relaxation.f.size
        return frames.around_points(self.problem.f, frame, *moments.mean_and_spread(), wanted)

    def _is_final(self, bound: Attempt) -> bool:
        """Whether it is good enough, and the minimisers lie too far apart for a closer look."""
        if bound.moments is None:
            return False
        size = largest(varying(self._closer(bound, bound.moments).substitute(self.problem.f.terms)))
        return size > bound.relaxation.f.size / 100 and self._is_resolved(bound)

    def _is_resolved(self, bound: Attempt) -> bool:
        """To tol of γ, or of f's terms if γ is zero beside those."""
        size, lowest = bound.relaxation.f.size, self._members()[:1]
        least = min(map(abs, self.problem.f.terms.values()), default=wide.ONE)
        scale = max(abs(bound.gamma), min(size, max(wide.ONE, least)))
        if any(abs(member.value) <= self.tol * self.unit + member.rounding for member in lowest):
            scale = max(scale, size / 100)
        return self._gap(bound) <= 10 * self.tol * scale

    def _gap(self, bound: Attempt) -> Decimal:
        return min([bound.gap, *(abs(m.value - bound.gamma) for m in self._members()[:1])])

    def _holds(self, attempt: Attempt) -> bool:
        """An identity that is not exact must meet tol, and no point of the set may refute it."""
        identity, gamma, allowed = attempt.identity, attempt.gamma, self._allowance(attempt.gamma)
        if identity.is_exact:
            return True
        if residual(identity, self.problem.f.minus(gamma)) > self.problem.tol / 10:
            return False
        lowest = min((m.value + m.rounding for m in self._members()), default=Decimal("inf"))
        error = np.abs(identity.errors).sum() * attempt.relaxation.f.size
        return lowest >= gamma - allowed and min(error, lowest - gamma) <= allowed

    def _emptiness(self, frame: Frame) -> LowerBound | None:
        left = Polynomial({}, [], self.problem.f.dimension).minus(wide.ONE)
        if (identity := minus_one(self.problem, frame, self.solver)) is None:
            return None
        if identity.is_exact or (
            residual(identity, left) <= self.problem.tol / 1000 and not self._members()
        ):
            return self._result(math.inf, Status.unbounded, **evidence(identity, left))
        return None

    def _fall(self) -> Certificate | None:
        if not (members := self._members()):
            return None
        start = min(members, key=lambda member: np.abs(self.home.from_user(member.x)).max())
        deep = [m for m in members if m.value + m.rounding < start.value - _ABYSS * self.size]
        # The nearest, since the moments of the others may overflow.
        return _certificates.from_fall(self.problem, start.x, deep[-1].x) if deep else None

    def _best(self, bounds: list[Attempt]) -> LowerBound:
        """Of bounds that no frame resolved to tol of themselves."""
        best = max(bounds, key=lambda bound: bound.gamma)
        gap = self._gap(best)
        if self._is_resolved(best):
            return self._report(best._replace(gap=gap), Status.optimal)
        reason = (
            f"{float(best.gamma):.9g} is a lower bound, but the largest at this degree may be "
            f"{float(gap):.1e} higher. "
        ) + (
            "Raise max_iter or time_limit"
            if self.solver.ran_out
            else "The set may have no interior, or f's terms may dwarf its value"
        )
        return self._report(best._replace(moments=None), self.solver.give_up(reason))

    def _report(self, bound: Attempt, status: Status) -> LowerBound:
        slack = min(self._allowance(bound.gamma), self.tol * bound.relaxation.f.size)
        ceiling = bound.gamma + 10 * max(slack, bound.gap)
        points = bound.moments.minimisers(ceiling) if bound.moments else []
        value = wide.rounded_down(bound.gamma)
        left, spare = self.problem.f.minus(bound.gamma), bound.gamma - Decimal(value)
        return self._result(
            value,
            status,
            minimisers=self.problem.from_points(points),
            _solution=bound.solution,
            **evidence(bound.identity, left, spare),
        )

    def _result(self, value: float, status: Status, **fields: Any) -> LowerBound:
        fields.setdefault("monomials", self.problem.monomials)
        fields.setdefault("_solution", self.solver.last)
        return LowerBound(value=value, status=status, **fields)
