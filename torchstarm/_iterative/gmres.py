"""Restarted GMRES on a batch of real linear systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstarm._iterative.items import norm, or_one
from torchstarm.kernels import elimination, precision

_CHECK_EVERY = 5
_SHORTEST_CYCLE, _LONGEST_CYCLE = 10, 100
# Cycles get shorter rather than let the Krylov basis outgrow this.
_BASIS_BYTES = 2**29
# A cycle that keeps this much of the residual has met a singular system with no solution.
_STAGNANT = 0.98


def gmres(
    operator: Callable[[Tensor], Tensor], target: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Solve `operator(x) = target` for each row. Returns x and the relative residuals.

    The operator's norm should be about 1. A singular system gets a finite least-squares answer.
    """
    size = or_one(norm(target))[:, None]
    target = target / size
    affordable = _BASIS_BYTES // max(target.nbytes, 1)
    length = min(max(_SHORTEST_CYCLE, affordable), _LONGEST_CYCLE, target.shape[1])
    solution, residual = torch.zeros_like(target), target
    error = norm(residual)
    for _ in range(-(-max_iter // length)):
        solution = solution + _cycle(operator, residual, length, tol)
        residual = target - operator(solution)
        error, before = norm(residual), error
        if not ((error > tol) & (error <= _STAGNANT * before)).any():  # NaN stops it too
            break
    return solution * size, error


def _cycle(
    operator: Callable[[Tensor], Tensor], residual: Tensor, length: int, tol: float
) -> Tensor:
    items, size = residual.shape
    basis = residual.new_empty(items, length + 1, size)
    hessenberg = residual.new_zeros(items, length + 1, length)
    first = norm(residual)
    basis[:, 0] = residual / or_one(first)[:, None]
    exhausted = precision.epsilon(residual.dtype) ** 0.75
    # One pass of Gram–Schmidt loses orthogonality once the residual nears the root of epsilon.
    passes = 1 if tol > 100 * precision.epsilon(residual.dtype) ** 0.5 else 2
    for count in range(1, length + 1):
        known, vector = basis[:, :count], operator(basis[:, count - 1])[:, None]
        for _ in range(passes):
            overlap = vector @ known.mT
            vector = torch.baddbmm(vector, overlap, known, alpha=-1)
            hessenberg[:, :count, count - 1] += overlap[:, 0]
        hessenberg[:, count, count - 1] = remainder = norm(vector)
        basis[:, count] = (
            vector[:, 0] * torch.where(remainder > exhausted, 1 / remainder, 0)[:, None]
        )
        if count % _CHECK_EVERY == 0:
            left = first * _distance(hessenberg[:, : count + 1, :count])
            if not (left > 0.9 * tol).any():
                break
    weights = _least_squares(hessenberg[:, : count + 1, :count])
    return first[:, None] * (weights.mT @ known)[:, 0]


def _distance(hessenberg: Tensor) -> Tensor:
    """From the first unit vector to the range of H, through the vector orthogonal to that range."""
    rest = torch.linalg.solve_triangular(
        hessenberg[:, 1:], hessenberg[:, :1], upper=True, left=False
    )
    return (1 + norm(rest) ** 2).rsqrt()


def _least_squares(hessenberg: Tensor) -> Tensor:
    """The w that brings Hw closest to the first unit vector, lightly damped."""
    count = hessenberg.shape[-1]
    unit = torch.eye(count + 1, dtype=hessenberg.dtype, device=hessenberg.device)
    damping = precision.epsilon(unit.dtype) ** 0.5 / 10
    # The residual over the damping is an unknown too, which keeps the condition from squaring.
    system = damping * torch.block_diag(unit, -unit[1:, 1:]).repeat(len(hessenberg), 1, 1)
    system[:, : count + 1, count + 1 :], system[:, count + 1 :, : count + 1] = (
        hessenberg,
        hessenberg.mT,
    )
    first = torch.nn.functional.pad(unit[:, :1], (0, 0, 0, count))
    return elimination.solve(system, first)[0][:, count + 1 :]
