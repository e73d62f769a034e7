"""The adaptive step size of the splitting methods."""

import torch
from torch import Tensor

from torchstarm._iterative.items import ALONE, PerItem, Ranks, spread

# One update changes the step by at most this factor, since the distances are noisy.
_LARGEST_CHANGE = 2.0
# Problems are scaled to about 1. On one with no solution τ would drift until it overflows.
_TAU_RANGE = 1e8


class Balance(PerItem):
    """Steers a step size τ so that the primal point and τ times the dual one travel equally far.

    Douglas–Rachford's state is primal + τ·dual. If one part travels much further than the other,
    it is the one that holds up convergence. Updates become rarer as the run goes on.

    Args:
        bias: the ratio of dual to primal travel to aim for.
        slack: a ratio within this factor of the aim changes nothing.
        shortest: the fewest iterations between two updates.
        dual_size: the norm that the dual point is expected to have.
    """

    per_item = ("_primal", "_dual")

    def __init__(
        self, bias: float, slack: float, shortest: int, ranks: Ranks = ALONE, dual_size: float = 1
    ) -> None:
        self._bias, self._slack, self._shortest, self._ranks = bias, slack, shortest, ranks
        self._dual_size, self._due = dual_size, 0
        self._primal: Tensor | None = None
        self._dual: Tensor | None = None

    def is_due(self, iteration: int) -> bool:
        return iteration >= self._due

    def update(
        self, iteration: int, state: Tensor, primal: Tensor, tau: Tensor, advice: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The factor to multiply each item's τ by, and the state that goes with the new τ.

        Where there is `advice` that is not NaN, it is the factor wanted.
        """
        dual = state - primal
        factor = torch.ones(len(state), dtype=state.real.dtype, device=state.device)
        if self._primal is not None and self._dual is not None:
            dual_travel = self._ranks.norm(self._dual.sub_(dual))
            travel = self._ranks.norm(torch.sub(primal, self._primal, out=self._dual)) / dual_travel
            ratio = (self._bias * travel).nan_to_num(1).clamp(1e-6, 1e6)
            factor = (ratio / ratio.clamp(1 / self._slack, self._slack)).sqrt()
            if advice is not None:
                factor = torch.where(advice.isnan(), factor, advice)
            factor = factor.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            size = tau * self._dual_size
            factor = factor.clamp(1 / (_TAU_RANGE * size), _TAU_RANGE / size)
            state = primal + dual.mul_(spread(factor, dual))
        self._primal, self._dual = primal, dual
        self._due = iteration + max(self._shortest, iteration // 8)
        return factor, state
