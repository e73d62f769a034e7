"""The stages of every recovery, from the user's tensor to a certified answer."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import spread
from torchstarm._iterative.loop import Run, in_shares, iterate
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Approach, Progress
from torchstarm.kernels import precision
from torchstarm.recovery._certificate import judge
from torchstarm.recovery._coverage import check_coverage
from torchstarm.recovery._layout import Batch, choose_layout
from torchstarm.recovery._method import Best, choose_phases
from torchstarm.recovery._models import Model
from torchstarm.recovery._sharding import meet_ranks, own_part, whole_run
from torchstarm.recovery._splittings.isometric import Splitting
from torchstarm.recovery._start import first_point, with_warm_start
from torchstarm.transforms._transform import TransformLike

# Entries per share. On the CPU a share should stay in cache; a GPU wants all it can hold.
_CPU_SHARE, _DEVICE_SHARE = 2**18, 2**25


class Answer(NamedTuple):
    """X, then the fields of its certificate, the history, and the rest of its `Start`."""

    X: Tensor
    objective: Tensor
    lower_bound: Tensor
    gap: Tensor
    codes: Tensor
    converged: Tensor
    iterations: Tensor
    history: Tensor
    dual: Tensor
    step_sizes: Tensor


class Solved(NamedTuple):
    """Each problem's X, bounds and τ in the scale of the data, and its unweighted subgradient."""

    X: Tensor
    upper: Tensor
    lower: Tensor
    tau: Tensor
    W: Tensor


def recover(
    Y: Tensor, observed: Tensor, M: TransformLike, model: Model, options: Options
) -> Answer:
    """Solve `model` for data from `as_observed`."""
    layout = choose_layout(Y, observed, M, model, options.tol)
    layout.for_gradient = bool(options.polish)
    check_coverage(observed, model.smooth, M)
    problems = layout.to_problems(Y)
    batch = layout.batch(problems, observed, layout.slack(problems))
    batch = with_warm_start(batch, layout, options.warm_start)

    ranks = meet_ranks(Y, observed, layout, options)
    is_quiet = ranks.rank > 0 and options.progress in (None, True)
    with Progress(model.name, 1, False if is_quiet else options.progress) as bar:
        run = solve(own_part(batch, layout, ranks), replace(options, tol=layout.aim), bar)
    run = whole_run(run, batch, layout, ranks)
    del problems, batch

    X = layout.from_problems(run.best.X)
    run.best = run.best._replace(X=X)  # frees the slices before the dual point needs their room
    if model.term.keeps_observed:
        torch.where(observed, Y, X, out=X)
    largest = torch.linalg.vector_norm(Y, torch.inf, dim=(-3, -2, -1))
    certificate = judge(layout, run, largest, X, Y, observed)
    dual, step_sizes = layout.to_start(run.best.W, run.best.tau)
    return Answer._make((X, *certificate, run.history(), dual, step_sizes))


def solve(batch: Batch, options: Options, bar: Progress) -> Run[Solved]:
    """Iterate roughly, then exactly, a share of the batch at a time. The bar gains 1 in all."""
    Y, phases = batch.Y, choose_phases(batch, options)
    basis = phases[-1].basis

    def solve_share(share: slice) -> Run[Solved]:
        part = batch.select(share)
        splitting = part.split(basis)
        run = Run.starting_at(first_point(part, splitting))
        progress = Approach(bar, len(part.Y) / max(len(Y), 1), options.tol)
        for phase in phases:
            iterate(phase, splitting, run, options, progress)
        progress.finish()
        return Run(_solved(run.best, splitting, Y.dtype), run.codes, run.iterations, run.checks)

    if basis.ranks.count > 1:  # ranks must meet in one order, which threads would not keep
        return solve_share(slice(None))
    entries = Y.numel() * (len(batch.model.smooth) + 1)
    largest = _CPU_SHARE if Y.device.type == "cpu" else _DEVICE_SHARE
    return in_shares(solve_share, len(Y), entries, Y.device, largest)


def _solved(best: Best, splitting: Splitting, dtype: torch.dtype) -> Solved:
    """In the dtype of the data, and whole on every rank."""
    W = splitting.slices_of(best.Z).sub_(splitting.analyse(best.X)).div_(spread(best.tau, best.Z))
    W = splitting.unweighted(W).to(precision.complex_of(dtype) if W.is_complex() else dtype)
    parts = best.X, best.upper, best.lower, best.tau
    X, upper, lower, tau = (part.mul_(spread(splitting.term.scale, part)) for part in parts)
    return Solved(
        splitting.ranks.join(X.to(dtype), 1), upper, lower, tau, splitting.ranks.join(W, 2)
    )
