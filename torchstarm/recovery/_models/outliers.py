"""Observed values may move by any amount, at a price: robust PCA."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one, spread
from torchstarm.recovery._models.exact import Exact
from torchstarm.transforms._basis import Basis


class Outliers(Exact):
    """X pays `size` times its absolute difference from Y over the observed places."""

    keeps_observed = False
    gradient_gap = 1e-7  # here every entry has a threshold too

    def __init__(self, Y: Tensor, observed: Tensor, basis: Basis, level: float) -> None:
        super().__init__(Y, observed, basis, level)
        self.grows_with_M = not level

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        return X - _clip(self._misfit(X), spread(tau * self.size, X))

    def prox_derivative(self, X: Tensor, tau: Tensor) -> Callable[[Tensor], Tensor]:
        misfit, limit = self._misfit(X), spread(tau * self.size, X)
        is_outlier = misfit.abs() > limit
        moves = self.free + is_outlier
        if not X.is_complex():
            return moves.mul
        # The clipped misfit turns with the outlier.
        across, share = 1j * misfit.sgn(), torch.where(is_outlier, limit / misfit.abs(), 0)
        return lambda change: moves * change - share * (across.conj() * change).real * across

    def feasible(self, X: Tensor) -> Tensor:
        return X

    def value(self, X: Tensor) -> Tensor:
        return self.size * self._misfit(X).abs().flatten(1).sum(1)

    def dual_feasible(self, V: Tensor) -> Tensor:
        return _clip(self.seen * V, spread(self.size, V))

    def dual_floor(self, V: Tensor) -> Tensor:
        return self.ranks.largest(V.abs()) / or_one(self.size)

    def _size_for(self, level: float, basis: Basis) -> Tensor:
        """The weight `level`, or for 0 the standard one."""
        if level:
            return super()._size_for(level, basis)
        n1, n2, n3 = basis.ranks.total(self.Y.shape[1]), *self.Y.shape[2:]
        share = or_one(self.observed_count()) / (n1 * n2 * n3)
        return basis.domain.mean_row_norm() / (share * max(n1, n2)).sqrt()


def _clip(values: Tensor, limit: Tensor) -> Tensor:
    if values.is_complex():
        return values * (limit / torch.maximum(values.abs(), limit))
    return values.clamp(-limit, limit)
