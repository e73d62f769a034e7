"""Presolve, iterate, undo and certify, and again where the answer shows a better way."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.loop import Run
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Approach
from torchstarm._iterative.status import INFEASIBLE, MAX_ITER, OPTIMAL, STALLED, UNBOUNDED
from torchstarm.kernels import precision
from torchstarm.sdp._methods.plan import run_methods
from torchstarm.sdp._presolve import presolve
from torchstarm.sdp._program.certificate import errors_at, residuals_at
from torchstarm.sdp._program.program import Answer, Point, Program

_ATTEMPTS = 6
_EXACT_DUAL = 1e-10
# Polishing is the default for a tol of at most this, if the dense constraints are no larger.
_POLISHED_TOL, _POLISHED_ENTRIES = 1e-7, 2**25


class Found(NamedTuple):
    """A certified run, its errors `(items, 3)`, the methods that ran, and the symmetry used."""

    run: Run[Answer]
    errors: Tensor
    methods: list[str]
    note: str = ""


def as_given(program: Program, options: Options, wants_accuracy: bool, progress: Approach) -> Found:
    aims = aims_for(program, options, wants_accuracy)
    return Found(*_attempt(program, aims, aims.tol, [], progress))


def _attempt(
    program: Program, options: Options, tol: float, tried: list[Answer], progress: Approach
) -> tuple[Run[Answer], Tensor, list[str]]:
    """Solve, and solve again those items whose answer shows a better way.

    Returns the run, its errors `(items, 3)` and the methods. `options.tol` is what methods aim for.
    """
    if not len(program.c):
        nothing = Answer.untested(Point(program.c, program.b, program.c))
        return Run.starting_at(nothing), program.c.new_zeros(0, 3), []
    reduced, start = presolve(program, tried), options.warm_start
    # Where a guess makes one method fail, it is the guess that is in doubt, and not the method.
    run, methods = run_methods(
        reduced.program, start and reduced.forward(start), options, progress, not reduced.is_guess
    )
    run = reduced.undo(run)
    errors, is_loose = certify(program, run, tol)

    wanted = (run.codes == STALLED) & (run.best.retry | is_loose)
    # An interior point meets the dual equations to rounding, unless a ray gains too little to show.
    # A far bound can make that gain count, so then the answer is tried without the guess.
    is_doubted = (run.codes == OPTIMAL) & (errors[:, 1] > _EXACT_DUAL)
    is_doubted &= reduced.is_guess and methods[-1] == "interior_point"
    if not (wanted | is_doubted).any():
        return run, errors, methods
    has_budget = options.has_budget(run.iterations)
    run.codes[wanted & ~has_budget] = MAX_ITER
    again = ((wanted | is_doubted) & has_budget).nonzero()[:, 0]
    if not len(again) or len(tried) + 1 == _ATTEMPTS:
        return run, errors, methods

    first, worst = run.select(again), errors.amax(1)
    spent = int(first.iterations.max())
    factor = torch.where(is_loose, tol / worst / 4, 1).masked_fill(is_doubted, _EXACT_DUAL / tol)
    floor = 100 * precision.epsilon(worst.dtype)
    tighter = replace(
        options,
        tol=min(max(options.tol * float(factor[again].min()), floor), options.tol),
        max_iter=options.max_iter and options.max_iter - spent,
        warm_start=start and Point(*(part[again] for part in start)),
    )
    unproved = Answer.untested(run.best.point)
    lesson = run.best.improved(is_doubted, unproved.point, unproved.error, unproved.proof)
    tried = [Answer(*(part[again] for part in answer)) for answer in (*tried, lesson)]
    second, its_errors, more = _attempt(program.select(again), tighter, tol, tried, progress)

    is_nearer = (second.codes != STALLED) | (its_errors.amax(1) < worst[again])
    better = torch.where(is_doubted[again], second.codes == OPTIMAL, is_nearer)
    run.put(again[better], second.select(better))
    errors[again[better]] = its_errors[better]
    run.iterations[again] = first.iterations + second.iterations
    run.checks += [(spent + iteration, error) for iteration, error in second.checks]
    return run, errors, methods + more


def certify(program: Program, run: Run[Answer], tol: float) -> tuple[Tensor, Tensor]:
    """Set each status by the errors on the user's own program, and return those errors.

    Also returns where the reduced program was solved, but too loosely: blocks' values can cancel.
    """
    best, is_ray = run.best, run.best.is_ray
    errors = torch.stack(
        errors_at(program, best.point, residuals_at(program, best.point), tol)[:3], 1
    )
    meets = (errors.amax(1) <= tol) & (best.error <= tol) & ~is_ray
    is_loose = (run.codes == OPTIMAL) & ~meets
    run.codes = run.codes.masked_fill(is_loose, STALLED).masked_fill(meets, OPTIMAL)
    # A ray has one residual, that of its own side.
    sides = torch.stack([run.codes == UNBOUNDED, run.codes == INFEASIBLE, run.codes < 0], 1)
    of_rays = torch.where(sides, best.error[:, None], math.inf)
    return torch.where(is_ray[:, None], of_rays, errors), is_loose


def aims_for(program: Program, options: Options, wants_accuracy: bool) -> Options:
    """The options as the methods take them, with polishing decided."""
    size, m, polish = program.c.shape[1], program.b.shape[1], options.polish
    # The margin is for rounding the answer to the user's dtype.
    tol = max(options.tol - 2 * program.rounding, options.tol / 2)
    if polish is None:
        polish = wants_accuracy or (tol <= _POLISHED_TOL and m * size <= _POLISHED_ENTRIES)
    return replace(options, tol=tol, polish=polish)
