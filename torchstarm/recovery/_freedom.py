"""Early advice on the step size, from the degrees of freedom that the shrink leaves.

Message passing sets its threshold so that these match the number of observed values (Donoho, Maleki
and Montanari, PNAS 106, 2009). Douglas–Rachford is quickest near the same threshold, which shows
within a few steps. `Balance` would take a few dozen to find it.
"""

import math

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem
from torchstarm.recovery._models.exact import Exact

# With a share p observed, runs on images, video and traffic were shortest at 0.88·p^0.8 of all.
_AIM, _AIM_POWER = 0.88, 0.8
# τ is lowered only while the freedom is below this share of the aim, and has grown by this factor.
# One that has stopped growing belongs to an exactly low rank, which a small τ would slow down.
_SCARCE, _GROWING = 0.88, 1.01


class Freedom(PerItem):
    """Compares each completion's degrees of freedom with its observations."""

    per_item = ("_aim", "_last")

    def __init__(self, term: Exact, n1: int, n2: int) -> None:
        self._sides, self._ranks = n1 + n2, term.ranks
        self._aim = _AIM * n1 * n2 * term.observed_share() ** _AIM_POWER
        self._last = torch.zeros_like(self._aim)

    def advice(self, effective_ranks: Tensor) -> Tensor:
        """What to multiply τ by, or NaN where the slices' Σ max(1 − τ/σ, 0) do not tell."""
        ranks = self._ranks.gather(effective_ranks)
        ratio = (ranks * (self._sides - ranks)).mean(1) / self._aim
        is_clear = (ratio > 1) | ((ratio < _SCARCE) & (ratio > _GROWING * self._last))
        self._last = ratio
        return torch.where(is_clear, ratio, math.nan)
