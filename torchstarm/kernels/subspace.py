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

from torchstarm.kernels import decompositions, elimination, precision

# Directions kept below the threshold, so that those near it converge and new ones can rise.
# Among many they converge slowly, so a high rank takes the second share if that is more.
_SPARE_DIRECTIONS, _SPARE_SHARE, _HIGH_SPARE_SHARE = 4, 0.1, 0.18
# Products are quickest when the number of directions is a multiple of this.
_MULTIPLE = 4
# Rotations between directions are damped by this share of their squared coupling to all others.
_DAMPING = 0.25
# After this many calls the matrices change so slowly that every other rotation is left out.
_EARLY_CALLS = 6
# Singular values below this share of τ are all alike.
_NEGLIGIBLE = 1e-3
# While the tracked values stay in this range, the directions' images are nearly orthogonal.
_TAME = (1e-2, 1e3)


class Subspace:
    """Follows the leading singular subspace, at the cost of a few products as thin as the rank.

    It starts at random, which spoils its first few results, unless it `starts_exactly`.
    """

    def __init__(self, starts_exactly: bool = False) -> None:
        self._directions: Tensor | None = None  # (..., tracked, columns)
        self._values: Tensor | None = None  # their singular values, over τ
        self._is_tame, self._is_new, self._calls = False, not starts_exactly, 0

    def __call__(self, matrices: Tensor, tau: Tensor) -> Tensor:
        batch, is_wide = matrices.shape[:-2], matrices.shape[-2] < matrices.shape[-1]
        tall, tau = (matrices.mT if is_wide else matrices).flatten(0, -3), tau.reshape(-1, 1)
        if self._directions is not None:
            directions = self._directions.flatten(0, -3)
        elif self._is_new:  # random directions need a step of their own before they are any good
            directions = _random_rows(tall, _rounded(tall.shape[-1] // 2, tall.shape[-1]))
            directions = _turned(*_reduce(tall, tau, directions, False)[1:], tau)
        else:
            directions = decompositions.eigh(decompositions.gram(tall))[1].mH.flip(1)
        basis, reduced, gram, values = _reduce(tall, tau, directions, self._is_tame)
        kept = torch.bmm(_surviving_share(gram, values), reduced)
        self._calls += 1
        if self._is_tame and self._calls > _EARLY_CALLS and self._calls % 2:
            directions = reduced.div_(((values + _NEGLIGIBLE) * tau)[..., None])
        else:
            directions = _turned(reduced, gram, values, tau)
        self._directions, self._values = directions.unflatten(0, batch), values.unflatten(0, batch)
        # The result has the strides of the input, since a pass over mixed strides is slow.
        shrunk = torch.bmm(kept.mT, basis.conj()) if is_wide else torch.bmm(basis.mH, kept)
        return shrunk.unflatten(0, batch)

    def effective_ranks(self) -> Tensor | None:
        return None if self._values is None else (1 - 1 / self._values.clamp_min(1)).sum(-1)

    def select(self, index: Tensor) -> Self:
        chosen = copy.copy(self)
        if self._directions is not None and self._values is not None:
            chosen._directions, chosen._values = self._directions[index], self._values[index]
        return chosen

    def adapt(self) -> bool:
        """Match the number of directions to the ranks just seen, and say whether it had to grow."""
        if self._directions is None or self._values is None or not self._values.numel():
            return False
        tracked, columns = self._directions.shape[-2:]
        seen = (self._values > 1).sum(-1).max(), *self._values.aminmax()
        count, lowest, highest = torch.stack(seen).tolist()
        wanted, self._is_new = _rounded(self._wanted(int(count), tracked), columns), False
        self._is_tame = wanted <= tracked and _TAME[0] < lowest <= highest < _TAME[1]
        if wanted < tracked:
            strongest = self._values.topk(wanted).indices[..., None]
            self._directions = self._directions.gather(
                -2, strongest.expand(*strongest.shape[:-1], columns)
            )
        elif wanted > tracked:
            fresh = _random_rows(self._directions, wanted - tracked)
            self._directions = torch.cat([self._directions, fresh], -2)
        return wanted > tracked

    def _wanted(self, rank: int, tracked: int) -> int:
        spare = int(max(_SPARE_DIRECTIONS + _SPARE_SHARE * rank, _HIGH_SPARE_SHARE * rank))
        if self._is_new:  # a solver's ranks at least double once it has a dual point
            return max(2 * rank + spare, tracked)
        if rank > tracked - _SPARE_DIRECTIONS // 2:  # the true rank may be well above what fits
            return rank + spare + rank // 2
        # New directions are wild for a while, so they come only once half the spare ones are used.
        return rank + spare if tracked < rank + spare // 2 else min(rank + spare, tracked)


def _rounded(count: int, most: int) -> int:
    return min(_MULTIPLE * max((count + _MULTIPLE // 2) // _MULTIPLE, 1), most)


def _random_rows(like: Tensor, count: int) -> Tensor:
    """Real rows, so that a real slice among complex ones stays exactly real."""
    generator = torch.Generator(like.device).manual_seed(like.shape[-2] + count)
    rows = like.real.new_empty(count, like.shape[-1]).normal_(generator=generator).to(like.dtype)
    return rows.expand(*like.shape[:-2], -1, -1)


def _reduce(
    matrices: Tensor, tau: Tensor, directions: Tensor, is_tame: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A basis of the directions' images, the matrices in it, and their Gram matrices over τ².

    Last come the roots of its diagonal, which are nearly the singular values over τ.
    """
    basis = _orthonormal_rows(torch.bmm(directions, matrices.mH), tau, is_tame)
    reduced = torch.bmm(basis, matrices)
    gram = torch.bmm(reduced, reduced.mH).mul_(tau[..., None] ** -2)
    return basis, reduced, gram, gram.diagonal(0, 1, 2).real.sqrt()


def _orthonormal_rows(rows: Tensor, tau: Tensor, is_tame: bool) -> Tensor:
    """By Cholesky, which squares the condition number: wild rows need double, and a shift."""
    if is_tame:  # the inverse and a product are quicker than a solve with many sides
        factor = elimination.cholesky(torch.bmm(rows, rows.mH).mH, upper=True)[0]
        unit = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device).expand(factor.shape)
        inverse = torch.linalg.solve_triangular(factor, unit, upper=True, left=False)
        return torch.bmm(inverse.mH, rows)
    wide = rows.to(precision.widest(rows.dtype, rows.device))
    gram, shift = torch.bmm(wide, wide.mH), precision.epsilon(wide.dtype) ** 0.8
    gram.diagonal(0, 1, 2).mul_(1 + shift).add_(tau**2, alpha=shift)
    factor = elimination.cholesky(gram.mH, upper=False)[0]
    return torch.linalg.solve_triangular(factor, wide, upper=False).to(rows.dtype)


def _surviving_share(gram: Tensor, values: Tensor) -> Tensor:
    """f(gram) for f(σ²) = max(1 − 1/σ, 0): f on the diagonal, its divided differences off it."""
    excess, clipped = values**2 - 1, values.clamp_min(1)
    scale = _sums(excess.abs() + _NEGLIGIBLE**2).mul_(_sums(clipped))
    scale.mul_(clipped[..., None]).mul_(clipped[:, None])
    share = gram * _sums(excess.relu()).div_(scale)
    share.diagonal(0, 1, 2).copy_(1 - 1 / clipped)
    return share


def _turned(rows: Tensor, gram: Tensor, values: Tensor, tau: Tensor) -> Tensor:
    """The rows that have this Gram matrix, turned toward singular vectors of unit length."""
    padded = values + _NEGLIGIBLE
    coupling = gram / _sums(padded)
    coupling.diagonal(0, 1, 2).zero_()
    damping = _DAMPING * torch.linalg.vector_norm(coupling, dim=-1) ** 2 + _NEGLIGIBLE**2
    gaps = values[..., None] - values[:, None]
    rotation = coupling.mul_(gaps).div_(_sums(damping).addcmul_(gaps, gaps))
    rotation.diagonal(0, 1, 2).fill_(1)
    return torch.bmm(rotation.mul_(padded.mul_(tau).reciprocal_()[..., None]), rows)


def _sums(values: Tensor) -> Tensor:
    return values[..., None] + values[:, None]
