"""Keep the fibres along every axis near a subspace: a soft Tucker model.

It is iteratively reweighted least squares (Mohan and Fazel, 2012) on all unfoldings at once. As
under a truncated nuclear norm (Chen, Yang and Sun, 2020), the leading directions are not shrunk, so
a large slice is extrapolated at its own size. It leads where whole fibres are missing.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm._iterative.options import Options
from torchstarm.kernels import precision
from torchstarm.recovery._imputation.axes import along, principal_axes
from torchstarm.recovery._imputation.models.descent import ConjugateGradients
from torchstarm.recovery._imputation.models.harmonic import slice_levels
from torchstarm.recovery._imputation.models.iteration import Iteration
from torchstarm.recovery._imputation.task import Fit, Stage, Task

# The subspaces grow to this share of each axis over this many rounds.
_SHARE, _GROWTH = 0.2, 7
# A direction's cost falls with this power of its energy. More makes the fit erratic.
_SHARPNESS = 3
_ROUND = 8
# A fit has settled once this many rounds gained less than this share of the error.
_PATIENCE, _WORTHWHILE = 3, 0.01


@dataclass(frozen=True)
class Subspaces:
    stage = Stage.SHRINKING

    def __str__(self) -> str:
        return "subspaces along each axis"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        state = _Growing(self, task, options.tol)
        is_settled = state.settle(options)

        def finish(Y: Tensor, known: Tensor) -> Tensor:
            X = state.X
            for _ in range(_PATIENCE):
                X = self.round(Y, known, X, _SHARE)
            return X

        return Fit(state.X, finish, not is_settled)

    def round(self, Y: Tensor, known: Tensor, X: Tensor, share: float) -> Tensor:
        X = torch.where(known, Y, X)
        costs = [{axis: self._cost(X, axis, share)} for axis in range(X.ndim) if X.shape[axis] > 1]

        def form(V: Tensor) -> Tensor:
            total = along(costs[0], V).contiguous()
            for cost in costs[1:]:
                total += along(cost, V)
            return total

        return ConjugateGradients(X, (~known).to(X.dtype), form).after(_ROUND)

    def _cost(self, X: Tensor, axis: int, share: float) -> Tensor:
        energies, basis = principal_axes(X, axis)
        energies = energies / or_one(energies[-1]) + precision.epsilon(X.dtype) ** 1.5
        edge = energies[-1 - math.ceil(share * len(energies))]
        weights = (energies + edge).rsqrt() * (edge / (energies + edge)) ** _SHARPNESS
        return (basis.mH @ (weights[:, None] * basis)).to(X.dtype)


class _Growing(Iteration):
    stride = _ROUND

    def __init__(self, model: Subspaces, task: Task, tol: float) -> None:
        self.model, self.task, self.tol = model, task, tol
        self.X, self.errors = slice_levels(task.Y, task.known), list[float]()

    def step(self, allowed: int) -> None:
        share = _SHARE * min(1, (len(self.errors) + 1) / _GROWTH)
        self.X = self.model.round(self.task.Y, self.task.known, self.X, share)

    def check(self) -> tuple[float, bool]:
        self.errors.append(error := self.task.error(self.X))
        if len(self.errors) < _GROWTH:
            return error, False
        gain = error / max(self.errors[-1 - _PATIENCE], math.ulp(0))
        is_lost = self.task.is_lost(error * gain**2)
        return error, is_lost or gain > 1 - _WORTHWHILE or error <= 0.1 * self.tol * self.errors[0]
