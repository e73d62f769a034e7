"""Shrink the singular values of matrices that change little from call to call. No autograd.

One step of subspace iteration from the last call's directions leaves a small Gram matrix that is
nearly diagonal. So it needs no eigendecomposition: a function of it follows to first order from its
diagonal, and one damped rotation takes the directions most of the way to its eigenvectors. On a
sequence of matrices that converges, the result converges to the exact one.
"""

import copy
from typing import Self

import torch
from torch import Tensor

from torchstarm.kernels import elimination, precision

# Directions kept below the threshold, so that those near it converge and new ones can rise.
_SPARE_DIRECTIONS = 4
_SPARE_SHARE = 0.1
# Rotations between directions are damped by this share of their squared coupling to all others.
_DAMPING = 0.25
# Singular values below this share of τ are all alike.
_NEGLIGIBLE = 1e-3
# While the tracked values stay in this range, the directions' images are nearly orthogonal.
_TAME = (1e-2, 1e3)


class Subspace:
    """Follows the leading singular subspace, at the cost of a few products as thin as the rank."""

    def __init__(self) -> None:
        self._directions: Tensor | None = None  # (..., tracked, columns)
        self._values: Tensor | None = None  # their singular values, over τ
        self._is_tame = False

    def __call__(self, matrices: Tensor, tau: Tensor) -> Tensor:
        if matrices.shape[-2] < matrices.shape[-1]:
            return self(matrices.mH, tau).mH
        if self._directions is None:
            # Random directions need one step of their own before they are worth anything.
            self._directions = _random_rows(matrices, matrices.shape[-1] // 2 + 1)
            self(matrices, tau)
        shrunk, self._directions, self._values = _follow(
            matrices, tau, self._directions, self._is_tame
        )
        return shrunk

    def select(self, index: Tensor) -> Self:
        chosen = copy.copy(self)
        if self._directions is not None and self._values is not None:
            chosen._directions, chosen._values = self._directions[index], self._values[index]
        return chosen

    def adapt(self) -> None:
        """Match the number of directions to the ranks just seen. This synchronises."""
        if self._directions is None or self._values is None or not self._values.numel():
            return
        tracked, columns = self._directions.shape[-2:]
        seen = (self._values > 1).sum(-1).max(), *self._values.aminmax()
        count, lowest, highest = torch.stack(seen).tolist()
        rank = int(count)
        wanted = rank + _SPARE_DIRECTIONS + int(_SPARE_SHARE * rank)
        if rank > tracked - _SPARE_DIRECTIONS // 2:
            wanted += rank // 2  # the true rank may be well above what fits
        wanted = min(wanted, columns)
        self._is_tame = wanted <= tracked and _TAME[0] < lowest <= highest < _TAME[1]
        if wanted < tracked:
            strongest = self._values.topk(wanted).indices[..., None]
            self._directions = self._directions.take_along_dim(strongest, -2)
        elif wanted > tracked:
            fresh = _random_rows(self._directions, wanted - tracked)
            self._directions = torch.cat([self._directions, fresh], -2)


def _random_rows(like: Tensor, count: int) -> Tensor:
    """Real rows, so that a real slice among complex ones stays exactly real."""
    generator = torch.Generator(like.device).manual_seed(like.shape[-2] + count)
    rows = like.real.new_empty(count, like.shape[-1]).normal_(generator=generator).to(like.dtype)
    return rows.expand(*like.shape[:-2], -1, -1)


def _follow(
    matrices: Tensor, tau: Tensor, directions: Tensor, is_tame: bool
) -> tuple[Tensor, Tensor, Tensor]:
    tau = tau[..., None, None]
    basis = _orthonormal_rows(directions @ matrices.mH, tau, is_tame)
    reduced = (basis @ matrices).div_(tau)
    gram = reduced @ reduced.mH
    values = gram.diagonal(0, -2, -1).real.sqrt()
    shrunk = basis.mH @ (_surviving_share(gram, values).mul_(tau) @ reduced)
    return shrunk, _rotation(gram, values) @ reduced, values


def _orthonormal_rows(rows: Tensor, tau: Tensor, is_tame: bool) -> Tensor:
    """By Cholesky, which squares the condition number: wild rows need double, and a shift."""
    if is_tame:  # the inverse and a product are quicker than a solve with many sides
        factor = elimination.cholesky(rows @ rows.mH, upper=False)[0]
        unit = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device).expand(factor.shape)
        return torch.linalg.solve_triangular(factor, unit, upper=False, left=False) @ rows
    wide = rows.to(precision.widest(rows.dtype, rows.device))
    gram, shift = wide @ wide.mH, precision.epsilon(wide.dtype) ** 0.8
    gram.diagonal(0, -2, -1).mul_(1 + shift).add_(shift * tau[..., 0] ** 2)
    factor = elimination.cholesky(gram, upper=False)[0]
    return torch.linalg.solve_triangular(factor, wide, upper=False).to(rows.dtype)


def _surviving_share(gram: Tensor, values: Tensor) -> Tensor:
    """f(gram) for f(σ²) = max(1 − 1/σ, 0): f on the diagonal, its divided differences off it."""
    excess, clipped = values**2 - 1, values.clamp_min(1)
    slopes = _sums(excess.relu()).div_(_sums(excess.abs() + _NEGLIGIBLE**2).mul_(_sums(clipped)))
    share = gram * slopes.div_(clipped[..., None] * clipped[..., None, :])
    share.diagonal(0, -2, -1).copy_(1 - 1 / clipped)
    return share


def _rotation(gram: Tensor, values: Tensor) -> Tensor:
    """Turns the rows that have this Gram matrix toward singular vectors of unit length."""
    coupling = gram / _sums(values + _NEGLIGIBLE)
    coupling.diagonal(0, -2, -1).zero_()
    damping = _DAMPING * torch.linalg.vector_norm(coupling, dim=-1) ** 2 + _NEGLIGIBLE**2
    gaps = values[..., None] - values[..., None, :]
    rotation = coupling.mul_(gaps).div_(_sums(damping).addcmul_(gaps, gaps))
    rotation.diagonal(0, -2, -1).fill_(1)
    return rotation.div_(values.clamp_min(_NEGLIGIBLE)[..., None])


def _sums(values: Tensor) -> Tensor:
    return values[..., None] + values[..., None, :]
