"""Where the iteration starts: at an earlier result, a guess, or a rough fill of the holes."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstarm._inputs import check_finite
from torchstarm._iterative.items import or_one, spread
from torchstarm.kernels import paths
from torchstarm.recovery._layout import Batch, Layout
from torchstarm.recovery._method import Best
from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._results import Start
from torchstarm.recovery._splittings.isometric import Splitting

# τ starts in inverse proportion to this power of the observed share. From 0.5 to 1, this took the
# fewest iterations over images, video, traffic and planted tensors.
_SCARCITY = 0.75


def with_warm_start(batch: Batch, layout: Layout, start: Start | None) -> Batch:
    if start is None:
        return batch
    check_finite(start.X, "warm_start")
    batch = replace(batch, guess=layout.to_problems(start.X))
    if start.dual is None or start.step_sizes is None:
        return batch
    W, tau = layout.from_start(start.dual, start.step_sizes)
    return replace(batch, W=W, tau=tau)


def from_first_format(start: Any, observed: Tensor, layout: Layout) -> Start:
    """A `Start` as the first release pickled it: with the splitting's own state `Z` and `tau`."""
    X = layout.to_problems(start.X.to(observed.device))
    batch = layout.batch(X, observed, layout.slack(X))
    splitting = batch.split(batch.basis(X.dtype))
    Z, primal = splitting.slices_of(start.Z.to(X.device)), splitting.analyse(X)
    if (Z.shape, Z.is_complex()) != (primal.shape, primal.is_complex()):
        return Start(start.X)
    tau = start.tau.to(splitting.weights)
    W = splitting.unweighted((Z - primal).to(primal.dtype) / spread(tau, Z))
    return Start(start.X, *layout.to_start(W, tau))


def first_point(batch: Batch, splitting: Splitting) -> Best:
    """The state to start from, with no bounds yet."""
    term, scale = splitting.term, splitting.term.scale
    if batch.guess is None:
        X = _rough_fill(term, splitting.basis.domain.tube_shape)
    else:
        guess = term.ranks.share(batch.guess, 1).to(term.Y.dtype)
        X = term.feasible(guess / spread(scale, guess))
    if batch.W is None or batch.tau is None:
        Z = splitting.lift(splitting.first_guess(X))
        tau = _first_step_size(splitting, Z)
    else:
        W, tau = term.ranks.share(batch.W, 2).flatten(1, 2), batch.tau.to(scale) / scale
        Z = splitting.lift(X, W * (tau[:, None] * splitting.weights)[..., None, None])
    upper, lower = torch.full_like(tau, torch.inf), torch.zeros_like(tau)
    return Best(Z, tau, torch.zeros_like(term.Y), upper, lower, batch.slack / scale)


def _rough_fill(term: Exact, tube_shape: tuple[int, ...]) -> Tensor:
    """Fill the holes with their slice's mean plus, if it has any data, their tube's offset."""
    Y, seen = term.Y, term.seen.expand(term.Y.shape)
    counts = term.ranks.sum(seen.sum((1, 2), keepdim=True))
    levels = term.ranks.sum(Y.sum((1, 2), keepdim=True)) / or_one(counts)
    levels = _bridge_gaps(levels, counts, tube_shape)
    if Y.shape[-1] > 1:
        offsets = (Y - seen * levels).sum(-1, keepdim=True)
        levels = levels + offsets / or_one(seen.sum(-1, keepdim=True))
    return torch.addcmul(Y, term.free, levels)


def _first_step_size(splitting: Splitting, Z: Tensor) -> Tensor:
    """A τ that is typical of the slices' singular values, larger when fewer values are observed."""
    slices = splitting.slices_of(Z)
    typical = splitting.ranks.gather(paths.typical_singular_values(slices) / splitting.weights)
    middle = typical.sort(1).values[:, (typical.shape[1] - 1) // 2]
    size = torch.maximum(middle, 1e-3 * typical.mean(1))
    return or_one(size / or_one(splitting.term.observed_share()) ** _SCARCITY)


def _bridge_gaps(levels: Tensor, counts: Tensor, tube_shape: tuple[int, ...]) -> Tensor:
    """Interpolate the level of a slice with no data between the nearest slices that have some.

    Smoothing along rows and columns cannot see that level, so it stays where it starts.
    """
    levels, counts = levels.unflatten(-1, tube_shape), counts.unflatten(-1, tube_shape)
    # Neighbours along a long axis, such as time, are more alike than along a short one.
    for axis in sorted(range(-len(tube_shape), 0), key=lambda axis: -tube_shape[axis]):
        levels = _interpolated(levels.movedim(axis, -1), counts.movedim(axis, -1)).movedim(-1, axis)
        counts = counts.amax(axis, keepdim=True).expand_as(counts)
    return levels.flatten(3)


def _interpolated(levels: Tensor, counts: Tensor) -> Tensor:
    n3 = levels.shape[-1]
    place = torch.arange(n3, device=levels.device)
    before = torch.where(counts > 0, place, -1).cummax(-1).values
    after = torch.where(counts > 0, place, n3).flip(-1).cummin(-1).values.flip(-1)
    before, after = torch.where(before < 0, after, before), torch.where(after == n3, before, after)
    share = (place - before).to(counts.dtype) / or_one(after - before)
    left, right = (levels.gather(-1, index.clamp(0, n3 - 1)) for index in (before, after))
    return left + share * (right - left)
