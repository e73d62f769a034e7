"""How long a solve may go on past `tol`, for the sake of its gradient."""

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem

# On images and video the finish ends within three times the iterations that `tol` took.
_MULTIPLE, _SPARE = 4, 100


class Finish(PerItem):
    """An item that is slow to go from `enough` to `aim` may stop at `enough`.

    Such a solution is degenerate, as when it has exactly low rank. It can take a hundred times as
    long, and has no one gradient to come nearer to.

    Args:
        iterations: those that each item has had already.
    """

    per_item = ("_before", "_deadline")

    def __init__(self, aim: float, enough: float, iterations: Tensor) -> None:
        self._aim, self._enough, self._before = aim, enough, iterations
        self._deadline = torch.full_like(iterations, torch.iinfo(iterations.dtype).max)

    def tolerance(self, count: int, gap: Tensor) -> Tensor:
        """The gap at which each item may stop after `count` more iterations, given its estimate."""
        aim = torch.full_like(gap, self._aim)
        if self._aim >= self._enough:
            return aim
        total = self._before + count
        sooner = self._deadline.minimum(_MULTIPLE * total + _SPARE)
        self._deadline = torch.where(gap <= self._enough, sooner, self._deadline)
        return aim.masked_fill_(total > self._deadline, self._enough)
