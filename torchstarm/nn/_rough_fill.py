"""Where an unrolled completion starts: standard units for each item, and a first fill.

A frame is `Y[..., k]`. `seen` is 1 where a value is observed, and Y is zero elsewhere.
"""

import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.kernels.quadratic import energy

ITEM, FRAME, TUBE = (-3, -2, -1), (-3, -2), (-1,)
# Added to mean squares of values near 1, so that an item without variation divides by no zero.
QUIET = 1e-14
# A tube that is seen only in frames with less deviation than this says little about the others.
_FLAT = 1e-4


def units(Y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Constants that bring (Y/peak − mean)/reach to at most 1, with no overflow on the way."""
    peak = Y.abs().amax(ITEM, keepdim=True)
    peak = torch.where(peak > 0, peak, 1)
    Y = Y / peak
    mean = Y.sum(ITEM, keepdim=True) / _count(seen, ITEM)
    reach = (seen * (Y - mean)).abs().amax(ITEM, keepdim=True)
    return peak, mean, reach + precision.epsilon(Y.dtype)


def levels(Y: Tensor, seen: Tensor, doubt: Tensor) -> Tensor:
    """The mean of each frame, drawn towards the item's as far as it could be chance.

    It counts for half when the variance of the means is `doubt` times that of its own error.
    """
    counts = _count(seen, FRAME)
    overall = Y.sum(ITEM, keepdim=True) / _count(seen, ITEM)
    centred = seen * (Y - overall)
    offsets = centred.sum(FRAME, keepdim=True) / counts
    chance = energy(seen * (centred - offsets), FRAME) / counts**2
    between = energy(offsets, TUBE) / Y.shape[-1] + QUIET
    return overall + offsets / (1 + doubt * chance / between)


def deviation(Y: Tensor, seen: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The root mean square of what is observed."""
    return (energy(Y, axes) / _count(seen, axes) + QUIET).sqrt()


def tube_fill(Y: Tensor, seen: Tensor) -> Tensor:
    """Each tube as the multiple of the frames' deviations that has its mean. Y has variance 1."""
    profile = torch.where(_count(seen, FRAME) > 1, deviation(Y, seen, FRAME), 1)
    return profile * (Y.sum(-1, keepdim=True) / ((seen * profile).sum(-1, keepdim=True) + _FLAT))


def _count(seen: Tensor, axes: tuple[int, ...]) -> Tensor:
    return seen.sum(axes, keepdim=True).clamp_min(1)
