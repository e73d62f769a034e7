"""Observed values are kept. The other models override what differs from this one."""

import copy
import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem, as_rows, or_one, spread
from torchstarm.kernels import precision
from torchstarm.transforms._basis import Basis


class Exact(PerItem):
    """X equals Y where it is observed.

    Attributes:
        Y: the data `(items, n1, n2, n3)` over `scale`, zero in the holes.
        scale: a power of two near each item's largest value, so that dividing by it is exact.
        seen: 1 where observed, else 0. Products with it are far faster than `torch.where`.
        size: the term's own number, per item.
        grows_with_M: whether `size` is in proportion to the Frobenius norm of M.
        gradient_gap: where gradients are within 1%. They are off by ten times the gap, and by far
            more while a singular value is still on the wrong side of its threshold.
    """

    per_item = ("Y", "scale", "seen", "free", "size")
    may_be_shared = ("seen", "free")
    keeps_observed, grows_with_M = True, False
    gradient_gap = 1e-5

    def __init__(self, Y: Tensor, observed: Tensor, basis: Basis, level: float) -> None:
        self.ranks, self.seen = basis.ranks, observed.to(precision.real_of(Y.dtype))
        self.scale = or_one(self.ranks.largest(as_rows(Y).abs())).log2().floor().exp2()
        self.Y, self.free = Y / spread(self.scale, Y), 1 - self.seen
        self.size, self.tube_shape = self._size_for(level, basis), basis.domain.tube_shape

    def with_data(self, Y: Tensor) -> Self:
        """The term for the same data in another precision."""
        term, real = copy.copy(self), precision.real_of(Y.dtype)
        term.Y, term.size = Y, self.size.to(real)
        term.seen, term.free = self.seen.to(real), self.free.to(real)
        return term

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        """The minimiser of τ·f plus half the squared distance to X."""
        return torch.addcmul(self.Y, self.free, X)

    def prox_derivative(self, X: Tensor, tau: Tensor) -> Callable[[Tensor], Tensor]:
        """From a small change of X to that of `prox`."""
        return self.free.mul

    def feasible(self, X: Tensor) -> Tensor:
        """The nearest point where f is finite."""
        return self.prox(X, self.size)

    def value(self, X: Tensor) -> Tensor:
        """f at a feasible point, over the rows that this process holds."""
        return torch.zeros_like(self.size)

    def dual_feasible(self, V: Tensor) -> Tensor:
        """The nearest multiplier whose conjugate value is finite. So is that of any fraction."""
        return self.seen * V

    def dual_penalty(self, V: Tensor) -> Tensor:
        """What the dual value falls short of ⟨V, Y⟩ by."""
        return torch.zeros_like(self.size)

    def dual_floor(self, V: Tensor) -> Tensor:
        """The least that V may be divided by and stay feasible."""
        return torch.zeros_like(self.size)

    def total(self, X: Tensor, axes: tuple[int, ...]) -> Tensor:
        """The sum along some axes of `(n1, n2, *tube_shape)`, over the rows of all processes."""
        shape = self.tube_shape if max(axes) >= 2 else X.shape[-1:]
        total = X.unflatten(-1, shape).sum([axis + 1 for axis in axes], keepdim=True)
        total = self.ranks.sum(total) if 0 in axes else total
        return total.expand(*total.shape[: X.ndim - 1], *shape).flatten(X.ndim - 1)

    def observed_count(self) -> Tensor:
        counts = self.seen.sum((1, 2, 3))
        return self.ranks.sum(counts.expand(len(self.Y)) * (self.Y.shape[3] // self.seen.shape[3]))

    def observed_share(self) -> Tensor:
        rows, *others = self.Y.shape[1:]
        return self.observed_count() / (self.ranks.total(rows) * math.prod(others))

    def _size_for(self, level: float, basis: Basis) -> Tensor:
        return torch.full_like(self.scale, level)

    def _misfit(self, X: Tensor) -> Tensor:
        return self.seen * X - self.Y
