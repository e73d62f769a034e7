"""Harmonic interpolation: each hole is the mean of its neighbours. Along one axis it is linear."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm.recovery._imputation.axes import across, named
from torchstarm.recovery._imputation.models.descent import ConjugateGradients
from torchstarm.recovery._imputation.models.iteration import Iteration
from torchstarm.recovery._imputation.task import Fit, Stage, Task

# Of the first residual. It must be small for the middle of a wide hole to be reached.
_ACCURACY = 1e-4


@dataclass(frozen=True)
class Harmonic:
    """With no axes, and wherever they lead to no data, it leaves the sum of the slices' levels."""

    axes: tuple[int, ...]
    stage = Stage.INTERPOLATING

    def __str__(self) -> str:
        return f"harmonic interpolation along {named(self.axes)}" if self.axes else "slice means"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        return Fit(self.fill(task.Y, task.known), self.fill)

    def fill(self, Y: Tensor, known: Tensor) -> Tensor:
        X = torch.where(known, Y, slice_levels(Y, known))
        if self.axes:
            # It takes about as many steps as the widest hole is long. Every blend starts from it,
            # so the user's limits do not cut it short.
            steps = 2 * sum(Y.shape[axis] for axis in self.axes)
            _Relaxing(X, known, self.axes).settle(Options(_ACCURACY, steps))
        return X


class _Relaxing(Iteration):
    """Drives the Laplacian of `X` to zero in the holes, in place."""

    wait = 4  # on a small tensor, a check costs as much as a step

    def __init__(self, X: Tensor, known: Tensor, axes: tuple[int, ...]) -> None:
        self.X, self.axes = X, axes
        free = (~known & known.any(axes, keepdim=True)).to(X.dtype)
        self.descent = ConjugateGradients(X, free, self._laplacian)
        self.target = _ACCURACY**2 * float(self.descent.size)

    def step(self, allowed: int) -> None:
        self.descent.step()

    def check(self) -> tuple[float, bool]:
        return (size := float(self.descent.size)), size <= self.target

    def _laplacian(self, X: Tensor) -> Tensor:
        result = torch.zeros_like(X)
        for axis in self.axes:
            steps, count = X.diff(dim=axis), X.shape[axis] - 1
            result.narrow(axis, 0, count).sub_(steps)
            result.narrow(axis, 1, count).add_(steps)
        return result


def slice_levels(Y: Tensor, known: Tensor) -> Tensor:
    """The mean, plus an offset for each slice along each axis."""
    seen = known.to(Y.dtype)
    X = (Y * seen).sum() / seen.sum()
    for axes in 2 * [across(axis, Y.ndim) for axis in reversed(range(Y.ndim))]:
        # The 1 draws the offset of a slice with little data towards zero.
        X = X + ((Y - X) * seen).sum(axes, keepdim=True) / (seen.sum(axes, keepdim=True) + 1)
    return X
