"""Bases T in which the solution X = T X̃ Tᴴ of an SDP is likely to have X̃ of order one.

SCS can scale a PSD block only as a whole, and stops on norms over all the data.
"""

import torch
from torch import Tensor

from torchstarm.nn._cvxpylayers.program import Program

# Each sweep halves the logarithm of an imbalance.
_SWEEPS = 6
# A row bounds X if, with a unit diagonal, its eigenvalues are above this.
_DEFINITE = 1e-2
# Costs this far above all the rest of the objective are taken for penalties.
_PENALTY_GAP = 30


def resized(T: Tensor, sizes: Tensor) -> Tensor:
    """The basis in which diagonal entries of X̃ that had these `sizes` are one."""
    return T * sizes.sqrt()[:, None, :]


def from_constraints(program: Program) -> Tensor:
    """Equilibrate (Ruiz, 2001), then take the sizes from the constraints that X = 0 violates."""
    T = torch.diag_embed(program.rows.new_ones(program.rows.shape[1:3]))
    may_idle = ~program.is_equality & (program.bounds > 0)  # such a row says nothing about X
    is_telling = torch.cat([may_idle.new_ones(1), ~may_idle])
    for _ in range(_SWEEPS):
        weights = program.in_basis(T).weights[is_telling]
        largest = (weights / weights.amax((1, 2), True)).nan_to_num().amax(0)
        T = resized(T, 1 / largest.where(largest > 0, 1))

    scaled = program.in_basis(T)
    sizes, limits = _needed(scaled), _limits(scaled)
    if sizes.any():
        sizes = sizes.where(sizes > 0, sizes[sizes > 0].median())
    else:
        bounds = scaled.bounds[(scaled.bounds > 0) & scaled.bounds.isfinite()]
        sizes = sizes + (bounds.amin() if len(bounds) else 1)
    is_filled = limits[: program.equalities].isfinite().any(0)
    ceiling = _least(limits)
    return _grown(program, resized(T, torch.where(is_filled, ceiling, sizes.minimum(ceiling))))


def without_penalties(program: Program, T: Tensor) -> Tensor | None:
    """A basis for the case that X avoids the directions that cost the most, if some stand out."""
    start, objective = T, program.in_basis(T).rows[0]
    # Diagonal entries go first, since eigenvalues are only accurate beside the largest.
    diagonal = objective.diagonal(0, -2, -1)
    coupling = (objective - diagonal.diag_embed()).abs().amax()
    if (sizes := _affordable(diagonal.real, coupling)) is not None:
        T = resized(T, sizes)
    eigenvalues, vectors = torch.linalg.eigh(program.in_basis(T).rows[0])
    if (sizes := _affordable(program.significant(eigenvalues), 0 * coupling)) is not None:
        T = resized(T @ vectors, sizes)
    return None if T is start else _grown(program, T)


def out_to_loose_bounds(program: Program, T: Tensor) -> Tensor | None:
    """A basis in which the nearest of the loose bounds is of order one, if there is any."""
    scaled = program.in_basis(T)
    bounds = scaled.bounds[scaled.is_loose & scaled.bounds.isfinite()]
    return (
        resized(T, _least(_limits(scaled)).clamp(1, float(bounds.amin()))) if len(bounds) else None
    )


def _grown(program: Program, T: Tensor) -> Tensor:
    """Enlarge the entries of any constraint that an X̃ of order one could not meet."""
    for _ in range(_SWEEPS):
        scaled = program.in_basis(T)
        T = resized(T, _needed(scaled).minimum(_least(_limits(scaled))).clamp_min(1))
    return T


def _needed(scaled: Program) -> Tensor:
    """For each diagonal entry, the most that a constraint which holds it asks for; or zero."""
    demands = torch.where(scaled.is_equality, scaled.bounds.abs(), (-scaled.bounds).clamp_min(0))
    demands = torch.cat([demands.new_zeros(1), demands])
    return (demands[:, None, None] * (scaled.weights > 0)).amax(0)


def _limits(scaled: Program) -> Tensor:
    """The bound on each diagonal entry from each definite row, as from a trace; or infinity."""
    rows = scaled.rows[1:]
    diagonal = rows.diagonal(0, -2, -1).real
    signs = torch.where(scaled.is_equality, diagonal.sum((1, 2)).sign(), 1)[:, None, None]
    diagonal, is_held = signs * diagonal, scaled.weights[1:] > 0
    is_definite = ((diagonal > 0) == is_held).flatten(1).all(1) & (scaled.bounds != 0)
    roots = diagonal.where(is_held, 1)[is_definite].sqrt()
    unit = (signs[..., None] * rows)[is_definite] / roots[..., :, None] / roots[..., None, :]
    unit.diagonal(0, -2, -1).fill_(1)
    is_definite[is_definite.clone()] = (torch.linalg.eigvalsh(unit) > _DEFINITE).flatten(1).all(1)
    limits = scaled.bounds.abs()[:, None, None] / diagonal
    return limits.where(is_definite[:, None, None] & is_held, torch.inf)


def _least(limits: Tensor) -> Tensor:
    return torch.cat([limits, limits.new_full((1, *limits.shape[1:]), torch.inf)]).amin(0)


def _affordable(gains: Tensor, other: Tensor) -> Tensor | None:
    """Sizes at which penalties cost no more than the rest of the objective gains, if any."""
    every = torch.cat([gains.flatten(), other[None]])
    ranked = every[every != 0]
    ranked = ranked[ranked.abs().argsort(descending=True)]
    is_gap = (ranked < 0).cumprod(0).bool()[:-1] & (-ranked[:-1] > _PENALTY_GAP * ranked[1:].abs())
    if not is_gap.any():
        return None
    level = ranked[1:][is_gap][-1].abs()
    return level / gains.abs().clamp_min(level)
