"""Staying within the noise: a projection onto an ellipsoid.

Its multiplier is the root of a secular equation, found by the Newton iteration of Moré and
Sorensen, SIAM Journal on Scientific and Statistical Computing 4 (1983).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one, spread
from torchstarm.recovery._splittings._fits.exact import ExactFit

# Newton steps from no multiplier, and from that of the last call. Their number is fixed so that no
# step waits for the device. What they leave vanishes as the splitting converges.
_COLD_STEPS, _WARM_STEPS = 20, 1


class _Shrunk(NamedTuple):
    """What a multiplier μ takes from the misfit's coordinates, and the squared misfit left.

    Attributes:
        growth: the derivative of `pull` in μ.
        slope: that of `square`, over −2.
    """

    pull: Tensor
    growth: Tensor
    square: Tensor
    slope: Tensor


class NoisyFit(ExactFit):
    """Divides each coordinate of the misfit by 1 + μ·gain, for the least μ that is enough."""

    per_item = (*ExactFit.per_item, "_multiplier")
    _needs_gains = True
    _multiplier: Tensor | None = None

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        self._multiplier, shrunk = self._solve(X, self._multiplier)
        return X - self._frames.tensor(shrunk.pull)

    def nearest(self, X: Tensor) -> Tensor:
        return X - self._frames.tensor(self._solve(X, None)[1].pull)

    def linearised(self, X: Tensor, tau: Tensor) -> ExactFit:
        return _Derivative(self, *self._solve(X, None))

    def _solve(self, X: Tensor, multiplier: Tensor | None) -> tuple[Tensor, _Shrunk]:
        misfit, radius = self._misfit(X), self.term.size
        steps = _COLD_STEPS if multiplier is None else _WARM_STEPS
        multiplier = torch.zeros_like(radius) if multiplier is None else multiplier
        for _ in range(steps):
            *_, square, slope = self._shrink(misfit, multiplier)
            change = (square.sqrt() / radius - 1) * square / or_one(slope)
            multiplier = (multiplier + change).clamp_min(0) * (square > 0)
        return multiplier, self._shrink(misfit, multiplier)

    def _shrink(self, misfit: Tensor, multiplier: Tensor) -> _Shrunk:
        gains, dot, mu = self._frames.gains, self.term.ranks.dot, spread(multiplier, misfit)
        kept = (mu * gains).add_(1).reciprocal_()
        weights = gains * kept
        if self.axes:
            level = self._frames.leveller(weights, self.axes)
            misfit = misfit - level(weights * misfit)
        force = weights * misfit
        growth = force * kept
        square = dot(growth, misfit)
        if self.axes:  # the level moves with μ
            growth = growth + mu * weights * level(weights * force)
        return _Shrunk(mu * force, growth, square, dot(growth, force))


class _Derivative(ExactFit):
    """Shrinks a change as the projection does its misfit, within the ellipsoid's tangent plane."""

    per_item = (*ExactFit.per_item, "_normal")

    def __init__(self, fit: NoisyFit, multiplier: Tensor, shrunk: _Shrunk) -> None:
        vars(self).update(vars(fit))
        pull = spread(multiplier, shrunk.pull) * self._frames.gains
        self._lost = pull / (1 + pull)
        self._normal = shrunk.growth * spread((multiplier > 0) / or_one(shrunk.slope).sqrt(), pull)

    def nearest(self, X: Tensor) -> Tensor:
        change = self._frames.coordinates(X)
        across = spread(self.term.ranks.dot(self._normal, change), X) * self._normal
        return X - self._frames.tensor(self._pull(change) + across)

    def feasible(self, X: Tensor, reflected: Tensor, tau: Tensor) -> Tensor:
        return X
