"""Gradients through a solver, from the equations that its solution satisfies.

If F(z, θ) = 0 defines z, then dz = −(∂F/∂z)⁻¹ dF: the backward pass solves one linear system.
"""

import torch
from torch import Tensor

from torchstarm._iterative.items import as_rows, spread
from torchstarm._iterative.status import ConvergenceWarning
from torchstarm._warnings import warn


def where_solved(solved: Tensor, *gradients: Tensor) -> list[Tensor]:
    """The gradients, with zeros and a warning for the items that were not `solved`."""
    if solved.all():
        return list(gradients)
    failed = f"{int((~solved).sum())} of {solved.numel()} items"
    warn(f"{failed} did not end 'optimal', and get a zero gradient", ConvergenceWarning)
    return [
        torch.where(solved.reshape((*solved.shape, *[1] * (each.ndim - solved.ndim))), each, 0)
        for each in gradients
    ]


def vetted(result: Tensor, gradient: Tensor, error: Tensor, tol: float) -> Tensor:
    """The `result` of a backward solve for `gradient`, with a warning if `error` is large."""
    if (error > tol).any():
        warn(
            f"the backward solve stopped at a relative error of {float(error.max()):.1e} "
            f"(needed {tol:.0e}), so the gradient is approximate. The solution may not be "
            "unique or differentiable here; a smaller tol can help.",
            ConvergenceWarning,
        )
    # A NaN that arrives is the caller's to see; one that arose here must not spread.
    broken = as_rows(gradient).isfinite().all(1) & ~as_rows(result).isfinite().all(1)
    return torch.where(spread(broken, result), 0, result)
