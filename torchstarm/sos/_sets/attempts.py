"""What the SDPs of one frame suggest: a bound, that there is none, or that the set is empty."""

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from torchstarm.sdp import SDPResult
from torchstarm.sos import _certificates
from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._frames import Frame
from torchstarm.sos._polynomials import Polynomial
from torchstarm.sos._results import Certificate
from torchstarm.sos._sets.identity import Identity, identity_near
from torchstarm.sos._sets.moments import Moments
from torchstarm.sos._sets.problem import SetProblem
from torchstarm.sos._sets.relaxation import Relaxation, relaxation_of
from torchstarm.sos._solver import Shift, Solver

# On a set with no interior the multipliers may grow for ever. Their trace then costs this share
# of tol, and they count as grown from this size.
_TOLL, _GROWN = 1e-6, 1e4
# Blocks that end too near the edge of the cone are sought again, this share of tol inside it.
_ROOM = 1e-5
# Blocks that miss the equations by more than this say nothing.
_HOPELESS = 1e-3
# A square below one of these shares of the largest may be one that no certificate has.
_UNUSED = (1e-8, 1e-4)


class Attempt(NamedTuple):
    """A γ that is still to be judged.

    Attributes:
        gap: by how much the largest γ may exceed it; infinite if no dual point shows that.
        moments: None where the equations alone fix γ.
    """

    relaxation: Relaxation
    gamma: Decimal
    gap: Decimal
    identity: Identity
    moments: Moments | None
    solution: SDPResult | None


def largest_gamma(relaxation: Relaxation, solver: Solver) -> Attempt | Certificate | None:
    if not relaxation.one.any():  # the equalities contradict each other
        return None
    found, is_fixed = _solve(relaxation, solver), _fixed_shift(relaxation) is not None
    if found.is_ray:
        y, one, modulo = found.y, relaxation.one, relaxation.equations.refutation(relaxation.one)
        return _refutation(relaxation, y - y @ one / (modulo @ one) * modulo if is_fixed else y)
    if not (math.isfinite(found.t) and np.isfinite(found.y).all()):
        return None
    solution = solver.last
    has_grown = np.abs(found.blocks).max(initial=0) > _GROWN
    if has_grown and solution and not (solution.converged or solver.is_spent):
        tamed = _solve(relaxation, solver, toll=_TOLL * relaxation.problem.tol)
        if solver.last and solver.last.converged:
            found, solution = tamed, solver.last
    identity = identity_near(relaxation, found.blocks, found.t)
    if identity is None or identity.residual > _HOPELESS:
        return None
    if not identity.is_exact:
        identity = _exact_instead(identity, found, solver) or identity
    found, size = found._replace(t=identity.t), relaxation.f.size
    gamma = relaxation.base + Decimal(found.t) * size
    if is_fixed:
        return Attempt(relaxation, gamma, wide.ZERO, identity, None, solution)
    gap = Decimal(_gap(relaxation, found)) * size
    return Attempt(relaxation, gamma, gap, identity, Moments(relaxation, found.y), solution)


def minus_one(problem: SetProblem, frame: Frame, solver: Solver) -> Identity | None:
    """−1 = σ₀ + Σ σᵢ·gᵢ + Σ λⱼ·hⱼ, by the equalities alone if they suffice."""
    nothing = Polynomial({}, [], problem.f.dimension)
    if not (linear := Relaxation(problem, nothing, frame, {})).one.any():
        return identity_near(linear, np.zeros(0), 1.0)
    relaxation = relaxation_of(problem, nothing, frame)
    if relaxation is None or solver.is_spent:
        return None
    found = solver.least_trace(relaxation.equations, -relaxation.one)
    return None if found.is_ray else identity_near(relaxation, found.blocks, 1.0)


def _solve(relaxation: Relaxation, solver: Solver, room: float = 0.0, toll: float = 0.0) -> Shift:
    """For blocks whose eigenvalues are at least `room`, and whose trace costs `toll`."""
    equations, t = relaxation.equations, _fixed_shift(relaxation)
    target = relaxation.target - (t or 0) * relaxation.one
    if np.abs(equations.mismatch(target)).max(initial=0) > 1e-12 + relaxation.blur:
        return Shift(math.nan, equations.identity(), equations.refutation(target), is_ray=True)
    target = target - room * equations.coefficients(equations.identity())
    if t is None:
        cost = relaxation.idle() + toll * equations.identity()
        found = solver.largest_shift(equations, target, relaxation.one, cost)
    else:
        found = solver.least_trace(equations, target)._replace(t=t)
    return found._replace(blocks=found.blocks + room * equations.identity())


def _fixed_shift(relaxation: Relaxation) -> float | None:
    """If no blocks change the constant alone, the equations leave one candidate."""
    missing = relaxation.equations.mismatch(relaxation.one)
    if np.linalg.norm(missing) <= relaxation.problem.tol**0.5 * np.linalg.norm(relaxation.one):
        return None
    return float(missing @ relaxation.equations.mismatch(relaxation.target) / (missing @ missing))


def _exact_instead(inexact: Identity, found: Shift, solver: Solver) -> Identity | None:
    """Solve again away from the edge of the cone, or without the squares that went unused."""
    relaxation, tol = inexact.relaxation, inexact.relaxation.problem.tol
    is_rough = inexact.residual > tol / 10

    def others() -> Iterator[tuple[Relaxation, float]]:
        if is_rough or (solver.last and solver.last.converged):
            yield relaxation, max(_ROOM * tol, 10 * inexact.residual)
        diagonal = found.blocks[relaxation.equations.identity() > 0]
        for count in sorted({int((diagonal < share * diagonal.max()).sum()) for share in _UNUSED}):
            if count:
                yield relaxation.without(diagonal.argsort()[:count]), 0.0

    for other, room in others():
        if solver.is_spent:
            break
        if not (again := _solve(other, solver, room)).is_ray:
            identity = identity_near(other, again.blocks, again.t)
            if identity and identity.is_exact and (found.t - again.t < tol / 10 or is_rough):
                return identity
    return None


def _gap(relaxation: Relaxation, found: Shift) -> float:
    """L(f) − t, and what the negative part of L's moments may be worth."""
    equations, gap = relaxation.equations, abs(found.y @ relaxation.target - found.t)
    blocks = equations.split(found.blocks)
    for moments, block in zip(equations.split(equations.moments(found.y)), blocks, strict=True):
        values, axes = np.linalg.eigh(moments)
        if values[0] < -relaxation.problem.tol * max(1, values[-1]):
            return math.inf
        gap += np.abs(values.clip(max=0) * (axes * (block @ axes)).sum(0)).sum()
    return float(gap)


def _refutation(relaxation: Relaxation, y: np.ndarray) -> Certificate | None:
    """L(f) = −1 and L(1) = 0, with moments ⪰ −tol beside 1 and beside each inequality."""
    problem, target = relaxation.problem, relaxation.target
    if not (np.isfinite(y).all() and y @ target < -1e-13 * (np.abs(y) @ np.abs(target))):
        return None
    values = relaxation.reduction.T @ (y / -(y @ target))
    values[0] = 0
    if (extended := relaxation.trimming.extended(values, problem.tol)) is None:
        return None
    in_frame = dict(zip(problem.places, wide.array(extended), strict=True))
    return _certificates.from_frame(problem, problem.f, relaxation.frame, in_frame)
