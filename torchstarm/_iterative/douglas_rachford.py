"""Douglas–Rachford splitting with an adaptive step size, relaxation and Anderson acceleration.

The relaxed form is that of Eckstein and Bertsekas, Mathematical Programming 55 (1992).
"""

from abc import abstractmethod
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchstarm._iterative.anderson import MEMORY, Anderson
from torchstarm._iterative.balance import Balance
from torchstarm._iterative.loop import Method, ProblemT, State


class Iterate(State):
    """A point Z, its prox S for the step sizes `tau`, and the `move` that is zero at a solution.

    Attributes:
        memory: how many steps the acceleration remembers; below 2 there is none.
        accelerated_from: the count of steps at which it starts.
    """

    per_item = (*State.per_item, "Z", "S", "move", "tau", "balance", "anderson")
    memory, accelerated_from = MEMORY, 1

    def __init__(self, best: Any, Z: Tensor, tau: Tensor, balance: Balance) -> None:
        self.best, self.tau, self.balance, self.count = best, tau, balance, 0
        self.Z = self.S = self.move = Z
        self.anderson: Anderson | None = None


IterateT = TypeVar("IterateT", bound=Iterate)


class DouglasRachford(Method[ProblemT, IterateT]):
    """The step of every splitting method. A subclass gives its two halves, `init` and `check`."""

    relaxation: ClassVar[float]

    @abstractmethod
    def prox(self, state: IterateT) -> Tensor:
        """S, the first function's prox of Z."""

    @abstractmethod
    def move(self, state: IterateT) -> Tensor:
        """The second function's prox of 2S − Z, less S. The next step may overwrite it."""

    def advice(self, state: IterateT) -> Tensor | None:
        """Factors for τ that overrule the balance, with NaN for the items that are left to it."""
        return None

    def step(self, state: IterateT, allowed: int) -> IterateT:
        # Z makes its move only now, so that a check sees a Z, an S and a move that go together.
        if state.count:
            state.Z = self._moved(state)
        state.count += 1
        state.S = self.prox(state)
        if state.balance.is_due(state.count):
            advice = self.advice(state)
            factor, state.Z = state.balance.update(state.count, state.Z, state.S, state.tau, advice)
            state.tau = state.tau * factor
            if state.anderson is not None:
                state.anderson.forget(factor != 1)
        state.move = self.move(state)
        return state

    def _moved(self, state: IterateT) -> Tensor:
        if state.memory < 2 or state.count < state.accelerated_from:
            return torch.add(state.Z, state.move, alpha=self.relaxation, out=state.move)
        state.anderson = state.anderson or Anderson(state.Z, self.ranks, state.memory)
        return state.anderson.next(state.Z, state.move, self.relaxation)
