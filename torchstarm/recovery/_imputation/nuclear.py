"""`complete` as a candidate: as it is, and with M refitted to the estimate."""

import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstarm._iterative.budget import Budget
from torchstarm.recovery._api import complete
from torchstarm.recovery._imputation.task import Fit, Task, named, principal_axes
from torchstarm.recovery._results import CompletionResult

# The error settles long before the duality gap does, so M is refitted after this many iterations,
_ROUND = 15
# until a round gains less than this share of the error.
_WORTHWHILE = 0.03
# Row weights are the energies to this power. The floor keeps M well conditioned.
_WEIGHT_POWER, _ENERGY_FLOOR = -0.25, 1e-4


@dataclass(frozen=True)
class Plain:
    """`complete` with its defaults, which the blend should never lose to."""

    def __str__(self) -> str:
        return "completion (DCT along axis 2)"

    def fit(self, task: Task, start: Tensor, budget: Budget) -> Fit:
        result = _solve(task.Y, task.known, budget, warm_start=start)
        X = result.X
        return Fit(
            X,
            lambda Y, known: _solve(Y, known, budget, warm_start=X).X,
            result.status == "max_iter",
        )


@dataclass(frozen=True)
class Refitted:
    """Completion of the centred data, under the principal directions of the estimate's tubes.

    Attributes:
        tube: the axis that M acts on.
        smooth: as for `complete`, in the axes of the data.
        weighted: whether weak directions cost more, which draws the tubes towards a subspace.
    """

    tube: int
    smooth: tuple[int, ...] = ()
    weighted: bool = False

    def __str__(self) -> str:
        weights = " with row weights" * self.weighted
        smooth = f"; smooth along {named(self.smooth)}" * bool(self.smooth)
        return f"completion (centred; refitted M{weights} along axis {self.tube}{smooth})"

    def fit(self, task: Task, start: Tensor, budget: Budget) -> Fit:
        X, error, is_settled = start, task.error(start), False
        for done in range(0, budget.max_iter, _ROUND):
            rest = replace(budget, max_iter=budget.max_iter - done)
            X, previous = self._round(task.Y, task.known, X, rest), error
            error = task.error(X)
            is_settled = error >= (1 - _WORTHWHILE) * previous
            if is_settled or budget.is_late():
                break
        return Fit(X, lambda Y, known: self._round(Y, known, X, budget), not is_settled)

    def _round(self, Y: Tensor, known: Tensor, X: Tensor, budget: Budget) -> Tensor:
        order = [axis for axis in range(3) if axis != self.tube] + [self.tube]
        Y, known, X = (part.permute(order) for part in (Y, known, torch.where(known, Y, X)))
        centre = X.mean((0, 1))
        energies, M = principal_axes(X - centre, 2)
        if self.weighted and energies[-1] > 0:
            M = (energies / energies[-1]).clamp_min(_ENERGY_FLOOR)[:, None] ** _WEIGHT_POWER * M
        budget = replace(budget, max_iter=min(budget.max_iter, _ROUND))
        smooth = [order.index(axis) for axis in self.smooth]
        result = _solve(Y - centre, known, budget, M=M, smooth=smooth, warm_start=X - centre)
        return (result.X.to(X.dtype) + centre).movedim(2, self.tube).contiguous()


def _solve(Y: Tensor, known: Tensor, budget: Budget, **options: Any) -> CompletionResult:
    seconds = max(budget.deadline - time.monotonic(), 0)
    options |= {"tol": budget.tol, "max_iter": budget.max_iter, "time_limit": seconds}
    with warnings.catch_warnings():
        # Stopping early is intended, and the hidden values expose a model that cannot fill a row.
        warnings.simplefilter("ignore", UserWarning)
        return complete(Y, known, progress=False, **options)
