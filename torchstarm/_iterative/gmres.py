"""Restarted GMRES on a batch of real linear systems.

The method is that of Saad and Schultz, SIAM J. Sci. Stat. Comput. 7 (1986).
"""

from typing import Protocol, Self

import torch
from torch import Tensor

from torchstarm._iterative.items import norm, or_one
from torchstarm.kernels import elimination, precision, threads

_MOST_PRODUCTS = 3000
# Short cycles cost little to orthogonalise, and most systems lose almost nothing by them.
_SHORTEST_CYCLE, _LONGEST_CYCLE = 8, 128
# Cycles get shorter rather than let the Krylov basis outgrow this.
_BASIS_BYTES = 2**29
# The shares of its residual that a cycle keeps when it should be longer, and when it is stuck.
_SLOW, _STAGNANT = 0.5, 0.98
# The error is taken to be at most this many times the residual. What is left below that lies along
# eigenvalues which, at a degenerate solution, only reflect how roughly that solution is known.
_LARGEST_GAIN = 50
# A failed solve with less than this share of `tol` for its residual was only slow.
_OUTSIDE = 0.05


class System(Protocol):
    """A linear map for each row, of norm about 1, whose kernel is orthogonal to its range."""

    def __call__(self, rows: Tensor) -> Tensor: ...

    def select(self, index: Tensor) -> Self: ...


def least_norm(system: System, target: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """`gmres`, but where there is no solution, the pseudoinverse's answer."""
    solution, error = gmres(system, target, tol)
    if not (error > tol).any():
        return solution, error
    is_outside = norm(target - system(solution)) > _OUTSIDE * tol * norm(target)
    if len(failed := (is_outside & (error > tol)).nonzero()[:, 0]):
        # Neither of these solves leaves the range, where the system is regular.
        system = system.select(failed)
        reachable, first = gmres(system, system(target[failed]), tol)
        solution[failed], second = gmres(system, reachable, tol)
        error[failed] = torch.maximum(first, second)
    return solution, error


def gmres(system: System, target: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """Solve `system(x) = target` for each row. Returns x, and estimates of its relative errors.

    An error is at least the relative residual, and more where x still moves far for a small gain.
    """
    size = or_one(norm(target))[:, None]
    residual, solution = target / size, torch.zeros_like(target)
    error, index = norm(residual), torch.arange(len(target), device=target.device)
    before, running, length, spent = error.clone(), error > tol, _SHORTEST_CYCLE, 0
    while spent < _MOST_PRODUCTS and len(kept := running.nonzero()[:, 0]):
        threads.stop_if_abandoned()
        if len(kept) < len(index):
            system, index = system.select(kept), index[kept]
            residual, before = residual[kept], before[kept]
        affordable = max(_BASIS_BYTES // residual.nbytes, _SHORTEST_CYCLE)
        longest = min(affordable, _LONGEST_CYCLE, target.shape[1])
        length = min(length, longest)
        change, residual = _cycle(system, residual, before, length, tol)
        solution[index] = found = solution[index] + change

        after = norm(residual)
        rate = (after / before).clamp_max(_STAGNANT)
        to_come = norm(change) / or_one(norm(found)) * rate / (1 - rate)
        error[index] = left = to_come.clamp(after, _LARGEST_GAIN * after)
        running = (left > tol) & ((rate < _STAGNANT) | (length < longest))  # NaN stops it too
        before, spent = after, spent + length
        length *= 1 + bool((running & (rate > _SLOW)).any())
    return solution.mul_(size), error


def _cycle(
    system: System, residual: Tensor, size: Tensor, length: int, tol: float
) -> tuple[Tensor, Tensor]:
    """The change of x that leaves the least residual after `length` products, and that residual."""
    basis = residual.new_empty(length + 1, *residual.shape)
    columns = residual.new_zeros(len(residual), length, length + 1)
    torch.div(residual, size[:, None], out=basis[0])
    exhausted = precision.epsilon(residual.dtype) ** 0.75
    for count in range(1, length + 1):
        known, vector = basis[:count].transpose(0, 1), system(basis[count - 1])[:, None]
        columns[:, count - 1 : count, :count] = overlap = vector @ known.mT
        vector = torch.baddbmm(vector, overlap, known, alpha=-1)[:, 0]
        columns[:, count - 1, count] = remainder = norm(vector)
        divisor = torch.nn.functional.threshold(remainder, exhausted, torch.inf)
        torch.div(vector, divisor[:, None], out=basis[count])
    damping = max(precision.epsilon(residual.dtype) ** 0.5 / 10, tol / 100)
    weights = size[:, None, None] * _least_squares(columns.mT, damping).mT
    both = torch.cat([torch.nn.functional.pad(weights, (0, 1)), weights @ columns], 1)
    change, image = (both @ basis.transpose(0, 1)).unbind(1)
    return change, residual - image


def _least_squares(hessenberg: Tensor, damping: float) -> Tensor:
    """The w that brings Hw closest to the first unit vector, with a penalty on `damping`·w."""
    count = hessenberg.shape[-1]
    unit = torch.eye(count + 1, dtype=hessenberg.dtype, device=hessenberg.device)
    # The residual over the damping is an unknown too, which keeps the condition from squaring.
    system = damping * torch.block_diag(unit, -unit[1:, 1:]).repeat(len(hessenberg), 1, 1)
    system[:, : count + 1, count + 1 :] = hessenberg
    system[:, count + 1 :, : count + 1] = hessenberg.mT
    first = torch.nn.functional.pad(unit[:, :1], (0, 0, 0, count))
    return elimination.solve(system, first)[0][:, count + 1 :]
