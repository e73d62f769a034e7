"""Choose methods by their estimated cost and memory, and give each its turn."""

import math
from dataclasses import replace

import torch

from torchstarm._iterative.loop import Run
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Approach
from torchstarm._iterative.status import MAX_ITER, STALLED
from torchstarm._memory import available_memory, require_memory
from torchstarm.sdp._methods.admm import ADMM
from torchstarm.sdp._methods.candidates import offer
from torchstarm.sdp._methods.interior_point import InteriorPoint
from torchstarm.sdp._methods.low_rank import LowRank
from torchstarm.sdp._methods.newton import Newton
from torchstarm.sdp._methods.rays import offer_ray
from torchstarm.sdp._methods.scs import SCS
from torchstarm.sdp._methods.solver import Solver
from torchstarm.sdp._program.normal import Normal
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.spheres import has_spheres

METHODS: dict[str, type[Solver]] = {
    "admm": ADMM,
    "interior_point": InteriorPoint,
    "low_rank": LowRank,
    "scs": SCS,
}
# Only a plan names these: they need another method behind them.
_SOLVERS: dict[str, type[Solver]] = {**METHODS, "newton": Newton}

# The methods to try in turn, each with a limit of iterations or None for the usual one.
_Plan = list[tuple[str, int | None]]

# Typical iteration counts. ADMM takes 20 to 50 per digit where it works well, and often does not.
_INTERIOR_ITERATIONS, _ADMM_ITERATIONS_PER_DIGIT = 18, 80
# ADMM seldom rescues what the interior-point method could not, so it gets a short try.
_RESCUE_ITERATIONS = 2000
# A Newton step treats the constraints as dense. Up to this many entries, that costs little.
_NEWTON_ENTRIES = 2**20
# The low-rank method takes hundreds or thousands of iterations, and saves nothing on small blocks.
_LOW_RANK_ITERATIONS, _LOW_RANK_ORDER = 1000, 64


def check_options(options: Options) -> None:
    """Warn of what the chosen method cannot use."""
    if options.kernel == "subspace":
        options.warn_unused("kernel", "an SDP is projected by 'exact' or 'polynomial'")
    for name in ("polish",) if options.kernel == "subspace" else ("polish", "kernel"):
        method = METHODS.get(options.method)
        if method and name not in method.uses and getattr(options, name):
            options.warn_unused(name, f"method={options.method!r} does not use it")


def run_methods(
    program: Program, start: Point | None, options: Options, progress: Approach, rescues: bool
) -> tuple[Run[Answer], list[str]]:
    """Solve a reduced program. Returns the run, and the names of the methods that had a turn."""
    plan = _plan(program, options)
    names: list[str] = []
    run = _first_answers(program, start, options.tol)
    for name, limit in plan:
        is_open = (run.codes == STALLED) | (run.codes == MAX_ITER)
        if names and not (is_open & options.has_budget(run.iterations)).any():
            break
        is_rescue, before = bool(names) and name == "admm", run.codes.clone()
        if is_rescue and not rescues:
            break
        if _SOLVERS[name].needs_normal and program.normal is None:
            run = _with_normal(program, run, options.tol)
        is_warm = is_rescue or (start is not None and names in ([], ["newton"]))
        run = _SOLVERS[name](options, is_warm, len(plan) == 1).solve(program, run, progress, limit)
        if is_rescue:  # a short try that fails leaves the first verdict
            run.codes = torch.where(run.best.proof == STALLED, before, run.codes)
        names.append(name)
    return run, names


def _first_answers(program: Program, start: Point | None, tol: float) -> Run[Answer]:
    """A start that is already good needs no iteration."""
    best = Answer.untested(Point(*map(torch.zeros_like, (program.c, program.b, program.c))))
    if start is not None:
        best, _, _, is_final = offer(program, best, start, tol)
        best.proof.masked_fill_(~is_final, STALLED)
    return Run(best, best.proof.clone(), torch.zeros_like(best.proof))


def _with_normal(program: Program, run: Run[Answer], tol: float) -> Run[Answer]:
    """Factorise AAᵀ, which also shows equations that contradict each other."""
    program.normal = Normal(program.A)
    if program.normal.kept.all():
        return run
    y, zero = program.normal.contradiction(program.A, program.b), torch.zeros_like(program.c)
    best = offer_ray(program, run.best, Point(zero, y, zero), tol)
    return replace(run, best=best, codes=torch.where(best.is_ray, best.proof, run.codes))


def _plan(program: Program, options: Options) -> _Plan:
    name, device = options.method, program.c.device
    if name != "auto":
        return _alone(name, program)
    interior_step, memory = InteriorPoint.estimate(program)
    interior = _INTERIOR_ITERATIONS * interior_step
    # A first method gets as long as the interior-point one would take, so a wrong guess at most
    # doubles the time.
    first = _low_rank(program, options, interior)
    if memory > available_memory(device):
        return _alone("low_rank" if first else "admm", program)
    affordable = interior / ADMM.estimate(program)[0]
    if first or affordable <= _ADMM_ITERATIONS_PER_DIGIT * max(-math.log10(options.tol), 1):
        first = first or _newton(program, options)
        return [*first, ("interior_point", None), ("admm", _RESCUE_ITERATIONS)]
    return [("admm", int(affordable)), ("interior_point", None)]


def _alone(name: str, program: Program) -> _Plan:
    method, what = METHODS[name], f"method={name!r} on this problem"
    require_memory(method.estimate(program)[1], program.c.device, what, method.remedy)
    return [(name, None)]


def _low_rank(program: Program, options: Options, cost: float) -> _Plan:
    """It cannot polish, and leaves at least half of `max_iter` to the next method."""
    is_large = max(cone.order for cone in program.cone.cones) >= _LOW_RANK_ORDER
    if not is_large or options.polish or not has_spheres(program):
        return []
    steps = min(cost / LowRank.estimate(program)[0], (options.max_iter or math.inf) / 2)
    return (
        [("low_rank", min(int(steps), LowRank.max_iter))] if steps >= _LOW_RANK_ITERATIONS else []
    )


def _newton(program: Program, options: Options) -> _Plan:
    """Newton steps from a warm start. They may fail, so they get a small part of the budget."""
    steps = min(Newton.max_iter, options.max_iter // 4 if options.max_iter else Newton.max_iter)
    is_cheap = program.b.shape[1] * program.c.shape[1] <= _NEWTON_ENTRIES
    is_wanted = options.warm_start is not None and steps and (options.polish or is_cheap)
    return [("newton", steps)] if is_wanted else []
