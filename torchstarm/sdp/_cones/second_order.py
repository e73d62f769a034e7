"""Second-order cones, in the rotated form 2·p·q ≥ ‖w‖² with p, q ≥ 0.

A block (p, q, w) behaves as the Hermitian matrix [[p, w/√2], [w/√2, q]] would if one entry could
hold a vector: it has two eigenvalues, two coordinates to scale, and the determinant pq − ‖w‖²/2.
Alizadeh and Goldfarb, "Second-order cone programming", Mathematical Programming 95 (2003).
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstarm._iterative.items import or_one
from torchstarm.sdp._cones.cone import Cone, Scaling


@dataclass(frozen=True)
class SecondOrder(Cone):
    """`count` blocks of `length` numbers each."""

    order: int = 2
    length: int = 3
    is_matrix: ClassVar[bool] = False

    @staticmethod
    def holds(order: int, is_complex: bool) -> bool:
        return False

    @property
    def block_size(self) -> int:
        return self.length

    def blocks(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.count, self.length))

    def project(self, z: Tensor, kernel: str) -> Tensor:
        values, basis = self.spectrum(z)
        return self.from_spectrum(values.relu(), basis)

    def spectrum(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The basis has three columns: the two idempotents, and ones, which stand for the rest."""
        blocks = self.blocks(z)
        mean, identity = blocks[..., :2].mean(2, keepdim=True), self._padded(z.new_ones(2))
        apart = blocks - mean * identity
        radius = torch.linalg.vector_norm(apart, dim=2, keepdim=True) / 2**0.5
        axis = torch.where(radius > 0, apart / or_one(radius), self._padded(z.new_tensor([1, -1])))
        basis = (identity - axis) / 2, (identity + axis) / 2, torch.ones_like(axis)
        return torch.cat([mean - radius, mean + radius], 2), torch.stack(basis, 3)

    def from_spectrum(self, values: Tensor, basis: Tensor) -> Tensor:
        return (basis[..., :2] * values[:, :, None]).sum(3).flatten(1)

    def weighted(self, x: Tensor, basis: Tensor, weights: Tensor) -> Tensor:
        blocks, rest = self.blocks(x), weights[..., 0, 1:]
        along = (basis[..., :2] * blocks[..., None]).sum(2)
        own = self.from_spectrum((weights.diagonal(0, 2, 3) - rest) * along, basis)
        return own + (rest * blocks).flatten(1)

    def scaling(self, x: Tensor, s: Tensor) -> Scaling:
        return _Pair(self, x, s)

    def hermitian_part(self, x: Tensor) -> Tensor:
        return x

    def is_inside(self, x: Tensor) -> Tensor:
        blocks = self.blocks(x)
        return ((blocks[..., :1] > 0) & (mixed_determinant(blocks, blocks) > 0)).flatten(1).all(1)

    def factor_scales(self, v: Tensor) -> Tensor:
        return self.blocks(self.outer(v))[:, :, None]

    def diagonal(self, x: Tensor) -> Tensor:
        return self.blocks(x)[..., :2].flatten(1)

    def embed(self, diagonal: Tensor) -> Tensor:
        return self._padded(self._by_block(diagonal)).flatten(1)

    def outer(self, v: Tensor) -> Tensor:
        v = self._by_block(v)
        across = (v[..., :1] * v[..., 1:]).expand(-1, -1, self.length - 2)
        return torch.cat([v * v, across], 2).flatten(1)

    def times(self, w: Tensor, v: Tensor) -> Tensor:
        w, v = self.blocks(w), self._by_block(v)
        return (w[..., :2] * v + w[..., 2:].sum(2, keepdim=True) / 2 * v.flip(2)).flatten(1)

    def line_sums(self, w: Tensor) -> Tensor:
        return self.times(w, w.new_ones(1, self.count * self.order))

    def _padded(self, diagonal: Tensor) -> Tensor:
        return pad(diagonal, (0, self.length - 2))


class _Pair(Scaling):
    per_item = (*Scaling.per_item, "_pair", "_determinants")

    def __init__(self, cone: Cone, x: Tensor, s: Tensor) -> None:
        self._blocks, self._pair = cone.blocks, cone.blocks(torch.stack([x, s], 1))
        self._determinants = mixed_determinant(self._pair, self._pair) / 2
        self.failed = ~(self._determinants.log() + self._pair[..., :1].log()).isfinite()
        self.failed = self.failed.flatten(1).any(1)
        inverse = _adjugate(self._pair[:, 1]) / self._determinants[:, 1]
        self.x, self.inverse = x, inverse.flatten(1)

    def factors(self) -> tuple[Tensor, Tensor]:
        """A block has none, so these are X and S⁻¹ themselves, each as one row."""
        return self._pair[:, 0, :, None], self._blocks(self.inverse)[:, :, None]

    def times_inverse(self, x: Tensor, s: Tensor) -> Tensor:
        """The Jordan triple product."""
        X, S, Z = self._blocks(x), self._blocks(s), self._blocks(self.inverse)
        twice = _dot(X, S) * Z + _dot(Z, S) * X - mixed_determinant(X, Z) * _adjugate(S)
        return twice.flatten(1) / 2

    def lowest_rates(self, dx: Tensor, ds: Tensor) -> Tensor:
        """From the lower root of det(move − λ·block), in the form that does not cancel."""
        move, square = self._blocks(torch.stack([dx, ds], 1)), self._determinants
        linear, constant = mixed_determinant(move, self._pair), mixed_determinant(move, move) / 2
        far = linear.abs() + (linear**2 - 4 * square * constant).relu().sqrt()
        lowest = torch.where(linear > 0, 2 * constant / far, -far / (2 * square))
        return lowest.amin((2, 3))


def mixed_determinant(X: Tensor, Z: Tensor) -> Tensor:
    """det(X + Z) − det X − det Z for each block, with the last axis kept."""
    return _dot(X, _adjugate(Z))


def _adjugate(X: Tensor) -> Tensor:
    return torch.cat([X[..., 1:2], X[..., :1], -X[..., 2:]], -1)


def _dot(X: Tensor, Z: Tensor) -> Tensor:
    return (X * Z).sum(-1, keepdim=True)
