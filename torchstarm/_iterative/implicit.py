"""Gradients through a solver, from the equations that its solution satisfies.

If F(z, θ) = 0 defines z, then dz = −(∂F/∂z)⁻¹ dF: the backward pass solves one linear system.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchstarm._iterative.gmres import gmres
from torchstarm._iterative.items import as_rows, from_rows, spread
from torchstarm._iterative.status import ConvergenceWarning
from torchstarm._warnings import warn
from torchstarm.kernels import precision

_MOST_PRODUCTS = 3000
# Where the solution is not unique the Jacobian is singular. This share of the residual that is
# aimed for shifts it, which bounds the answer there.
_SHIFT = 0.01

# From the gradient for z to the gradient for F, and each item's relative error in that solve.
AdjointSolve = Callable[[Tensor], tuple[Tensor, Tensor]]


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
            f"the backward solve stopped at a relative residual of {float(error.max()):.1e} "
            f"(needed {tol:.0e}), so the gradient is approximate. The solution may not be "
            "unique or differentiable here; a smaller tol can help.",
            ConvergenceWarning,
        )
    # A NaN that arrives is the caller's to see; one that arose here must not spread.
    broken = as_rows(gradient).isfinite().all(1) & ~as_rows(result).isfinite().all(1)
    return torch.where(spread(broken, result), 0, result)


def solve_linearised(step: Callable[[Tensor], Tensor], target: Tensor, tol: float) -> Tensor:
    """The Z with `step(Z)` = `target`, where Z + `step(Z)` is linear and nonexpansive."""
    if not target.any():
        return target

    def shifted(rows: Tensor) -> Tensor:
        return as_rows(step(from_rows(rows, target))).sub(rows, alpha=_SHIFT * tol)

    rows, error = gmres(shifted, as_rows(target), tol, _MOST_PRODUCTS)
    return vetted(from_rows(rows, target), target, error, tol)


def implicit_solution(
    solution: Tensor, residual: Tensor, solve: AdjointSolve, tol: float
) -> Tensor:
    """`solution`, with the gradient that keeps `residual` at zero."""
    return _Implicit.apply(residual, solution.detach(), solve, tol)


def with_gradient_of(value: Tensor, surrogate: Tensor, solved: Tensor) -> Tensor:
    """Exactly `value`, with the gradient of `surrogate` for the items that were solved.

    `solved` has the leading axes of `value`. The others get no gradient, and a warning.
    """
    return _Surrogate.apply(surrogate.to(value.dtype), value.detach(), solved)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, _: Tensor, solution: Tensor, solve: AdjointSolve, tol: float) -> Tensor:
        ctx.solve, ctx.tol = solve, tol
        return solution.clone()

    @staticmethod
    @once_differentiable
    @precision.without_autocast
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        result, error = ctx.solve(gradient)
        return vetted(result, gradient, error, ctx.tol), None, None, None


class _Surrogate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, _: Tensor, value: Tensor, solved: Tensor) -> Tensor:
        ctx.solved = solved
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return *where_solved(ctx.solved, gradient), None, None
