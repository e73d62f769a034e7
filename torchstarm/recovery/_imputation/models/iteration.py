"""The fit of one candidate to one tensor, as a method of the one loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstarm._iterative.loop import Method, Run, State, Verdict, iterate
from torchstarm._iterative.options import Options
from torchstarm._iterative.status import OPTIMAL, STALLED
from torchstarm.recovery._imputation.task import Fit, Task

MAX_ITER_DEFAULT = 1000


class Iteration(State, ABC):
    """The state of a fit, whose estimate is `X`.

    A step counts as `stride` iterations, and `wait` steps lie between checks.
    """

    X: Tensor
    best, stride, wait = (), 1, 1

    @abstractmethod
    def step(self, allowed: int) -> None: ...

    @abstractmethod
    def check(self) -> tuple[float, bool]:
        """The error, and whether it has settled."""

    def settle(self, options: Options) -> bool:
        """Iterate, and say whether the fit settled within its budget."""
        count = torch.zeros(1, dtype=torch.long, device="cpu")
        return bool(
            iterate(_Fitting(), self, Run((), count + STALLED, count), options).codes == OPTIMAL
        )


class _Fitting(Method[Iteration, Iteration]):
    max_iter = MAX_ITER_DEFAULT

    def init(self, problem: Iteration, run: Run[Any]) -> Iteration:
        return problem

    def step(self, state: Iteration, allowed: int) -> Iteration:
        state.step(min(allowed, state.stride))
        return state

    def check(self, state: Iteration, spent: Tensor) -> Verdict:
        error, done = (torch.tensor([value], device="cpu") for value in state.check())
        return Verdict(error, torch.where(done, OPTIMAL, STALLED), done, state.wait)

    def iterations_of_step(self, state: Iteration) -> int:
        return state.stride


def fit_in_rounds(
    one_round: Callable[[Tensor, Tensor, Tensor, Options], Tensor],
    task: Task,
    start: Tensor,
    options: Options,
    stride: int,
    worthwhile: float,
) -> Fit:
    """Repeat `one_round(Y, known, X, options)` until it gains less than a `worthwhile` share.

    A round counts as `stride` iterations. One more takes in the hidden values.
    """
    state = _Rounds(one_round, task, start, options, stride, worthwhile)
    is_settled = state.settle(options)
    return Fit(state.X, lambda Y, known: one_round(Y, known, state.X, options), not is_settled)


@dataclass
class _Rounds(Iteration):
    """A round may have checks of its own, and so wait for the device."""

    one_round: Callable[[Tensor, Tensor, Tensor, Options], Tensor]
    task: Task
    X: Tensor
    options: Options
    stride: int = 1
    worthwhile: float = 0.0

    def __post_init__(self) -> None:
        self.error = self.task.error(self.X)

    def step(self, allowed: int) -> None:
        options = replace(self.options, max_iter=allowed)
        self.X = self.one_round(self.task.Y, self.task.known, self.X, options)

    def check(self) -> tuple[float, bool]:
        previous, self.error = self.error, self.task.error(self.X)
        return self.error, not self.error < (1 - self.worthwhile) * previous
