"""What the SDP solvers return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchstarm._iterative import results
from torchstarm._iterative.status import Statuses, summary

_Variable = TypeVar("_Variable", Tensor, tuple[Tensor, ...])

METHOD_LENGTH, REDUCTIONS_LENGTH = 64, 512


def encoded(text: str, length: int, device: torch.device) -> Tensor:
    """Words, as an operator can return them."""
    return torch.from_numpy(np.frombuffer(text.encode().ljust(length), np.uint8).copy()).to(device)


def decoded(text: Tensor | str) -> str:
    if isinstance(text, str):
        return text
    return bytes(text.reshape(-1, text.shape[-1])[0].tolist()).decode().rstrip()


@dataclass(frozen=True, repr=False, eq=False)
class SDPResult(Generic[_Variable]):
    """A solution, or a proof that there is none. Numbers have the batch's shape.

    If `infeasible`, `y` and `S` prove it: S = Σ y[l]·A[l] ⪰ 0 and b·y = −1. If `unbounded`, `X` is
    a ray: X ⪰ 0 and ⟨A[l], X⟩ = 0 ≥ ⟨G[j], X⟩, and it improves the objective by 1.

    Attributes:
        X: the primal point; a tuple of blocks from `solve_blocks`.
        y: the multipliers of the equalities, followed by those of the inequalities.
        S: the dual slack: Σ y[l]·A[l] − C when maximising, and its negative when minimising.
        value: ⟨C, X⟩; infinite if the problem is infeasible or unbounded.
        gap: the estimated error in `value`, relative to it.
        primal_residual: the largest violation of a constraint, relative to that one's own size.
        dual_residual: likewise for the entries of the equation for `S`.
        status: a `Status`, or nested lists of them for a batch.
        converged: whether the status is `optimal`.
        iterations: summed over the methods that ran.
        method: the methods that ran, joined by `+`.
        history: `(checks, 2)`: the iteration, and the worst error at that time.
    """

    X: _Variable
    y: Tensor
    S: _Variable
    value: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    status: Statuses
    converged: Tensor
    iterations: Tensor
    method: str
    history: Tensor
    _point: tuple[Tensor, Tensor, Tensor] = field(kw_only=True)
    _reductions: Tensor | str = field(default="", kw_only=True)

    if not TYPE_CHECKING:
        status, history = results.status_field(), results.history_field()
        method = results.decoded_field(decoded)

    @property
    def reductions(self) -> tuple[str, ...]:
        """The symmetry that was used, with the blocks and constraints before and after it.

        It is empty if none was found, or if the answer came from the problem as given.
        """
        return tuple(decoded(self._reductions).splitlines())

    def __repr__(self) -> str:
        numbers = {"value": self.value, "gap": self.gap, "iterations": self.iterations}
        return summary("SDPResult", self.status, **numbers)
