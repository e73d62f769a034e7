"""An infeasible primal–dual path-following method.

The direction is that of Helmberg, Rendl, Vanderbei and Wolkowicz, SIAM J. Optimization 6 (1996),
with the corrector of Mehrotra, SIAM J. Optimization 2 (1992).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import dot, or_one
from torchstarm._iterative.loop import Run, State, Verdict, in_shares, iterate
from torchstarm._iterative.patience import Patience
from torchstarm._iterative.progress import Approach
from torchstarm._iterative.status import MAX_ITER, OPTIMAL, STALLED
from torchstarm.kernels import precision
from torchstarm.kernels.compiled.programs import Batch, Rules
from torchstarm.sdp._cones.product import Scalings
from torchstarm.sdp._methods import rays, start
from torchstarm.sdp._methods.candidates import keep_better, keep_proved, offer, rough_error
from torchstarm.sdp._methods.solver import OVERHEAD, Solver, cubes
from torchstarm.sdp._program import newton
from torchstarm.sdp._program.certificate import ZERO_VALUE, Residuals, inner, residuals_at
from torchstarm.sdp._program.normal import Factor
from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Answer, Point, Program

# Steps go this share of the way to the cone's boundary: more when they are long, so well centred.
_SHORTEST_SHARE, _LONGEST_SHARE = 0.9, 0.99
# Progress is judged at every so many checks. An item may go this many judgements without any.
_JUDGED_EVERY, _PATIENCE = 4, 3
# The iterations that most problems take, and the most that are compiled: those have no patience.
_USUAL_ITERATIONS, _COMPILED_ITERATIONS = 10, 40
# The Schur complement is formed in single precision until the error or a pivot falls below these.
_SINGLE_ERROR, _SINGLE_PIVOT = 1e-3, 1e-3
# Below the first pivot one solve leaves the constraints visibly unmet, and a step is refined once.
# Below the second the factor has no digits left in some directions, and it is refined this often.
_REFINED_PIVOT, _SINGULAR_PIVOT, _REFINEMENTS = 1e-7, 1e-11, 8
# A dual residual of this many epsilons is rounding, and not worth two products.
_NOISE = 256
# A step that leaves the cone is cut to this share, at most this often.
_RETREAT, _RETREATS = 0.8, 4
# Polishing is tried on an error below the first, and works best from the second.
_NEAR, _POLISHED_FROM = 1e-3, 1e-6
# The cost of an iteration, per n³ of a block.
_BLOCK_COST = 45


class _State(State):
    per_item = (
        *(*State.per_item, "program", "point", "schur", "patience"),
        *("scalings", "primal", "dual", "complementarity", "before"),
    )
    scalings: Scalings
    primal: Tensor
    dual: Tensor
    complementarity: Tensor
    schur: Factor = None  # type: ignore[assignment]
    before: Point | None = None
    checks, refinements, is_dual_feasible = 0, 0, False

    def __init__(self, program: Program, best: Answer, point: Point, is_single: bool) -> None:
        self.program, self.best, self.point, self.is_single = program, best, point, is_single
        self.patience = Patience(best.error)


class _Survey(NamedTuple):
    """The residuals and rough errors of the iterates, and what the host must know of them."""

    residuals: Residuals
    error: Tensor
    least_error: float
    is_dual_feasible: bool
    has_ray: bool
    has_failed: bool


class InteriorPoint(Solver[_State]):
    max_iter, first_check = 150, 0
    uses, remedy = ("polish",), "Use method='admm', or a smaller batch."

    @staticmethod
    def estimate(program: Program) -> tuple[float, float]:
        (items, size), m = program.c.shape, program.b.shape[1]
        costs = [part.schur_cost() for part in program.A.parts]
        operations, entries = map(sum, zip(*costs, strict=True))
        cost = items * (operations + m**3 / 3 + _BLOCK_COST * cubes(program)) + 5 * OVERHEAD
        return cost, 8 * items * (entries + 6 * m**2 + 40 * size)

    def solve(
        self, program: Program, run: Run[Answer], progress: Approach, limit: int | None
    ) -> Run[Answer]:
        def solve_share(share: slice) -> Run[Answer]:
            part, found = program.select(share), run.select(share)
            is_settled = torch.zeros_like(found.best.retry)
            if batch := part.A.compiled(part.c, _USUAL_ITERATIONS):
                part.start, has_arrived = self._head_start(batch, part, found)
                if self.options.polish:  # a polished point that passes spares the other its check
                    found = self._polished(part, found, has_arrived)
                    is_settled = has_arrived & (found.codes == OPTIMAL)
            found = iterate(self, part, found, self.options, progress, limit)
            return self._polished(part, found, ~is_settled) if self.options.polish else found

        return in_shares(solve_share, len(program.c), program.c.numel(), program.c.device)

    def init(self, problem: Program, run: Run[Answer]) -> _State:
        if problem.start or self.is_warm:
            point = problem.start or start.warm(problem, run.best.point)
            return _State(problem, run.best, point, False)
        # X is then a multiple of S, and the Schur complement of the Gram matrix.
        point, ratio = start.cold(problem)
        state = _State(problem, run.best, point, problem.A.fits_single())
        state.schur = problem.normal.factor.times(ratio)
        return state

    def check(self, state: _State, spent: Tensor) -> Verdict:
        survey = _survey_inside_the_cone(state)
        program, point, tol = state.program, state.point, self.options.tol
        residuals, error, aim = survey.residuals, survey.error, self._aim(point.x.dtype)
        state.primal, state.dual = residuals.primal, residuals.dual
        state.complementarity = inner(point.x, point.s)[:, None]
        state.is_single &= survey.least_error > _SINGLE_ERROR
        state.is_dual_feasible = survey.is_dual_feasible
        state.before, state.checks = None, state.checks + 1

        done = state.scalings.failed
        if survey.has_failed:
            error = error.masked_fill(done, math.inf)
        if state.checks % _JUDGED_EVERY == 0:
            # The gap is relative, and stands still while both values fall; these three do not.
            merit = (residuals.norms + aim).prod(0) * state.complementarity[:, 0]
            done = done | (state.patience.idle_checks(merit) >= _PATIENCE)
        if survey.least_error > tol:
            best = keep_better(state.best, point, error)
        else:
            best, is_final = keep_proved(program, state.best, point, residuals, error, tol)
            done = done | (is_final & (error <= aim))
        if survey.has_ray:
            best = rays.offer_drift(program, best, point.x, point.y, tol)
            best = rays.offer_ray(program, best, point, tol)
            done = done | best.is_ray
        state.best = best
        return Verdict(error, best.proof, done)

    def prepare(self, state: _State) -> None:
        program = state.program
        if state.schur is None:
            matrix = program.A.schur(state.scalings, state.is_single)
            state.schur = Factor(matrix, program.normal.kept, single=state.is_single)
        pivot = state.schur.smallest_pivot()
        state.is_single &= pivot > _SINGLE_PIVOT
        state.refinements = _REFINEMENTS if pivot < _SINGULAR_PIVOT else int(pivot < _REFINED_PIVOT)

    def step(self, state: _State, allowed: int) -> _State:
        A, b, point, scalings = state.program.A, state.program.b, state.point, state.scalings
        primal, dual, complementarity = state.primal, state.dual, state.complementarity
        opposite = -point.x

        def correction(excess: Tensor) -> Point:
            """The dy that takes this `excess` off A·dX, with dS = Aᵀdy and dX = −X·dS·S⁻¹."""
            dy = state.schur.solve(excess)
            ds = A.adjoint(dy)
            return Point(scalings.times_inverse(opposite, ds), dy, ds)

        # The predictor's dX is −X, which leaves an excess of −b, and what dS adds to that.
        if state.is_dual_feasible:
            plain, excess = opposite, -b
        else:
            pull = scalings.times_inverse(point.x, dual)
            plain, excess = opposite + pull, A.apply(pull) - b
        dx, dy, ds = correction(excess)
        dx, ds = dx + plain, ds - dual
        lengths = torch.div(-1, scalings.lowest_rates(dx, ds).clamp_max(-1))
        (x_length, s_length), shortest = lengths.split(1, 1), lengths.amin(1, keepdim=True)
        ahead = inner(point.x.addcmul(x_length, dx), point.s.addcmul(s_length, ds))
        reduction = (ahead[:, None] / complementarity).clamp(0, 1)
        target = reduction ** (3 * shortest**2).clamp_min(1) * complementarity

        dx = dx - scalings.times_inverse(dx, ds)
        dx.addcmul_(target, scalings.inverse(), value=1 / A.cone.order)
        move = Point(*map(torch.add, (dx, dy, ds), correction(A.apply(dx) - primal)))
        if state.refinements:
            move = _refined(move, A, primal, correction, state.refinements)
        # A rate of −1 reaches the boundary in a whole step. No step is longer than a whole one.
        safe_rate = torch.rsub(shortest, -_SHORTEST_SHARE, alpha=_LONGEST_SHARE - _SHORTEST_SHARE)
        lengths = safe_rate / scalings.lowest_rates(move.x, move.s).clamp_max(safe_rate)
        x_length, s_length = lengths.split(1, 1)
        state.point = Point(*map(torch.addcmul, point, (x_length, s_length, s_length), move))
        state.before, state.schur = point, None  # type: ignore[assignment]
        return state

    def _aim(self, dtype: torch.dtype) -> float:
        attainable = max(_POLISHED_FROM, precision.epsilon(dtype) ** 0.6)
        return min(self.options.tol, attainable) if self.options.polish else self.options.tol

    def _head_start(self, batch: Batch, program: Program, run: Run[Answer]) -> tuple[Point, Tensor]:
        """Take compiled steps until an item looks solved or unusual, and record them in `run`.

        Returns the point to go on from, and where it looks solved. Nothing is proved here.
        """
        point = start.warm(program, run.best.point) if self.is_warm else start.cold(program)[0]
        shares, pivots = (_SHORTEST_SHARE, _LONGEST_SHARE), (_REFINED_PIVOT, _SINGULAR_PIVOT)
        rules = Rules(self._aim(point.x.dtype), ZERO_VALUE, rays.PROMISING, *shares, *pivots)
        before = int(run.iterations.max())
        total = min(self.options.max_iter or math.inf, before + _COMPILED_ITERATIONS)
        limits = (total - run.iterations) * ((run.codes == STALLED) | (run.codes == MAX_ITER))
        data = (program.normal.kept, program.b, program.c)
        path = batch.follow_path(*data, point, limits, rules, self.options.is_late)

        is_better = (run.best.proof == STALLED) & (path.error < run.best.error)
        run.best = run.best.improved(is_better, Point(*path.best), path.error, run.best.proof)
        run.iterations = run.iterations + path.steps
        run.checks += enumerate(path.history, before)
        return Point(*path.last), is_better & (path.error <= rules.aim)

    def _polished(self, program: Program, run: Run[Answer], among: Tensor) -> Run[Answer]:
        """Prefer the polished point wherever it meets the tolerance, even if it is no better."""
        is_near = among & (run.best.error < _NEAR) & ~run.best.is_ray
        if not is_near.any():
            return run
        near = slice(None) if is_near.all() else is_near.nonzero()[:, 0]
        part, old = program.select(near), run.select(near)
        new = offer(part, old.best, newton.polished(part, old.best.point), self.options.tol)
        best = old.best.improved(new.is_final, new.best.point, new.error, new.best.proof)
        run.put(near, Run(best, old.codes.masked_fill(new.is_final, OPTIMAL), old.iterations))
        return run


def _survey_inside_the_cone(state: _State) -> _Survey:
    """Rounding, or an estimated step length, can have pushed the point outside: then step back."""
    survey = _survey(state)
    for _ in range(_RETREATS):
        if state.before is None or not survey.has_failed:
            break
        pairs, failed = zip(state.before, state.point, strict=True), state.scalings.failed[:, None]
        state.point = Point(*(old.lerp(new, _RETREAT).where(failed, new) for old, new in pairs))
        survey = _survey(state)
    return survey


def _survey(state: _State) -> _Survey:
    """Factorise the point and measure it, with a single wait for the device."""
    state.scalings = Scalings(state.program.cone, state.point.x, state.point.s)
    residuals = residuals_at(state.program, state.point)
    error, noise = rough_error(residuals), _NOISE * precision.epsilon(state.point.x.dtype)
    rows = error, residuals.norms[1], state.scalings.failed, *rays.signs_of_a_ray(residuals)
    errors, duals, failed, *signs = torch.stack(rows).tolist()
    is_dual_feasible = all(dual < noise for dual in duals)
    has_ray = any(map(rays.looks_like_a_ray, *signs))
    return _Survey(residuals, error, min(errors), is_dual_feasible, has_ray, any(failed))


def _refined(
    move: Point, A: Operator, target: Tensor, correction: Callable[[Tensor], Point], times: int
) -> Point:
    """Bring A·dX closer to the `target`, by generalised conjugate residuals.

    The factor of a nearly singular Schur complement is wrong in a few directions, which this finds
    and plain refinement does not. Eisenstat, Elman and Schultz, SIAM J. Numer. Anal. 20 (1983).
    """
    state = [*move, A.apply(move.x) - target]
    earlier: list[list[Tensor]] = []
    for _ in range(times):
        change = correction(state[-1])
        new = [*change, A.apply(change.x)]
        for old in earlier:
            new = _without(new, old)
        state = _without(state, new)
        earlier.append(new)
    return Point(*state[:3])


def _without(parts: list[Tensor], others: list[Tensor]) -> list[Tensor]:
    """Subtract the multiple of `others` that leaves the last parts orthogonal."""
    share = dot(parts[-1], others[-1]) / or_one(dot(others[-1], others[-1]))
    return [part - share[:, None] * other for part, other in zip(parts, others, strict=True)]
