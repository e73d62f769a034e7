"""A data term with a metric ‖HX‖, where H acts on each tube."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from torchstarm._iterative.items import PerItem
from torchstarm.kernels import elimination
from torchstarm.recovery._models.exact import Exact


class Fit(PerItem, ABC):
    """What a splitting asks of the metric and of the term's prox in it.

    Attributes:
        axes: `prox` counts a tensor as fitting if it does so once a level is added, which is
            constant along these axes.
    """

    per_item: ClassVar[tuple[str, ...]] = ("term",)
    term: Exact
    axes: tuple[int, ...] = ()

    @abstractmethod
    def whiten(self, X: Tensor) -> Tensor:
        """HX."""

    @abstractmethod
    def unwhiten(self, U: Tensor) -> Tensor:
        """H⁻¹U."""

    @abstractmethod
    def to_dual(self, X: Tensor) -> Tensor:
        """HᴴHX."""

    @abstractmethod
    def from_dual(self, V: Tensor) -> Tensor:
        """(HᴴH)⁻¹V."""

    @abstractmethod
    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        """The minimiser of τ·f plus half the squared distance to X in the metric."""

    def nearest(self, X: Tensor) -> Tensor | None:
        """The projection of X onto the tensors that fit, if this metric has one worth trying."""
        return None

    def step_size(self, tau: Tensor) -> Tensor:
        """The τ that goes with a point of `prox` in a `Tangent`."""
        return tau


class ScalarFit(Fit):
    """HᴴH is a number, `weight`, so the term's own prox serves."""

    def __init__(self, term: Exact, weight: float) -> None:
        self.term, self._weight = term, weight

    def whiten(self, X: Tensor) -> Tensor:
        return self._weight**0.5 * X

    def unwhiten(self, U: Tensor) -> Tensor:
        return U / self._weight**0.5

    def to_dual(self, X: Tensor) -> Tensor:
        return self._weight * X

    def from_dual(self, V: Tensor) -> Tensor:
        return V / self._weight

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        return self.term.prox(X, self.step_size(tau))

    def step_size(self, tau: Tensor) -> Tensor:
        return tau / self._weight


class TubeFit(Fit):
    """H is any invertible matrix, `root`.

    Differences do not see the level of X, which in this metric could have very far to travel. So
    the fit of a smooth model takes the level upon itself.
    """

    def __init__(self, term: Exact, root: Tensor, axes: tuple[int, ...]) -> None:
        self.axes = axes
        self.term, self._root, self._inverse = term, root, elimination.inv(root)[0]

    def whiten(self, X: Tensor) -> Tensor:
        return X @ self._root.mT

    def unwhiten(self, U: Tensor) -> Tensor:
        return U @ self._inverse.mT

    def to_dual(self, X: Tensor) -> Tensor:
        return self.whiten(X) @ self._root.conj()

    def from_dual(self, V: Tensor) -> Tensor:
        return self.unwhiten(V @ self._inverse.conj())

    @abstractmethod
    def feasible(self, X: Tensor, reflected: Tensor, tau: Tensor) -> Tensor:
        """A point of small f near X, given that `prox(reflected, tau)` is near X too."""

    @abstractmethod
    def linearised(self, X: Tensor, tau: Tensor) -> "TubeFit":
        """The fit, without data, whose `prox` is the derivative of this one's at X."""
