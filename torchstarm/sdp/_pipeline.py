"""From a lowered program to the user's result: reduce, iterate, undo, certify and report."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchstarm._iterative import status
from torchstarm._iterative.implicit import with_gradient_of
from torchstarm._iterative.items import dot, or_one
from torchstarm._iterative.loop import Run
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Approach, Progress
from torchstarm._iterative.status import INFEASIBLE, MAX_ITER, OPTIMAL, STALLED, UNBOUNDED
from torchstarm.kernels import precision
from torchstarm.sdp._gradient import surrogates
from torchstarm.sdp._lowering.arrays import Lowered
from torchstarm.sdp._methods.plan import check_options, run_methods
from torchstarm.sdp._presolve import presolve
from torchstarm.sdp._program.certificate import errors_at, residuals_at
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._result import SDPResult

_ATTEMPTS = 6
# Polishing is the default for a tol of at most this, if the dense constraints are no larger.
_POLISHED_TOL, _POLISHED_ENTRIES = 1e-7, 2**25
_ADVICE = "Raise tol; the problem may be ill-conditioned, or have no strictly feasible point."


def solve(lowered: Lowered, options: Options) -> SDPResult[tuple[Tensor, ...]]:
    check_options(options)
    program = lowered.program
    differentiate = torch.is_grad_enabled() and program.requires_grad
    with torch.no_grad(), Progress("sdp", 1, options.progress) as bar:
        aims, progress = _aims(program, options, differentiate), Approach(bar, 1, options.tol)
        run, errors, methods = _attempt(program, aims, aims.tol, [], progress)
        progress.finish()
    if options.tol < program.rounding:  # the answer cannot be returned that accurately
        run.codes[run.codes == OPTIMAL], errors = STALLED, errors.clamp_min(program.rounding)
    worst = torch.maximum(errors.amax(1), run.best.error).reshape(lowered.batch)
    codes = run.codes.reshape(lowered.batch)
    status.warn_if_short("the SDP solver", codes, worst, options.tol, _ADVICE)
    return _report(lowered, run, errors, "+".join(dict.fromkeys(methods)), differentiate)


def _attempt(
    program: Program, options: Options, tol: float, tried: list[Answer], progress: Approach
) -> tuple[Run[Answer], Tensor, list[str]]:
    """Solve, and solve again those items whose answer shows a better way.

    Returns the run, its errors `(items, 3)` and the methods. `options.tol` is what methods aim for.
    """
    if not len(program.c):
        return (
            Run.starting_at(Answer.untested(Point(program.c, program.b, program.c))),
            program.c.new_zeros(0, 3),
            [],
        )
    reduced, start = presolve(program, tried), options.warm_start
    # Where a guess makes one method fail, it is the guess that is in doubt, and not the method.
    run, methods = run_methods(
        reduced.program, start and reduced.forward(start), options, progress, not reduced.is_guess
    )
    run = reduced.undo(run)
    errors, is_loose = _certify(program, run, tol)

    wanted = (run.codes == STALLED) & (run.best.retry | is_loose)
    has_budget = options.has_budget(run.iterations)
    run.codes[wanted & ~has_budget] = MAX_ITER
    again = (wanted & has_budget).nonzero()[:, 0]
    if not len(again) or len(tried) + 1 == _ATTEMPTS:
        return run, errors, methods
    first, worst = run.select(again), errors[again].amax(1)
    spent = int(first.iterations.max())
    factor = float(torch.where(is_loose[again], tol / worst / 4, 1).min())
    tighter = replace(
        options,
        tol=max(options.tol * factor, min(options.tol, 100 * precision.epsilon(worst.dtype))),
        max_iter=options.max_iter and options.max_iter - spent,
        warm_start=start and Point(*(part[again] for part in start)),
    )
    tried = [Answer(*(part[again] for part in answer)) for answer in (*tried, run.best)]
    second, its_errors, more = _attempt(program.select(again), tighter, tol, tried, progress)
    better = (second.codes != STALLED) | (its_errors.amax(1) < worst)
    run.put(again[better], second.select(better))
    errors[again[better]], run.iterations[again] = (
        its_errors[better],
        first.iterations + second.iterations,
    )
    run.checks += [(spent + iteration, error) for iteration, error in second.checks]
    return run, errors, methods + more


def _certify(program: Program, run: Run[Answer], tol: float) -> tuple[Tensor, Tensor]:
    """Set each status by the errors on the user's own program, and return those errors.

    Also returns where the reduced program was solved, but too loosely: blocks' values can cancel.
    """
    best = run.best
    errors = torch.stack(
        errors_at(program, best.point, residuals_at(program, best.point), tol)[:3], 1
    )
    meets = (errors.amax(1) <= tol) & (best.error <= tol) & ~best.is_ray
    is_loose = (run.codes == OPTIMAL) & ~meets
    run.codes = run.codes.masked_fill(is_loose, STALLED).masked_fill(meets, OPTIMAL)
    # A ray has one residual, that of its own side.
    sides = torch.stack([run.codes == UNBOUNDED, run.codes == INFEASIBLE, run.codes < 0], 1)
    of_rays = torch.where(sides, best.error[:, None], math.inf)
    return torch.where(best.is_ray[:, None], of_rays, errors), is_loose


def _aims(program: Program, options: Options, differentiate: bool) -> Options:
    """The options as the methods take them: polishing decided, and the warm start as a point."""
    (items, size), m, polish = program.c.shape, program.b.shape[1], options.polish
    # The margin is for rounding the answer to the user's dtype.
    tol = max(options.tol - 2 * program.rounding, options.tol / 2)
    if polish is None:
        polish = differentiate or (tol <= _POLISHED_TOL and m * size <= _POLISHED_ENTRIES)
    if (start := options.warm_start) is not None:
        if not isinstance(start, SDPResult):
            raise TypeError(f"warm_start must be an earlier result, got {type(start).__name__}")
        x, y, _ = parts = [part.to(program.c) for part in start._point]
        if (x.shape[1], y.shape[1]) != (size, m) or len(x) not in (1, items):
            raise ValueError("warm_start must come from a problem with the same shapes as this one")
        start = Point(*(part.expand(items, -1) for part in parts))
    return replace(options, tol=tol, polish=polish, warm_start=start)


def _report(
    lowered: Lowered, run: Run[Answer], errors: Tensor, method: str, differentiate: bool
) -> SDPResult[tuple[Tensor, ...]]:
    program, batch, dtype, sign, lift = lowered
    solved, infeasible, unbounded = (run.codes == code for code in (OPTIMAL, INFEASIBLE, UNBOUNDED))

    def outputs(point: Point, value: Tensor) -> list[Tensor]:
        y = (torch.where(infeasible, 1, sign)[:, None] * point.y).to(dtype)
        value = (sign * value).to(precision.at_least_single(dtype))
        return [y, value, *lift(point.x, False), *lift(point.s, True)]

    with torch.no_grad():
        x, y, s = run.best.point
        value = dot(program.c, x)
        gain, loss = or_one(value * unbounded), or_one(-dot(program.b, y) * infeasible)
        point = Point(x / gain[:, None], y / loss[:, None], s / loss[:, None])
        tensors = outputs(
            point, value.masked_fill(infeasible, -math.inf).masked_fill(unbounded, math.inf)
        )
    if differentiate:
        stand_ins = outputs(
            *surrogates(program, Point(*(part.where(solved[:, None], 0) for part in point)))
        )
        tensors = [with_gradient_of(*pair, solved) for pair in zip(tensors, stand_ins, strict=True)]
    y, value, *variables = (tensor.reshape((*batch, *tensor.shape[1:])) for tensor in tensors)
    primal_residual, dual_residual, gap = errors.to(value.dtype).mT.reshape(3, *batch)
    return SDPResult(
        X=tuple(variables[: len(variables) // 2]),
        y=y,
        S=tuple(variables[len(variables) // 2 :]),
        value=value,
        gap=gap,
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        status=status.decode(run.codes.reshape(batch)),
        converged=solved.reshape(batch),
        iterations=run.iterations.reshape(batch),
        method=method,
        history=run.history(),
        _point=tuple(point),  # type: ignore[arg-type]
    )
