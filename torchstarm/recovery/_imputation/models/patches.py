"""Regress each hole on the observed values around it.

All patches are taken as draws from one Gaussian, whose covariance is learned from the incomplete
patches by EM (Dempster, Laird and Rubin, 1977; Yu, Sapiro and Mallat, 2012). It finds any linear
tie between neighbours, such as that of two sensors an hour apart, and leads on tables of readings.
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm._iterative.options import Options
from torchstarm.kernels import precision, threads
from torchstarm.recovery._imputation.axes import named
from torchstarm.recovery._imputation.models.gaussian import Gaussian
from torchstarm.recovery._imputation.task import Fit, Stage, Task

# A patch has at most this many entries. It grows until its system has about this order, or twice
# that to have a neighbour on each side.
_LARGEST_PATCH, _ORDER = 400, 24
_WIDEST = 15
_SAMPLES_PER_ENTRY, _MOST_SAMPLES, _ROUNDS = 24, 4000, 3
# Each entry lies in about this many of the patches that predict.
_OVERLAP = 8
_CHUNK_ENTRIES = 2**17


@dataclass(frozen=True)
class Patches:
    """A patch is a window along the axes `windowed`, and spans the others."""

    windowed: tuple[int, ...]
    stage = Stage.REFINING

    def __str__(self) -> str:
        return f"regression in patches (windows along {named(self.windowed)})"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        X = torch.where(task.known, task.Y, start)
        centre = X.mean(self.windowed, keepdim=True)
        grid = _Grid(X, self._sides(task.known))
        places = grid.sample()
        gaussian = Gaussian.around((X - centre).flatten()[places])
        values, seen = ((task.Y - centre) * task.known).flatten(), task.known.flatten()
        for _ in range(_ROUNDS):
            gaussian = gaussian.improved(values[places], seen[places])

        def predict(Y: Tensor, known: Tensor) -> Tensor:
            return grid.averaged(gaussian, (Y - centre) * known, known) + centre

        return Fit(predict(task.Y, task.known), predict)

    def _sides(self, known: Tensor) -> list[int]:
        share = float(known.sum() / known.numel())
        entries = min(_LARGEST_PATCH, _ORDER / max(min(share, 1 - share), 0.1))
        sides = [1 if axis in self.windowed else n for axis, n in enumerate(known.shape)]
        for _, axis in itertools.product(range(_WIDEST - 1), self.windowed):
            grown = math.prod(sides) / sides[axis] * (sides[axis] + 1)
            limit = min(2 * entries, _LARGEST_PATCH) if sides[axis] < 3 else entries
            sides[axis] += sides[axis] < known.shape[axis] // 2 and grown <= limit
        return sides


class _Grid:
    """The patches of a tensor, as the flat index of a corner plus the offsets of its entries."""

    def __init__(self, like: Tensor, sides: list[int]) -> None:
        self.shape, self.sides, self.device = like.shape, sides, like.device
        self.offsets = self._flat([list(range(side)) for side in sides])
        # An entry at the edge of a patch has half the neighbours, and counts for less.
        self.weights = like.new_ones(1, dtype=precision.real_of(like.dtype))
        for n, side in zip(like.shape, sides, strict=True):
            angles = (torch.arange(side).to(self.weights) + 0.5) * (math.pi / side)
            self.weights = torch.outer(self.weights, angles.sin() ** (2 * (side < n))).flatten()

    def sample(self) -> Tensor:
        counts = [n - side + 1 for n, side in zip(self.shape, self.sides, strict=True)]
        corners = self._flat([list(range(count)) for count in counts])
        wanted = min(_SAMPLES_PER_ENTRY * len(self.offsets), _MOST_SAMPLES)
        if len(corners) > wanted:
            random = torch.Generator().manual_seed(0)
            chosen = torch.randint(len(corners), (wanted,), generator=random, device="cpu")
            corners = corners[chosen.to(self.device)]
        return corners[:, None] + self.offsets

    def averaged(self, gaussian: Gaussian, Y: Tensor, known: Tensor) -> Tensor:
        """The weighted mean of each entry's predictions, over overlapping patches."""
        sums, weights = Y.new_zeros(Y.numel()), self.weights.new_zeros(Y.numel())
        chunks = self._covering().split(1 + _CHUNK_ENTRIES // len(self.offsets))
        predict = partial(self._predicted, gaussian, Y.flatten(), known.flatten())
        for first in range(0, len(chunks), 16):
            for places, means in threads.parallel_map(predict, chunks[first:][:16], Y.device):
                sums.index_add_(0, places.flatten(), (means * self.weights).flatten())
                weights.index_add_(0, places.flatten(), self.weights.repeat(len(places)))
        return (sums / or_one(weights)).view(Y.shape)

    def _predicted(
        self, gaussian: Gaussian, values: Tensor, seen: Tensor, corners: Tensor
    ) -> tuple[Tensor, Tensor]:
        places = corners[:, None] + self.offsets
        return places, gaussian.means(values[places], seen[places])

    def _covering(self) -> Tensor:
        pairs = list(zip(self.shape, self.sides, strict=True))
        layers = _OVERLAP ** (1 / max(sum(side < n for n, side in pairs), 1))
        steps = [max(int(side / layers + 0.01), 1) for side in self.sides]
        return self._flat(
            [
                [*range(0, n - side, step), n - side]
                for (n, side), step in zip(pairs, steps, strict=True)
            ]
        )

    def _flat(self, coordinates: list[list[int]]) -> Tensor:
        places = torch.zeros(1, dtype=torch.long, device=self.device)
        for n, along_axis in zip(self.shape, coordinates, strict=True):
            places = (places[:, None] * n + places.new_tensor(along_axis)).flatten()
        return places
