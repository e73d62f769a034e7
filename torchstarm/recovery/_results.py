"""What `complete` and `robust_pca` return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

from torchstarm._iterative import results, status
from torchstarm._iterative.status import Statuses
from torchstarm._labels import Labelled


@dataclass(frozen=True)
class Start:
    """What a later solve resumes from, and what gradients are computed from.

    None of it is transformed, so it still fits when M has moved a little.

    Attributes:
        dual: `(..., parts, n1, n2, n3)`, the norm's subgradient at X or at each of its differences.
        step_sizes: `(..., n3)`, the τ of each slice.
    """

    X: Tensor
    dual: Tensor | None = None
    step_sizes: Tensor | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """How near the optimum an answer is. Tensors have the batch's shape.

    Attributes:
        objective: the value that the returned answer attains.
        lower_bound: the value of a dual feasible point, below which no answer can be.
        gap: `(objective - lower_bound) / objective`.
        status: a `Status`, or nested lists of them for a batch.
        converged: whether the gap meets the tolerance.
        iterations: the most that any slice of the item took.
    """

    objective: Tensor
    lower_bound: Tensor
    gap: Tensor
    status: Statuses
    converged: Tensor
    iterations: Tensor

    if not TYPE_CHECKING:
        status = results.status_field()


@dataclass(frozen=True, repr=False, eq=False)
class Certified(Certificate):
    """What every recovery model reports."""

    history: Tensor
    """`(checks, 2)`: the iteration, and the worst estimated gap at that time."""
    _start: Start = field(kw_only=True)

    if not TYPE_CHECKING:
        history = results.history_field()

    def _summary(self, **answer: Tensor) -> str:
        numbers = {"objective": self.objective, "gap": self.gap, "iterations": self.iterations}
        return status.summary(type(self).__name__, self.status, **answer, **numbers)


@dataclass(frozen=True, repr=False, eq=False)
class CompletionResult(Certified, Labelled):
    """A completed tensor `X`, with the certificate of its optimality."""

    X: Tensor

    def __repr__(self) -> str:
        return self._summary(X=self.X)


@dataclass(frozen=True, repr=False, eq=False)
class RobustPCAResult(Certified, Labelled):
    """`low_rank` and `sparse`, which add up to Y where it is observed, and their certificate."""

    low_rank: Tensor
    sparse: Tensor

    _ANSWER, _DIFFERENCES = "low_rank", ("sparse",)

    def __repr__(self) -> str:
        return self._summary()
