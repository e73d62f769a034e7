"""The stages of every recovery, from the user's tensor to a certified answer."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstarm._iterative.items import spread
from torchstarm._iterative.loop import Run, in_shares, iterate
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Approach, Progress
from torchstarm.kernels import precision
from torchstarm.recovery._certificate import certify
from torchstarm.recovery._coverage import check_coverage
from torchstarm.recovery._gradient import with_gradients
from torchstarm.recovery._layout import Batch, choose_layout
from torchstarm.recovery._method import Best, choose_phases
from torchstarm.recovery._models import Model
from torchstarm.recovery._results import CompletionResult, Start
from torchstarm.recovery._sharding import meet_ranks, own_part, whole_run
from torchstarm.recovery._splittings.isometric import Splitting
from torchstarm.recovery._start import first_point, with_warm_start
from torchstarm.transforms._transform import TransformLike

# Entries per share. On the CPU a share should stay in cache; a GPU wants all it can hold.
_CPU_SHARE, _DEVICE_SHARE = 2**19, 2**25


def recover(
    Y: Tensor, observed: Tensor, M: TransformLike, model: Model, options: Options
) -> CompletionResult:
    """Solve `model` for data from `as_observed`."""
    layout = choose_layout(Y, observed, M, model, options.tol)
    check_coverage(observed, model.smooth, M)
    problems = layout.to_problems(Y)
    batch = layout.batch(problems, observed, layout.slack(problems))

    with torch.no_grad():
        started = with_warm_start(batch, layout, options.warm_start)
        ranks = meet_ranks(Y, observed, layout, options)
        is_quiet = ranks.rank > 0 and options.progress in (None, True)
        with Progress(model.name, 1, False if is_quiet else options.progress) as bar:
            run = solve(own_part(started, layout, ranks), replace(options, tol=layout.aim), bar)
        run = whole_run(run, batch, layout, ranks)

        X = layout.from_problems(run.best.X)
        X = torch.where(observed, Y, X) if model.term.keeps_observed else X
        largest = torch.linalg.vector_norm(Y, torch.inf, dim=(-3, -2, -1))
        certificate = certify(layout, run, largest, X)

    start = Start(X.detach(), run.best.Z, run.best.tau)
    result = CompletionResult(**vars(certificate), history=run.history(), X=X, _start=start)
    is_tracked = torch.is_grad_enabled() and (Y.requires_grad or layout.domain.requires_grad)
    return with_gradients(result, layout, batch, run.best) if is_tracked else result


def solve(batch: Batch, options: Options, bar: Progress) -> Run[Best]:
    """Iterate roughly, then exactly, a share of the batch at a time. The bar gains 1 in all."""
    Y, phases = batch.Y, choose_phases(batch, options)
    basis = phases[-1].basis

    def solve_share(share: slice) -> Run[Best]:
        part = batch.select(share)
        splitting = part.split(basis, differentiable=False)
        run = Run.starting_at(first_point(part, splitting))
        progress = Approach(bar, len(part.Y) / max(len(Y), 1), options.tol)
        for phase in phases:
            iterate(phase, splitting, run, options, progress)
        progress.finish()
        return replace(run, best=_unscaled(run.best, splitting, Y.dtype))

    if basis.ranks.count > 1:  # ranks must meet in one order, which threads would not keep
        return solve_share(slice(None))
    entries = Y.numel() * (len(batch.model.smooth) + 1)
    largest = _CPU_SHARE if Y.device.type == "cpu" else _DEVICE_SHARE
    return in_shares(solve_share, len(Y), entries, Y.device, largest)


def _unscaled(best: Best, splitting: Splitting, dtype: torch.dtype) -> Best:
    """In the scale and the dtype of the data, and whole on every rank."""
    Z, tau, X, *bounds = (part.mul_(spread(splitting.term.scale, part)) for part in best)
    Z = Z.to(precision.complex_of(dtype) if Z.is_complex() else dtype)
    Z = splitting.whole_state(Z) if splitting.ranks.count > 1 else Z
    return Best(Z, tau, splitting.ranks.join(X.to(dtype), 1), *bounds)
