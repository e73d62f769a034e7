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
    """Its step applies f's prox to the tensor itself. It sums the norms of `parts` tensors."""

    per_item: ClassVar[tuple[str, ...]] = ("term",)
    parts = 1
    condition = 1.0  # that of K

    def __init__(self, term: Exact, basis: Basis) -> None:
        self.term, self.basis = term, basis
        self.weights, self.ranks = basis.weights, basis.ranks

    def analyse(self, X: Tensor) -> Tensor:
        """The slices whose nuclear norms are summed."""
        return self.basis.forward(X)

    def synthesise(self, slices: Tensor) -> Tensor:
        """The adjoint of `analyse`."""
        return self.basis.adjoint(slices)

    def first_guess(self, X: Tensor) -> Tensor:
        """A point to start from, given a feasible one."""
        return X

    def lift(self, X: Tensor, dual: Tensor | None = None) -> Tensor:
        """The state of a primal point, with τ times a subgradient as its `dual` part."""
        return self.analyse(X) if dual is None else self.analyse(X) + dual

    def lift_dual(self, G: Tensor) -> Tensor:
        """A state whose inner product with every `lift(X)` is ⟨G, X⟩."""
        return self.basis.inverse_adjoint(G)

    def slices_of(self, Z: Tensor) -> Tensor:
        """The part of a state that is shrunk."""
        return Z[:, : len(self.weights)]

    def unweighted(self, W: Tensor) -> Tensor:
        """`(items, parts, slices, n1, n2)`, in which a subgradient has spectral norm 1."""
        return (W / self.weights[:, None, None]).unflatten(1, (self.parts, -1))

    def data_point(self, Z: Tensor, X: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """The arguments of f's prox at a solution, which has the state Z and the tensor X."""
        return 2 * X - self.basis.inverse(Z), tau

    def prox(self, Z: Tensor, tau: Tensor, shrink: Shrink) -> Tensor:
        return shrink(Z, tau[:, None] * self.weights)

    def step(self, Z: Tensor, S: Tensor, tau: Tensor) -> Tensor:
        X = self.term.prox(self.basis.inverse(torch.lerp(Z, S, 2.0)), tau)
        return self.basis.forward(X).sub_(S)

    def primal(self, Z: Tensor, S: Tensor, tau: Tensor) -> Tensor:
        """A feasible tensor near the state's."""
        return self.term.feasible(self.basis.inverse(S))

    def dual(self, Z: Tensor, S: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """A multiplier V for the data, and slices W with KᴴW = V, near the state's subgradient."""
        return self._dual_from((Z - S).div_(spread(tau, Z)))

    def bounds(
        self, Z: Tensor, S: Tensor, tau: Tensor, tol: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A feasible X, its objective, and the value of a dual feasible point.

        The state may be rough. The bounds are in the precision of τ, which is the splitting's own.
        """
        wide = torch.promote_types(Z.dtype, tau.dtype)
        Z, S = Z.to(wide), S.to(wide)
        lower, X = self._dual_value(*self.dual(Z, S, tau)), self.primal(Z, S, tau)
        return X, self._objective(X, min(_OBJECTIVE_ACCURACY, tol / 100)), lower

    def _objective(self, X: Tensor, accuracy: float) -> Tensor:
        norms = paths.nuclear_norms(self.analyse(X), accuracy)
        return self.ranks.sum((norms * self.weights).sum(1) + self.term.value(X))

    def _better(self, X: Tensor, other: Tensor | None) -> Tensor:
        """For each item, the point of lower objective."""
        if other is None:
            return X
        is_lower = self._objective(other, 1) < self._objective(X, 1)
        return torch.where(spread(is_lower, X), other, X)

    def _dual_value(self, V: Tensor, W: Tensor) -> Tensor:
        dual_norm = self.ranks.gather(paths.spectral_norms(W) / self.weights).amax(1)
        value = self.ranks.dot(V, self.term.Y) - self.term.dual_penalty(V)
        return (value / or_one(torch.maximum(dual_norm, self.term.dual_floor(V)))).clamp_min(0)

    def _dual_from(self, W: Tensor) -> tuple[Tensor, Tensor]:
        V = self.term.dual_feasible(self.basis.adjoint(W))
        return V, self.basis.inverse_adjoint(V)
