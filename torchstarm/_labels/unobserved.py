"""Holes that nobody wants filled: cells that are never observed, and the padding of a fold."""

from collections.abc import Sequence

import torch
from torch import Tensor


def never_observed(observed: Tensor, axes: Sequence[int]) -> Tensor:
    """True all along each cell that has no observed value along `axes`."""
    return ~observed.any(tuple(axes), keepdim=True).expand(observed.shape)


def anchors(observed: Tensor, unwanted: Tensor, axes: Sequence[int]) -> Tensor:
    """One tube in each row or column, along `axes` of the last three, that is wholly unwanted.

    The least nuclear norm puts zeros in a row with no observed value, so to observe a zero there
    changes nothing, except that the solver has no unreachable row to warn of.
    """
    found = torch.zeros_like(observed[..., :1])
    tubes = observed.any(-1, keepdim=True)
    for axis in axes:
        across = -5 - axis  # the other of -3 and -2
        counts = tubes.sum(axis, keepdim=True)
        fullest = torch.zeros_like(counts, dtype=torch.bool)
        fullest.scatter_(across, counts.argmax(across, keepdim=True), True)
        found |= unwanted.all((across, -1), keepdim=True) & fullest & (counts > 0)
    return found.expand(observed.shape)
