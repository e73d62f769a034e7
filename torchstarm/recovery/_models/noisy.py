"""Observed values may move by the noise, in root mean square."""

import torch
from torch import Tensor

from torchstarm._iterative.items import norm, or_one, spread
from torchstarm.recovery._models.exact import Exact
from torchstarm.transforms._basis import Basis


class Noisy(Exact):
    """X is within a distance `size` of Y over the observed places."""

    keeps_observed = False

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        misfit = self._misfit(X)
        squares = self.ranks.sum(norm(misfit) ** 2)
        distance = or_one(squares).sqrt() * (squares > 0)  # a root of 0 has no finite slope
        excess = 1 - self.size / or_one(torch.maximum(distance, self.size))
        return X - spread(excess, X) * misfit

    def dual_penalty(self, V: Tensor) -> Tensor:
        return self.size * self.ranks.norm(V)

    def _size_for(self, level: float, basis: Basis) -> Tensor:
        return level * or_one(self.observed_count()).sqrt() / self.scale
