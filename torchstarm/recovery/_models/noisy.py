"""Observed values may move by the noise, in root mean square."""

from collections.abc import Callable

from torch import Tensor

from torchstarm._iterative.items import dot, or_one, spread
from torchstarm.recovery._models.exact import Exact
from torchstarm.transforms._basis import Basis


class Noisy(Exact):
    """X is within a distance `size` of Y over the observed places."""

    keeps_observed = False

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        misfit = self._misfit(X)
        return X - self._excess(misfit) * misfit

    def prox_derivative(self, X: Tensor, tau: Tensor) -> Callable[[Tensor], Tensor]:
        misfit = self._misfit(X)
        excess = self._excess(misfit)
        normal = misfit / spread(or_one(self.ranks.norm(misfit)), X)
        kept, lost = 1 - excess * self.seen, (excess > 0) * (1 - excess) * normal
        return lambda change: kept * change - spread(dot(normal, change), X) * lost

    def dual_penalty(self, V: Tensor) -> Tensor:
        return self.size * self.ranks.norm(V)

    def _excess(self, misfit: Tensor) -> Tensor:
        """The share of the misfit that lies outside the ball."""
        return spread(1 - self.size / or_one(self.ranks.norm(misfit).maximum(self.size)), misfit)

    def _size_for(self, level: float, basis: Basis) -> Tensor:
        return level * or_one(self.observed_count()).sqrt() / self.scale
