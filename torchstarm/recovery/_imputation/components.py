"""Where whole fibres are missing, their leading principal components can stand for them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm.recovery._imputation.axes import across, along, power, principal_axes
from torchstarm.recovery._imputation.holdout import hide
from torchstarm.recovery._imputation.models.harmonic import Harmonic
from torchstarm.recovery._imputation.request import Outcome, Request
from torchstarm.recovery._imputation.task import Task

_SHORTEST, _LONGEST = 16, 2048
# The energy that is dropped, as a share of the squared error: of an interpolation of this many
# components, and at most of the final blend. Most of it is noise, which nothing would predict.
_DROPPED, _LEADING, _MOST_DROPPED = 0.03, 4, 0.06


@dataclass(frozen=True)
class Components:
    """The rows of `basis` span what is kept along `axis`, and `dropped` is each slice's rest."""

    axis: int
    centre: Tensor
    basis: Tensor
    dropped: Tensor

    @staticmethod
    def of(request: Request) -> "Components | None":
        """None unless they at least halve the data."""
        Y, seen = request.Y, request.observed
        axes = [a for a, n in enumerate(Y.shape) if _SHORTEST <= n <= _LONGEST]
        axes = [axis for axis in axes if seen.any(axis).equal(seen.all(axis))]
        if not axes:
            return None
        axis = max(axes, key=Y.shape.__getitem__)
        fibres = Y.movedim(axis, -1)[seen.select(axis, 0)]
        if len(fibres) < 2 * Y.shape[axis]:  # too few to show the directions of the missing ones
            return None
        centre = fibres.mean(0)
        energies, basis = principal_axes(fibres - centre, 1)
        energies, basis = energies.flip(0) / fibres.numel(), basis.flip(0)
        shape = [-1 if other == axis else 1 for other in range(Y.ndim)]

        def leading(count: int) -> Components:
            rest = (energies[count:] @ power(basis[count:]) * Y.shape[axis]).to(Y.real.dtype)
            return Components(axis, centre.view(shape), basis[:count].to(Y.dtype), rest.view(shape))

        few = leading(_LEADING).reduced(request)
        task = Task.of(few.Y, few.observed, hide(few.observed, few.holes, seed=0))
        error = task.error(Harmonic(across(axis, Y.ndim)).fill(task.Y, task.known))
        tails = energies.flip(0).cumsum(0).flip(0)
        budget = _DROPPED * (error**2 * _LEADING / Y.shape[axis] + tails[_LEADING])
        count = max(int((tails > budget).sum()), _LEADING)
        return leading(count) if 2 * count <= Y.shape[axis] else None

    def reduced(self, request: Request) -> Request:
        def project(X: Tensor) -> Tensor:
            return along({self.axis: self.basis}, X - self.centre).contiguous()

        def cut(places: Tensor) -> Tensor:
            return places.any(self.axis, keepdim=True).expand(Y.shape).contiguous()

        Y, guess = project(request.Y), None if request.guess is None else project(request.guess)
        observed, holes = cut(request.observed), cut(request.holes)
        return replace(request, Y=Y * observed, observed=observed, holes=holes, guess=guess)

    def restored(self, outcome: Outcome, Y: Tensor) -> Outcome | None:
        """For the data `Y` itself, or None if the blend is so good that what was dropped counts."""
        squares = along({self.axis: power(self.basis).mT}, outcome.misses.square()) + self.dropped
        rounding = (100 * torch.finfo(Y.dtype).eps) ** 2
        if self.dropped.mean() > _MOST_DROPPED * squares.nanmean() + rounding:
            return None
        error = squares.nansum() / or_one(power(Y)[~squares.isnan()].sum())
        X = along({self.axis: self.basis.mH}, outcome.X) + self.centre
        return replace(outcome, X=X, misses=squares.sqrt(), validation_error=float(error.sqrt()))
