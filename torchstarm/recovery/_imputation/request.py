"""What the search for one tensor is given, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm.recovery._imputation.task import Candidate


@dataclass(frozen=True, repr=False)
class Settings:
    """The blend that `impute` chose.

    Attributes:
        weights: the share of each model, by its description, largest first. They sum to 1.
        feature_axis: the axis whose slices were found to be in different units, or None.
    """

    weights: dict[str, float]
    # What a warm start tries again: nothing if the search was cut short, so that it is repeated.
    _models: tuple[Candidate, ...] = field(default=(), compare=False)
    feature_axis: int | None = None

    def __repr__(self) -> str:
        shares = [f"{weight:.0%} {model}" for model, weight in self.weights.items()]
        features = "" if self.feature_axis is None else f"features along axis {self.feature_axis}: "
        return features + (" + ".join(shares) or "no model")


@dataclass(frozen=True, kw_only=True)
class Request:
    """One tensor to fill, with three axes or more.

    Attributes:
        holes: those that matter, and that the hidden values imitate.
        guess: where the holes start from, if not from interpolation.
        models: the only ones to try besides interpolation, if any.
        advance: is told each share of the work that gets done. They sum to 1.
    """

    Y: Tensor
    observed: Tensor
    holes: Tensor
    guess: Tensor | None = None
    models: tuple[Candidate, ...] = ()
    options: Options
    advance: Callable[[float], None] = lambda share: None

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Request":
        guess = None if self.guess is None else function(self.guess)
        return replace(self, Y=function(self.Y) * self.observed, guess=guess)

    def part(self, index: Any) -> "Request":
        Y, observed, holes = (X[index].contiguous() for X in (self.Y, self.observed, self.holes))
        guess = None if self.guess is None else self.guess[index].contiguous()
        return replace(self, Y=Y, observed=observed, holes=holes, guess=guess)


@dataclass(frozen=True)
class Outcome:
    """A filled tensor, and what the hidden values say of it.

    Attributes:
        misses: the size of the blend's error at each hidden place, and NaN elsewhere.
        unreached: the axes along which slices are missing that the blend cannot predict.
    """

    X: Tensor
    misses: Tensor
    settings: Settings = field(default_factory=lambda: Settings({}))
    validation_error: float = math.nan
    is_cut_short: bool = False
    unreached: frozenset[int] = frozenset()
