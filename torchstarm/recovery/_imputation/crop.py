"""The part of a tensor on which models are tried before they meet the whole."""

import itertools
import math
from collections.abc import Sequence

from torch import Tensor

# A crop keeps its axes long enough for windows.
_NARROWEST = 8


def crop(
    interest: Tensor, known: Tensor, entries: float, whole: int | None = None
) -> tuple[slice, ...] | None:
    """A near-cube of about `entries` with known values and the most `interest`, if there is any.

    The axis `whole` is not cut. One along which the mask never changes adds few tests, so it is cut
    to half the side.
    """
    weights = [0.5 if known.any(a).equal(known.all(a)) else 1 for a in range(known.ndim)]
    sides, axes = list(known.shape), list(range(known.ndim))
    axes.sort(key=lambda axis: (axis != whole, sides[axis] / weights[axis]))
    for done, axis in enumerate(axes):
        if axis != whole:
            side = (entries / math.prod(weights[a] for a in axes[done:])) ** (1 / len(axes[done:]))
            sides[axis] = min(sides[axis], max(round(side * weights[axis]), _NARROWEST))
        entries /= sides[axis]
    scores = [(float(interest[b].sum() * known[b].sum()), b) for b in _boxes(known.shape, sides)]
    score, box = max(scores, key=lambda entry: entry[0])
    return box if score > 0 else None


def _boxes(shape: Sequence[int], sides: Sequence[int]) -> list[tuple[slice, ...]]:
    ranges = [
        [slice(first, first + side) for first in [*range(0, n - side, side), n - side]]
        for n, side in zip(shape, sides, strict=True)
    ]
    return list(itertools.product(*ranges))
