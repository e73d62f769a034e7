"""Paying for outliers: a small lasso for each tube.

It is solved by the primal–dual semismooth Newton method of Hintermüller and Stadler, SIAM Journal
on Scientific Computing 28 (2006), whose steps do not mind the condition of the metric.
"""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one, spread
from torchstarm.kernels import elimination, precision
from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._splittings._fits.fit import TubeFit

# Newton steps from scratch, and from the answer of the last call. Their number is fixed so that no
# step waits for the device. What they leave vanishes as the splitting converges.
_COLD_STEPS, _WARM_STEPS = 25, 1
# The most entries that the matrices of the tubes take at once.
_CHUNK = 2**20


class _Iterate(NamedTuple):
    """The misfit e, and a subgradient of ‖e‖₁."""

    misfit: Tensor
    signs: Tensor


class OutliersFit(TubeFit):
    """Goes on from the answer of its last call.

    Tubes are held as `(items, n1, n2, n3, parts)`, with two real parts for a complex number.
    """

    per_item: ClassVar[tuple[str, ...]] = ("term", "_last")

    def __init__(self, term: Exact, root: Tensor, axes: tuple[int, ...]) -> None:
        super().__init__(term, root, axes)
        units = torch.eye(len(root) * (1 + root.is_complex()), device=root.device)
        units = _from_parts(units.to(root.real.dtype).unflatten(1, (len(root), -1)))
        self._gram = _as_parts(self.to_dual(units)).flatten(1)
        # With this, rounding cannot make a Newton matrix indefinite.
        self._gram.diagonal().mul_(1 + len(units) * precision.epsilon(root.dtype))
        self._last: _Iterate | None = None

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        self._last = self._newton(X, tau, self._last)
        return self.term.Y + _from_parts(self._last.misfit)

    def feasible(self, X: Tensor, reflected: Tensor, tau: Tensor) -> Tensor:
        return self.prox(reflected, tau)

    def linearised(self, X: Tensor, tau: Tensor) -> TubeFit:
        price = self._price(tau)
        curvature = _linearise(self._newton(X, tau, None), price)[1]
        return _Derivative(self, price[..., None] * curvature)

    def _newton(self, X: Tensor, tau: Tensor, start: _Iterate | None) -> _Iterate:
        target, price = _as_parts(X - self.term.Y), self._price(tau)
        point = start or _Iterate(target, torch.zeros_like(target))
        for _ in range(_COLD_STEPS if start is None else _WARM_STEPS):
            signs, curvature = _linearise(point, price)
            pull = _as_parts(self.to_dual(_from_parts(target - point.misfit)))
            change = _solve(self._gram, price[..., None] * curvature, pull - price * signs)
            signs = signs + (curvature * change[..., None, :]).sum(-1)
            point = _Iterate(point.misfit + change, signs / _lengths(signs).clamp_min(1))
        return point

    def _price(self, tau: Tensor) -> Tensor:
        return (spread(tau * self.term.size, self.term.Y) * self.term.seen)[..., None]


class _Derivative(OutliersFit):
    """The prox of the quadratic that has the term's curvature."""

    per_item = ("term", "_curvature")

    def __init__(self, fit: OutliersFit, curvature: Tensor) -> None:
        vars(self).update(vars(fit))
        self._curvature = curvature

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        return _from_parts(_solve(self._gram, self._curvature, _as_parts(self.to_dual(X))))

    def feasible(self, X: Tensor, reflected: Tensor, tau: Tensor) -> Tensor:
        return X


def _linearise(point: _Iterate, price: Tensor) -> tuple[Tensor, Tensor]:
    """The signs of the misfit and their derivative, with the kink rounded off below rounding."""
    misfit, epsilon = point.misfit, precision.epsilon(price.dtype)
    lengths, kink = _lengths(misfit), epsilon * or_one(price)
    is_outlier, lengths = lengths > kink, lengths.maximum(kink)
    signs = misfit / lengths
    along = (point.signs * is_outlier)[..., None] * signs[..., None, :]
    # Along an outlier the curvature is zero, and rounding must not take it below.
    unit = (1 + 8 * epsilon) * torch.eye(misfit.shape[-1], dtype=price.dtype, device=price.device)
    return signs, (unit - (along + along.mT) / 2) / lengths[..., None]


def _solve(gram: Tensor, blocks: Tensor, sides: Tensor) -> Tensor:
    """Solve with `gram` plus each tube's diagonal `blocks`, a few tubes at a time."""
    n3, parts = sides.shape[-2:]
    count, solutions = max(_CHUNK // gram.numel(), 1), []
    for own, side in zip(
        blocks.flatten(0, 2).split(count), sides.flatten(0, 2).split(count), strict=True
    ):
        matrices = gram.repeat(len(own), 1, 1)
        matrices.view(-1, n3, parts, n3, parts).diagonal(0, 1, 3).add_(own.movedim(1, -1))
        factors = elimination.cholesky(matrices, upper=False)[0]
        solutions.append(torch.cholesky_solve(side.flatten(1)[..., None], factors))
    return torch.cat(solutions).view(sides.shape)


def _lengths(parts: Tensor) -> Tensor:
    return parts.abs() if parts.shape[-1] == 1 else torch.hypot(parts[..., :1], parts[..., 1:])


def _as_parts(X: Tensor) -> Tensor:
    return torch.view_as_real(X.resolve_conj()) if X.is_complex() else X[..., None]


def _from_parts(parts: Tensor) -> Tensor:
    return parts[..., 0] if parts.shape[-1] == 1 else torch.view_as_complex(parts.contiguous())
