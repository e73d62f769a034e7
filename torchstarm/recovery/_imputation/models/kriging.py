"""Kriging under a Matérn covariance along some axes, and a refitted one along the others.

The prior's precision is a power of the Laplacian (Lindgren, Rue and Lindström, 2011), which the DCT
diagonalises. Unlike harmonic interpolation it leaves no spike at a lone sample, and it lets colours
or bands inform each other. It leads where very little is observed.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm._iterative.options import Options
from torchstarm.kernels import portable, precision
from torchstarm.recovery._imputation.axes import (
    along,
    back_along,
    named,
    power,
    principal_axes,
    spread_along,
)
from torchstarm.recovery._imputation.models.descent import ConjugateGradients
from torchstarm.recovery._imputation.models.iteration import fit_in_rounds
from torchstarm.recovery._imputation.task import Fit, Stage, Task
from torchstarm.transforms._fast import dct_matrix

# The power of the Laplacian: between a membrane's 1 and a thin plate's 2.
_SMOOTHNESS = 1.5
# The correlation reaches over about this many gaps between samples.
_REACH = 4.5
_ENERGY_FLOOR = 1e-3
_ROUND, _WORTHWHILE = 10, 0.01


@dataclass(frozen=True)
class Kriging:
    smooth: tuple[int, ...]
    stage = Stage.SMOOTHING

    def __str__(self) -> str:
        return f"kriging (smooth along {named(self.smooth)})"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        return fit_in_rounds(self.round, task, start, options, _ROUND, _WORTHWHILE)

    def round(self, Y: Tensor, known: Tensor, X: Tensor, options: Options) -> Tensor:
        """Refit the prior to `X`, and move towards its mean given the data."""
        X = torch.where(known, Y, X)
        centre = X.mean(self.smooth, keepdim=True)
        X, share = X - centre, known.sum() / known.numel()
        bases, precisions = self._prior(X, share)
        # Where the samples pin the field, they act on it like a mass of about this size.
        mass = share * portable.median(precisions.flatten()[:: 1 + X.numel() // 9973])
        easing = 1 / (precisions + mass)
        descent = ConjugateGradients(
            X,
            (~known).to(X.dtype),
            lambda V: back_along(bases, precisions * along(bases, V)),
            lambda V: back_along(bases, easing * along(bases, V)),
        )
        return (descent.after(_ROUND) + centre).contiguous()

    def _prior(self, X: Tensor, share: Tensor) -> tuple[dict[int, Tensor], Tensor]:
        """The basis along each axis, and the precision of each coefficient."""
        real = precision.real_of(X.dtype)
        roughness = torch.stack([power(X.diff(dim=axis)).mean() for axis in self.smooth])
        stiffness = (roughness.min() / or_one(roughness)).clamp_min(_ENERGY_FLOOR)
        stiffness = stiffness / stiffness.log().mean().exp()
        laplacian, scales = share ** (2 / len(self.smooth)) / _REACH**2, X.new_ones((), dtype=real)
        bases = {}
        for axis, n in enumerate(X.shape):
            if axis in self.smooth:
                places = torch.arange(n, dtype=real, device=X.device)
                bases[axis] = dct_matrix(n, real, X.device).to(X.dtype)
                bends = stiffness[self.smooth.index(axis)] * (2 - 2 * (places * math.pi / n).cos())
                laplacian = laplacian + spread_along(axis, bends, X.ndim)
            elif n > 1:
                energies, basis = principal_axes(X, axis)
                energies = (energies / or_one(energies[-1]) + _ENERGY_FLOOR).to(real)
                bases[axis], scales = (
                    basis.to(X.dtype),
                    scales / spread_along(axis, energies, X.ndim),
                )
        return bases, scales * laplacian**_SMOOTHNESS
