"""What a candidate model is given, and what it must provide."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm.kernels import decompositions, precision

# A crop keeps its axes long enough for windows.
_NARROWEST = 8


@dataclass(frozen=True)
class Task:
    """One tensor `(n1, n2, n3)` whose observed values are split in two.

    Attributes:
        Y: the data, zero where it is not `known`, so that no fit can read a hidden value.
        known: where a fit may use the data.
        hidden: the flat indices of the values that judge it.
        answers: those values.
        importance: the factor on the error of each. Their squares sum to 1.
    """

    Y: Tensor
    known: Tensor
    hidden: Tensor
    answers: Tensor
    importance: Tensor

    @staticmethod
    def of(Y: Tensor, observed: Tensor, weights: Tensor) -> "Task":
        """Hide the values that have a positive weight."""
        known, hidden = observed & (weights == 0), weights.flatten().nonzero()[:, 0]
        importance = (weights.flatten()[hidden] / weights.sum()).sqrt()
        return Task(Y * known, known, hidden, Y.flatten()[hidden], importance)

    def misses(self, X: Tensor) -> Tensor:
        return (X.flatten()[self.hidden] - self.answers) * self.importance

    def error(self, X: Tensor) -> float:
        """The root mean square error on the hidden values."""
        return float(self.misses(X).norm())

    def placed(self, values: Tensor, elsewhere: float) -> Tensor:
        """One value for each hidden place, in the shape of the data."""
        flat = values.new_full((self.Y.numel(),), elsewhere)
        return flat.index_copy(0, self.hidden, values).view(self.Y.shape)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Task":
        return replace(self, Y=function(self.Y) * self.known, answers=function(self.answers))


@dataclass(frozen=True)
class Fit:
    """An estimate from the known values.

    Attributes:
        X: the estimate.
        finish: continues the fit with the data and the mask of all observed values.
        is_cut_short: whether the budget ended the fit while it was still improving.
    """

    X: Tensor
    finish: Callable[[Tensor, Tensor], Tensor]
    is_cut_short: bool = False


class Candidate(Protocol):
    """A model. Its `str` tells the user what it is."""

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit: ...


def principal_axes(X: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The energies of the fibres along `axis`, rising, and the unitary matrix that sorts them."""
    fibres = X.movedim(axis, -1).reshape(-1, X.shape[axis])
    fibres = fibres.to(precision.widest(X.dtype, X.device))
    energies, vectors = decompositions.eigh(fibres.mT @ fibres.conj())
    return energies, vectors.mH.resolve_conj()


def crop(
    interest: Tensor, known: Tensor, entries: float, whole: int | None = None
) -> tuple[slice, ...] | None:
    """A near-cube of about `entries` with known values and the most `interest`, if there is any.

    The axis `whole` is not cut.
    """
    sides = list(known.shape)
    for done, axis in enumerate(sorted(range(3), key=lambda axis: (axis != whole, sides[axis]))):
        if axis != whole:
            sides[axis] = min(sides[axis], max(round(entries ** (1 / (3 - done))), _NARROWEST))
        entries /= sides[axis]
    ranges = [
        [slice(first, first + side) for first in [*range(0, n - side, side), n - side]]
        for n, side in zip(known.shape, sides, strict=True)
    ]
    scores = [
        (float(interest[box].sum() * known[box].sum()), box) for box in itertools.product(*ranges)
    ]
    score, box = max(scores, key=lambda entry: entry[0])
    return box if score > 0 else None


def across(axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(3) if other != axis)


def named(axes: tuple[int, ...]) -> str:
    return f"{'axis' if len(axes) == 1 else 'axes'} {', '.join(map(str, axes))}"
