"""Where the iteration starts: at an earlier result, a guess, or a rough fill of the holes."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstarm._inputs import as_tensor, check_finite
from torchstarm._iterative.items import or_one, spread
from torchstarm.kernels import paths
from torchstarm.recovery._layout import Batch, Layout
from torchstarm.recovery._method import Best
from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._results import Certified, Start
from torchstarm.recovery._splittings.isometric import Splitting


def with_warm_start(batch: Batch, layout: Layout, warm_start: Any) -> Batch:
    if warm_start is None:
        return batch
    is_result = isinstance(warm_start, Certified)
    start = warm_start._start if is_result else Start(as_tensor(warm_start, "warm_start"))
    X = start.X.detach().to(batch.Y.device)
    if X.shape != layout.shape:
        raise ValueError(f"warm_start has shape {tuple(X.shape)}, but Y has {tuple(layout.shape)}")
    check_finite(X, "warm_start")
    guess = layout.to_problems(X if layout.domain.dtype.is_complex else X.real)
    if start.Z is None or len(start.Z) != len(guess):
        return replace(batch, guess=guess)
    return replace(batch, guess=guess, Z=start.Z, tau=start.tau)


def first_point(batch: Batch, splitting: Splitting) -> Best:
    """The state to start from, with no bounds yet."""
    term, scale = splitting.term, splitting.term.scale
    if batch.guess is None:
        Z = splitting.lift(_rough_fill(term))
    else:
        guess = term.ranks.share(batch.guess, 1).to(term.Y.dtype)
        Z = splitting.lift(term.feasible(guess / spread(scale, guess)))
    kind = splitting.whole_planes(), *Z.shape[2:], Z.is_complex()
    if batch.Z is None or batch.tau is None or (*batch.Z.shape[1:], batch.Z.is_complex()) != kind:
        tau = _first_step_size(splitting, Z)
    else:
        Z, tau = splitting.own_state(batch.Z.to(Z)) / spread(scale, Z), batch.tau.to(scale) / scale
    upper, lower = torch.full_like(tau, torch.inf), torch.zeros_like(tau)
    return Best(Z, tau, torch.zeros_like(term.Y), upper, lower, batch.slack / scale)


def _rough_fill(term: Exact) -> Tensor:
    """Fill the holes with their slice's mean plus, if it has any data, their tube's offset."""
    Y, seen = term.Y, term.seen.expand(term.Y.shape)
    counts = term.ranks.sum(seen.sum((1, 2), keepdim=True))
    levels = _bridge_gaps(term.ranks.sum(Y.sum((1, 2), keepdim=True)) / or_one(counts), counts)
    if Y.shape[-1] > 1:
        offsets = (Y - seen * levels).sum(-1, keepdim=True)
        levels = levels + offsets / or_one(seen.sum(-1, keepdim=True))
    return torch.addcmul(Y, term.free, levels)


def _first_step_size(splitting: Splitting, Z: Tensor) -> Tensor:
    """A τ that is typical of the slices' singular values, larger when fewer values are observed."""
    slices = Z[:, : len(splitting.weights)]
    typical = splitting.ranks.gather(paths.typical_singular_values(slices) / splitting.weights)
    term = splitting.term
    share = term.observed_count() / (term.ranks.total(term.Y.shape[1]) * term.Y.shape[2:].numel())
    size = torch.maximum(typical.median(1).values, 1e-3 * typical.mean(1))
    return or_one(size / or_one(share).sqrt())


def _bridge_gaps(levels: Tensor, counts: Tensor) -> Tensor:
    """Interpolate the level of a slice with no data between the nearest slices that have some.

    Smoothing along rows and columns cannot see that level, so it stays where it starts.
    """
    n3 = levels.shape[-1]
    place = torch.arange(n3, device=levels.device)
    before = torch.where(counts > 0, place, -1).cummax(-1).values
    after = torch.where(counts > 0, place, n3).flip(-1).cummin(-1).values.flip(-1)
    before, after = torch.where(before < 0, after, before), torch.where(after == n3, before, after)
    share = (place - before).to(counts.dtype) / or_one(after - before)
    left, right = (levels.gather(-1, index.clamp(0, n3 - 1)) for index in (before, after))
    return left + share * (right - left)
