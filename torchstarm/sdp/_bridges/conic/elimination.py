"""Free variables out of: max cost·w subject to K·w = h, where only the last of w lie in cones.

The dual has multipliers u, with Kᵀu = cost on the free variables. Both come back by substitution.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm.sdp._bridges.conic import entries, pivots
from torchstarm.sdp._bridges.conic.entries import Entries

# The rest goes at once when a round would take less than the first share of the free variables,
# or less than the second while their entries are denser than that.
_SLOW_ROUND, _DENSE = 0.02, 0.25


class _Step(NamedTuple):
    """`Pivots`, and the rows that they solve."""

    solves: Entries
    removes: Entries
    solved: Entries


class Reduced(NamedTuple):
    """
    Attributes:
        cost: of all of w. Where that of a free variable is not zero, the dual has no solution.
        trail: each step's right side, and its part of u.
    """

    h: Tensor
    cost: Tensor
    trail: list[tuple[Tensor, Tensor]]


class Elimination:
    """`matrix` is what is left of K: constraints on the variables after the `free` ones."""

    def __init__(self, K: Entries, free: int, scales: Tensor, h: Tensor) -> None:
        self._steps: list[_Step] = []
        shifts = (h * scales).abs().amax(0)
        while len((F := K.where(K.columns < free)).rows):
            chosen = pivots.independent(K, F, scales, shifts)
            if _is_slow(F, chosen):
                step, gone = pivots.all_at_once(F, scales), F.columns
            else:
                (step, left), gone = pivots.on_diagonal(F, chosen), chosen.columns
                scales, shifts = scales[:, left], shifts[left]
            solved = K.where(_is_among(K.rows, step.solves.columns, K.shape[0]))
            self._steps.append(_Step(*step, solved))
            K = entries.product(step.removes, K.where(~_is_among(K.columns, gone, K.shape[1])))
        self.matrix = Entries(K.rows, K.columns - free, K.values, (K.shape[0], K.shape[1] - free))

    def reduce(self, h: Tensor, cost: Tensor) -> Reduced:
        trail = []
        for solves, removes, solved in self._steps:
            u = solves.T.times_cleanly(cost)
            trail.append((h, u))
            terms = cost.abs() + solved.T.abs().times(u.abs())
            h, cost = removes.times_cleanly(h), entries.cleaned(cost - solved.T.times(u), terms)
        return Reduced(h, cost, trail)

    def restore(self, reduced: Reduced, w: Tensor, u: Tensor, is_ray: Tensor) -> tuple[Tensor, ...]:
        """All of w and u, from a w whose free variables are zero, and the u of `matrix`."""
        has_data = ~is_ray[:, None]
        for step, (h, own) in zip(reversed(self._steps), reversed(reduced.trail), strict=True):
            w = w + step.solves.times(h * has_data - step.solved.times(w))
            u = own * has_data + step.removes.T.times(u)
        return w, u


def _is_slow(F: Entries, chosen: Entries) -> bool:
    height, width = (int(index.bincount().count_nonzero()) for index in (F.rows, F.columns))
    is_dense = len(F.rows) > _DENSE * height * width
    return len(chosen.rows) < (_DENSE if is_dense else _SLOW_ROUND) * width


def _is_among(index: Tensor, others: Tensor, length: int) -> Tensor:
    return torch.bincount(others, minlength=length)[index] > 0
