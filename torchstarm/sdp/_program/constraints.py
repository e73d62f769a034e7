"""The part of the constraints that acts on one cone, however it is stored."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeVar

import scipy.sparse
from torch import Tensor

from torchstarm._iterative.items import PerItem
from torchstarm.sdp._cones.cone import Cone, Scaling

_Derived = TypeVar("_Derived")


class Constraints(PerItem, ABC):
    """m Hermitian constraints. `values` has one item if the whole batch shares them.

    Costs count the operations that a matrix product does in the same time.
    """

    per_item = may_be_shared = ("values", "_squares")
    is_passing = False  # used too few times to repay anything `derived`

    def __init__(self, cone: Cone, m: int, values: Tensor) -> None:
        self.cone, self.m, self.values = cone, m, values
        self._squares = values.detach().square()  # every scale is measured with them
        self._derived: dict[str, tuple[Tensor, Any]] = {}

    def squared(self) -> Self:
        return self.mapped(lambda squares: squares)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        """The constraints whose entries are a function of these entries' squares."""
        mapped = copy.copy(self)
        mapped.values, mapped.is_passing = function(self._squares), True
        return mapped

    def derived(self, name: str, build: Callable[[], _Derived]) -> _Derived:
        """What `build` makes of the values. It is kept until a copy has other values."""
        if name not in self._derived or self._derived[name][0] is not self.values:
            self._derived = {**self._derived, name: (self.values, build())}
        return self._derived[name][1]

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def gram(self, scales: Tensor | None) -> Tensor:
        """A·diag(scales)²·Aᵀ: `(items or 1, m, m)`, or perhaps only its diagonal if that is all."""

    @abstractmethod
    def schur(self, scaling: Scaling, D: Tensor | None, single: bool) -> Tensor:
        """Re tr(Aᵢ X Aⱼ S⁻¹) summed over blocks, where `D` scales the rows of the factors."""

    @abstractmethod
    def weighted_gram(self, Q: Tensor, weights: Tensor) -> Tensor:
        """The inner products of the QᴴAᵢQ, with a weight for each entry."""

    @abstractmethod
    def apply_cost(self) -> float: ...

    @abstractmethod
    def schur_cost(self) -> tuple[float, float]:
        """Per problem: the operations, and the entries held at once."""

    @abstractmethod
    def touched(self) -> Tensor:
        """`(2, pairs)`: each constraint and block where some item has an entry."""

    @abstractmethod
    def by_block(self, rows: Tensor) -> "Constraints":
        """Each block as a problem of its own, with the constraints `rows[block]`; m means none."""

    @abstractmethod
    def to_dense(self) -> Tensor:
        """`(items or 1, m, size)`."""

    @abstractmethod
    def to_scipy(self) -> scipy.sparse.csr_array:
        """The first item's matrix."""
