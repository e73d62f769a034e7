"""Solve the smaller program that symmetry gives, and trust only what then holds on the user's."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstarm._iterative.loop import Run
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Approach
from torchstarm._iterative.status import MAX_ITER, STALLED
from torchstarm.kernels import precision
from torchstarm.sdp._attempts.direct import Found, aims_for, as_given, certify
from torchstarm.sdp._methods.rays import offer_ray
from torchstarm.sdp._presolve import SCALINGS, presolve
from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._presolve.symmetry import by_symmetry
from torchstarm.sdp._program.program import Answer, Point, Program

# Data may differ by a quarter of tol, within these limits, and still count as equal.
_LEAST_NOISE, _MOST_NOISE = 1e-12, 1e-6
# If a solution of the small program fails on the user's, a second try is this much more accurate.
_TIGHTER = 100


def through_symmetry(
    program: Program, options: Options, wants_accuracy: bool, progress: Approach, is_thorough: bool
) -> Found:
    """Items that this leaves unsettled are solved as given, with what is left of the budget."""
    noise = max(min(options.tol / 4, _MOST_NOISE), _LEAST_NOISE, 4 * program.rounding)
    reduced = by_symmetry(program, noise, is_thorough, options.is_late)
    if reduced is None:
        return as_given(program, options, wants_accuracy, progress)
    found, is_solved = _lifted(program, reduced, options, 1, wants_accuracy, progress)

    if len(again := _unsettled(found, options, is_solved)):
        # Either it was solved too loosely, or small numbers that matter were taken for rounding.
        part, rest = program.select(again), _rest(options, found, again)
        searches = (by_symmetry(part, each, True, rest.is_late) for each in (_LEAST_NOISE, noise))
        if stricter := next(filter(None, searches), None):
            second, _ = _lifted(part, stricter, rest, _TIGHTER, wants_accuracy, progress)
            found = _merged(found, again, second)
    if len(again := _unsettled(found, options)):
        rest = _rest(options, found, again)
        found = _merged(
            found, again, as_given(program.select(again), rest, wants_accuracy, progress)
        )
    return found


def _lifted(
    program: Program,
    reduced: Reduced,
    options: Options,
    tighter: float,
    wants_accuracy: bool,
    progress: Approach,
) -> tuple[Found, Tensor]:
    """The small program's answer, certified on the user's, and where it held on the small one."""
    start, tol = options.warm_start, aims_for(program, options, False).tol
    aim = min(max(options.tol / tighter, 100 * precision.epsilon(program.c.dtype)), options.tol)
    own = replace(options, tol=aim, warm_start=start and reduced.forward(start))
    small = as_given(reduced.program, own, wants_accuracy, progress)
    is_solved = (small.run.codes != STALLED) & (small.run.codes != MAX_ITER)
    run = reduced.undo(small.run)
    if run.best.is_ray.any():
        run = _with_rays_proved(program, run, tol)
    return Found(run, certify(program, run, tol)[0], small.methods, reduced.note), is_solved


def _with_rays_proved(program: Program, run: Run[Answer], tol: float) -> Run[Answer]:
    """A ray is judged where rows, b and c have length 1, as the methods' own are."""
    scaled, is_ray = presolve(program, [], SCALINGS), run.best.is_ray
    point = scaled.forward(run.best.point)
    proved = offer_ray(scaled.program, Answer.untested(point), point, tol)
    proved = scaled.undo(Run(proved, proved.proof, run.iterations)).best
    best = run.best.improved(is_ray, proved.point, proved.error, proved.proof)
    return replace(run, best=best, codes=torch.where(is_ray, proved.proof, run.codes))


def _unsettled(found: Found, options: Options, among: Tensor | bool = True) -> Tensor:
    """The items to solve again. Those with no budget for it become `MAX_ITER`."""
    run = found.run
    is_open = ((run.codes == STALLED) | (run.codes == MAX_ITER)) & among
    has_budget = options.has_budget(run.iterations)
    run.codes[is_open & ~has_budget] = MAX_ITER
    return (is_open & has_budget).nonzero()[:, 0]


def _rest(options: Options, found: Found, items: Tensor) -> Options:
    spent, start = int(found.run.iterations[items].max()), options.warm_start
    return replace(
        options,
        max_iter=options.max_iter and options.max_iter - spent,
        warm_start=start and Point(*(part[items] for part in start)),
    )


def _merged(first: Found, items: Tensor, second: Found) -> Found:
    """`first`, with those of its `items` replaced on which `second` did better."""
    (run, errors, methods, note), codes = first, second.run.codes
    spent, worst = run.iterations[items], torch.maximum(errors.amax(1), run.best.error)[items]
    is_better = ((codes != STALLED) & (codes != MAX_ITER)) | (second.errors.amax(1) < worst)
    checks = [(int(spent.max()) + iteration, error) for iteration, error in second.run.checks]
    run.put(items[is_better], replace(second.run.select(is_better), checks=checks))
    errors[items[is_better]] = second.errors[is_better]
    run.codes[items], run.iterations[items] = codes, spent + second.run.iterations
    is_replaced = int(is_better.sum()) == len(errors)
    return Found(run, errors, methods + second.methods, second.note if is_replaced else note)
