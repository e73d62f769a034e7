"""From the bounds on each problem to the gap and the status of each of the user's tensors."""

from typing import Any

import torch
from torch import Tensor

from torchstarm._iterative import status
from torchstarm._iterative.items import or_one, spread
from torchstarm._iterative.loop import Run
from torchstarm._iterative.status import MAX_ITER, OPTIMAL, STALLED
from torchstarm.kernels import decompositions, precision
from torchstarm.recovery._layout import Layout
from torchstarm.recovery._results import Certificate
from torchstarm.recovery._splittings.metric import difference_along


def certify(layout: Layout, run: Run[Any], largest: Tensor) -> Certificate:
    """Judge each tensor by `run.best.upper` and `.lower`, given its `largest` observed value."""
    return Certificate(*judge(layout, run, largest))


def judge(layout: Layout, run: Run[Any], largest: Tensor, *rounded: Tensor) -> Any:
    """The fields of the `Certificate` as tensors, with codes for the statuses.

    Args:
        rounded: X as the user gets it, then the data and its mask.
    """
    domain, rounding = layout.domain, layout.rounding
    upper, lower = layout.total(run.best.upper), layout.total(run.best.lower)
    if layout.margin and rounded:
        upper = _after_rounding(upper, layout, *rounded)
        lower = lower.minimum(upper)
    # Bounds that agree to the rounding of the data are as good as equal, even if both are near 0.
    entry = largest.to(domain.real_dtype) * domain.row_norms().min()
    size = entry * layout.shape[-3:].numel() ** 0.5
    gap = torch.where(upper <= rounding * size, 0, (upper - lower) / or_one(upper))
    short = torch.where(layout.by_tensor(run.codes == MAX_ITER).any(-1), MAX_ITER, STALLED)
    codes = torch.where(gap + rounding <= layout.tol, OPTIMAL, short)
    advice = "Raise tol" + ("." if rounding < 1e-10 else ", or pass float64 data.")
    status.warn_if_short(layout.model.name, codes, gap + rounding, layout.tol, advice)

    real = precision.real_of(precision.at_least_single(domain.result_dtype))  # half would overflow
    numbers = upper.to(real), lower.to(real), gap.to(real)
    iterations = layout.by_tensor(run.iterations).amax(-1)
    return *numbers, codes, codes == OPTIMAL, iterations


def _after_rounding(
    upper: Tensor, layout: Layout, X: Tensor, Y: Tensor, observed: Tensor
) -> Tensor:
    """The objective of `X`, recomputed if rounding could have moved it by the margin."""
    domain, axes = layout.domain, layout.model.smooth
    X, count = X.to(domain.dtype), min(X.shape[-3:-1]) * domain.n3
    error = precision.epsilon(torch.float32) * torch.linalg.vector_norm(X, dim=(-3, -2, -1))
    if (
        error * (len(axes) or 1) * count**0.5 * domain.mean_row_norm() <= layout.margin * upper
    ).all():
        return upper
    parts = [difference_along(X, axis, domain.tube_shape) for axis in axes] or [X]
    norms = torch.stack([decompositions.svdvals(domain.to_slices(part)).sum(-1) for part in parts])
    upper = domain.sum_over_slices(norms.sum(0))
    if layout.model.term.keeps_observed:
        return upper
    problems, observed = layout.to_problems(Y), observed.reshape(-1, *observed.shape[-3:])
    term = layout.model.term(problems, observed, layout.basis(domain.dtype), layout.model.level)
    price = term.scale * term.value(layout.to_problems(X) / spread(term.scale, problems))
    return upper + layout.total(price)
