"""What a candidate model is given, and what it must provide."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

from torch import Tensor

from torchstarm._iterative.options import Options

# A fit with this many times the error of its rival is not expected to catch up.
_BEHIND = 1.3


@dataclass(frozen=True)
class Task:
    """One tensor whose observed values are split in two.

    Attributes:
        Y: the data, zero where it is not `known`, so that no fit can read a hidden value.
        known: where a fit may use the data.
        hidden: the flat indices of the values that judge it.
        answers: those values.
        importance: the factor on the error of each. Their squares sum to 1.
        rival: the least error of any model so far.
    """

    Y: Tensor
    known: Tensor
    hidden: Tensor
    answers: Tensor
    importance: Tensor
    rival: float = math.inf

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

    def is_lost(self, error: float) -> bool:
        """Whether a fit that expects to end near this error may as well give up."""
        return error > _BEHIND * self.rival

    def placed(self, values: Tensor, elsewhere: float) -> Tensor:
        """One value for each hidden place, in the shape of the data."""
        flat = values.new_full((self.Y.numel(),), elsewhere)
        return flat.index_copy(0, self.hidden, values).view(self.Y.shape)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Task":
        Y, answers = function(self.Y) * self.known, function(self.answers)
        return replace(self, Y=Y, answers=answers, rival=math.inf)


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


class Stage(IntEnum):
    """When a model has its turn. Each starts from the best blend of the stages before its own."""

    INTERPOLATING, SMOOTHING, SHRINKING, REFINING = range(4)


class Candidate(Protocol):
    """A model. Its `str` tells the user what it is."""

    @property
    def stage(self) -> Stage: ...

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit: ...
