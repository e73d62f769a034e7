"""Harmonic interpolation: each hole is the mean of its neighbours. Along one axis it is linear."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm._iterative.options import Options
from torchstarm.kernels.portable import real_dot
from torchstarm.recovery._imputation.iteration import Iteration
from torchstarm.recovery._imputation.task import Fit, Task, named

# Of the first residual. It must be small for the middle of a wide hole to be reached.
_ACCURACY = 1e-4


@dataclass(frozen=True)
class Harmonic:
    """With no axes, and wherever they lead to no data, it leaves the sum of the slices' levels."""

    axes: tuple[int, ...]

    def __str__(self) -> str:
        return f"harmonic interpolation along {named(self.axes)}" if self.axes else "slice means"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        return Fit(self.fill(task.Y, task.known), self.fill)

    def fill(self, Y: Tensor, known: Tensor) -> Tensor:
        X = torch.where(known, Y, _slice_levels(Y, known))
        if self.axes:
            # It takes about as many steps as the widest hole is long. Every blend starts from it,
            # so the user's limits do not cut it short.
            steps = 2 * sum(Y.shape[axis] for axis in self.axes)
            _ConjugateGradients(X, known, self.axes).settle(Options(_ACCURACY, steps))
        return X


class _ConjugateGradients(Iteration):
    """Drives the Laplacian of `X` to zero in the holes, in place (Hestenes and Stiefel, 1952)."""

    wait = 4  # on a small tensor, a check costs as much as a step

    def __init__(self, X: Tensor, known: Tensor, axes: tuple[int, ...]) -> None:
        self.X, self.axes = X, axes
        self.free = (~known & known.any(axes, keepdim=True)).to(X.dtype)
        self.residual = -self._laplacian(X)
        self.direction, self.size = self.residual.clone(), real_dot(self.residual, self.residual)
        self.target = _ACCURACY**2 * float(self.size)

    def step(self, allowed: int) -> None:
        image = self._laplacian(self.direction)
        curvature = real_dot(self.direction, image)
        length = self.size / or_one(curvature) * (curvature > 0)
        self.X.addcmul_(self.direction, length)
        self.residual.addcmul_(image, length, value=-1)
        previous, self.size = self.size, real_dot(self.residual, self.residual)
        self.direction.mul_(self.size / or_one(previous)).add_(self.residual)

    def check(self) -> tuple[float, bool]:
        return (size := float(self.size)), size <= self.target

    def _laplacian(self, X: Tensor) -> Tensor:
        result = torch.zeros_like(X)
        for axis in self.axes:
            steps, count = X.diff(dim=axis), X.shape[axis] - 1
            result.narrow(axis, 0, count).sub_(steps)
            result.narrow(axis, 1, count).add_(steps)
        return result.mul_(self.free)


def _slice_levels(Y: Tensor, known: Tensor) -> Tensor:
    """The mean, plus an offset for each slice along each axis."""
    seen = known.to(Y.dtype)
    X = (Y * seen).sum() / seen.sum()
    for axes in 2 * ((0, 1), (0, 2), (1, 2)):
        # The 1 draws the offset of a slice with little data towards zero.
        X = X + ((Y - X) * seen).sum(axes, keepdim=True) / (seen.sum(axes, keepdim=True) + 1)
    return X
