"""The fit of one candidate to one tensor, as a method of the one loop."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchstarm._iterative.loop import Method, Run, State, Verdict, iterate
from torchstarm._iterative.options import Options
from torchstarm._iterative.status import OPTIMAL, STALLED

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
