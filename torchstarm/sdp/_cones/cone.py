"""What the methods may ask of a cone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem, as_rows
from torchstarm.kernels import decompositions, elimination
from torchstarm.kernels.spectral import from_eigenpairs


class Scaling(PerItem, ABC):
    """What an interior-point step needs of a pair X, S inside a cone.

    Attributes:
        failed: the items whose pair is not strictly inside.
        inverse: S⁻¹.
    """

    per_item: ClassVar[tuple[str, ...]] = ("x", "inverse")
    x: Tensor
    failed: Tensor
    inverse: Tensor

    @abstractmethod
    def factors(self) -> tuple[Tensor, Tensor]:
        """Blocks with X = leftᴴ·left and S⁻¹ = rightᴴ·right."""

    def scaled_factors(self, D: Tensor | None) -> list[Tensor]:
        return [factor if D is None else factor * D for factor in self.factors()]

    @abstractmethod
    def times_inverse(self, x: Tensor, s: Tensor) -> Tensor:
        """The Hermitian part of x·s·S⁻¹."""

    @abstractmethod
    def lowest_rates(self, dx: Tensor, ds: Tensor) -> Tensor:
        """`(items, 2)`: the least eigenvalues r of X⁻¹dx and S⁻¹ds. A step −1/r leaves the cone."""


@dataclass(frozen=True)
class Cone(ABC):
    """`count` Hermitian blocks of one order, stored as one real vector `(items, size)`.

    A coordinate is a row of a block, together with its column. A cone whose blocks are not
    matrices says so in `is_matrix`, and replaces the methods that read them as such.
    """

    count: int
    order: int
    is_complex: bool = False
    is_matrix: ClassVar[bool] = True

    @staticmethod
    @abstractmethod
    def holds(order: int, is_complex: bool) -> bool:
        """Whether this kind of cone is that of such blocks."""

    @abstractmethod
    def project(self, z: Tensor, kernel: str) -> Tensor:
        """The nearest point of the cone; in single precision unless the kernel is `"exact"`."""

    @abstractmethod
    def spectrum(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues of z, and the basis in which the projection's derivative is diagonal."""

    @abstractmethod
    def scaling(self, x: Tensor, s: Tensor) -> Scaling: ...

    @property
    def block_size(self) -> int:
        return self.order**2 * (1 + self.is_complex)

    @property
    def size(self) -> int:
        return self.count * self.block_size

    def blocks(self, x: Tensor) -> Tensor:
        """`(..., size) -> (..., count, order, order)`. `as_rows` is the inverse."""
        entries = torch.complex(x[..., 0::2], x[..., 1::2]) if self.is_complex else x
        return entries.view(*entries.shape[:-1], self.count, self.order, self.order)

    def locate(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The block, row and column of places in the vector, and which are imaginary parts."""
        entry, n = places // (1 + self.is_complex), self.order
        return entry // n**2, entry // n % n, entry % n, places % (1 + self.is_complex) == 1

    def from_spectrum(self, values: Tensor, basis: Tensor) -> Tensor:
        return as_rows(from_eigenpairs(values, basis))

    def weighted(self, x: Tensor, basis: Tensor, weights: Tensor) -> Tensor:
        """x with each of its entries in the basis of a `spectrum` times a weight."""
        return as_rows(basis @ (weights * (basis.mH @ self.blocks(x) @ basis)) @ basis.mH)

    def hermitian_part(self, x: Tensor) -> Tensor:
        return as_rows(decompositions.hermitian_part(self.blocks(x)))

    def is_inside(self, x: Tensor) -> Tensor:
        """Whether each item is strictly inside."""
        return (elimination.cholesky(self.blocks(x), upper=False)[1] == 0).all(1)

    def factor_scales(self, v: Tensor) -> Tensor:
        """What scaling the coordinates by v multiplies the rows of a `Scaling`'s factors by."""
        return self._by_block(v)[:, :, None]

    def diagonal(self, x: Tensor) -> Tensor:
        return self._diagonals(x).flatten(1)

    def embed(self, diagonal: Tensor) -> Tensor:
        """The vector that has this diagonal and is zero elsewhere."""
        x = diagonal.new_zeros(len(diagonal), self.size)
        self._diagonals(x).copy_(self._by_block(diagonal))
        return x

    def outer(self, v: Tensor) -> Tensor:
        """vⱼ·vₖ for entry (j, k), in its real and its imaginary part."""
        columns = v.reshape(v.shape[0], self.count, self.order, 1)
        return (columns * self._as_lines(v)).flatten(1)

    def times(self, w: Tensor, v: Tensor) -> Tensor:
        """Σₖ w[j, k]·vₖ for each coordinate j, over real and imaginary parts alike."""
        return (self._lines(w) * self._as_lines(v)).sum(3).flatten(1)

    def line_sums(self, w: Tensor) -> Tensor:
        """`times`, for a v of ones."""
        return self._lines(w).sum(3).flatten(1)

    def _by_block(self, v: Tensor) -> Tensor:
        return v.view(v.shape[0], self.count, self.order)

    def _as_lines(self, v: Tensor) -> Tensor:
        """vₖ at entry k of every line."""
        lines = v.reshape(v.shape[0], self.count, 1, self.order)
        return torch.stack([lines, lines], 4).flatten(3) if self.is_complex else lines

    def _lines(self, x: Tensor) -> Tensor:
        return x.reshape(x.shape[0], self.count, self.order, self.block_size // self.order)

    def _diagonals(self, x: Tensor) -> Tensor:
        step = (self.order + 1) * (1 + self.is_complex)
        return x.reshape(x.shape[0], self.count, self.block_size)[..., ::step]
