"""The splitting for an isometric K. The other splittings override what differs from it."""

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem, or_one, spread
from torchstarm.kernels import paths
from torchstarm.recovery._models.exact import Exact
from torchstarm.transforms._basis import Basis

Shrink = Callable[[Tensor, Tensor], Tensor]

# The objective is reported to this relative accuracy, however loose the tolerance.
_OBJECTIVE_ACCURACY = 1e-9


class Splitting(PerItem):
    """Its step applies f's prox to the tensor itself.

    With `differentiable`, `step` has the right derivative in M too, in every direction.
    """

    per_item: ClassVar[tuple[str, ...]] = ("term",)

    def __init__(self, term: Exact, basis: Basis, differentiable: bool = False) -> None:
        self.term, self.basis, self.differentiable = term, basis, differentiable
        self.weights, self.ranks = basis.weights, basis.ranks

    def analyse(self, X: Tensor) -> Tensor:
        """The slices whose nuclear norms are summed."""
        return self.basis.forward(X)

    def lift(self, X: Tensor) -> Tensor:
        """The state of a primal point with no dual part."""
        return self.analyse(X)

    def prox(self, Z: Tensor, tau: Tensor, shrink: Shrink) -> Tensor:
        return shrink(Z, tau[:, None] * self.weights)

    def step(self, Z: Tensor, S: Tensor, tau: Tensor) -> Tensor:
        if self.differentiable:
            reflected = self.basis.inverse(S) - self.basis.adjoint(Z - S)
        else:
            reflected = self.basis.inverse(torch.lerp(Z, S, 2.0))
        return self.basis.forward(self.term.prox(reflected, tau)) - S

    def primal(self, S: Tensor) -> Tensor:
        """A feasible tensor near the state's."""
        return self.term.feasible(self.basis.inverse(S))

    def dual(self, Z: Tensor, S: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """A multiplier V for the data, and slices W with KᴴW = V, near the state's subgradient."""
        return self._dual_from((Z - S) / spread(tau, Z))

    def bounds(
        self, Z: Tensor, S: Tensor, tau: Tensor, tol: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A feasible X, its objective, and the value of a dual feasible point."""
        X = self.primal(S)
        norms = paths.nuclear_norms(self.analyse(X), min(_OBJECTIVE_ACCURACY, tol / 100))
        upper = self.ranks.sum((norms * self.weights).sum(1) + self.term.value(X))

        V, W = self.dual(Z, S, tau)
        dual_norm = self.ranks.gather(paths.spectral_norms(W) / self.weights).amax(1)
        value = self.ranks.dot(V, self.term.Y) - self.term.dual_penalty(V)
        lower = value / or_one(torch.maximum(dual_norm, self.term.dual_floor(V)))
        return X, upper, lower.clamp_min(0)

    def whole_planes(self) -> int:
        """How many matrices `whole_state` has per item."""
        return self.basis.domain.count

    def whole_state(self, Z: Tensor) -> Tensor:
        """The state as a single process would hold it."""
        return self.ranks.join(Z, 1)

    def own_state(self, whole: Tensor) -> Tensor:
        """The inverse of `whole_state`."""
        return self.ranks.share(whole, 1)

    def _dual_from(self, W: Tensor) -> tuple[Tensor, Tensor]:
        V = self.term.dual_feasible(self.basis.adjoint(W))
        return V, self.basis.inverse_adjoint(V)
