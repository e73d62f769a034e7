"""The level and spread of each slice along an axis, and how far they are from like units."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm.recovery._imputation.axes import across

# The models centre their data, so a gap between levels counts for this much of a spread.
_LEVEL_WEIGHT = 0.25
# Once in this many slices, n values spread less than they should by its (n − 1)th root.
_ODDS = 1e3


@dataclass(frozen=True, eq=False)
class Units:
    """Of the observed values in each slice along `axis`, in shapes that broadcast against the data.

    Attributes:
        counts: how many there are.
        levels: their means. A slice without values gets the level of median size.
        spreads: their standard deviations, exactly 0 where they are all equal.
    """

    axis: int
    counts: Tensor
    levels: Tensor
    spreads: Tensor

    @staticmethod
    def along(axis: int, Y: Tensor, observed: Tensor) -> "Units":
        others = across(axis, Y.ndim)
        counts = observed.sum(others, keepdim=True)
        sizes = or_one((Y * observed).abs().amax(others, keepdim=True))
        # Measured from one of the values, equal values differ by exactly 0. Sizes stop overflow.
        first = observed.movedim(axis, 0).flatten(1).byte().argmax(1, keepdim=True)
        origins = Y.movedim(axis, 0).flatten(1).gather(1, first).view(counts.shape)
        offsets = (Y / sizes - origins / sizes) * observed
        means = offsets.sum(others, keepdim=True) / or_one(counts)
        squares = ((offsets - means) * observed).abs().square().sum(others, keepdim=True)
        spreads = (squares / or_one(counts)).sqrt() * sizes
        levels = origins + means * sizes
        order = levels.abs().masked_fill(counts == 0, math.inf).flatten().argsort(stable=True)
        middle = order[(counts.count_nonzero() - 1) // 2]
        levels = torch.where(counts > 0, levels, levels.flatten()[middle])
        return Units(axis, counts, levels, spreads)

    def __len__(self) -> int:
        return self.counts.numel()

    def standardise(self, X: Tensor) -> Tensor:
        return (X - self.levels) / or_one(self.spreads)

    def contrast(self) -> float:
        """How many times the range of all slices exceeds the spread of the narrowest."""
        levels, spreads, rooms = self._profile()
        gap = (levels - levels[rooms.argmin()]).abs().max()
        return float(torch.maximum(spreads.max(), _LEVEL_WEIGHT * gap) / rooms.min())

    def jumps(self) -> Tensor:
        """The contrast within each pair of neighbours."""
        levels, spreads, rooms = self._profile()
        ranges = spreads[1:].maximum(spreads[:-1]).maximum(_LEVEL_WEIGHT * levels.diff().abs())
        return ranges / rooms[1:].minimum(rooms[:-1])

    def _profile(self) -> tuple[Tensor, Tensor, Tensor]:
        """For the slices with values: levels, spreads, and the most that the true spreads can be.

        A constant slice is as wide as its value, and zeros fit any units.
        """
        seen = self.counts > 0
        counts, levels, spreads = self.counts[seen], self.levels[seen], self.spreads[seen]
        widths = torch.where(spreads > 0, spreads, levels.abs())
        rooms = widths * _ODDS ** (1 / (counts - 1).clamp_min(1))
        return levels, spreads, rooms.masked_fill(rooms == 0, math.inf)
