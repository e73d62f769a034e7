"""Soft thresholding of singular values, and projection onto the PSD cone.

Their derivatives are divided differences in the singular basis or eigenbasis, written so that no
gap between two values is divided by. A backward pass takes matrix products only.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchstarm.kernels import decompositions, precision, tracing
from torchstarm.kernels.decompositions import hermitian_part
from torchstarm.kernels.gradients import Pullback, attach, divide, is_tracked, pairs
from torchstarm.kernels.threads import map_matrices

# Shrinking through the Gram matrix errs by ε·‖A‖/τ of ‖A‖. This much of that is accepted.
_GRAM_ERROR = 1e-11
# On a shorter side than this, choosing a route costs more than the Gram matrix saves.
_SHORTEST_FOR_GRAM = 16
# Between these norms, the squares that matter neither overflow nor underflow in double.
_SQUARABLE = (1e-120, 1e120)


def shrink(matrices: Tensor, tau: Tensor) -> Tensor:
    """U max(S − τ, 0) Vᴴ, for a real `tau` ≥ 0 that broadcasts to the batch shape."""
    if matrices.shape[-2] < matrices.shape[-1]:
        return shrink(matrices.mT, tau).mT
    tau = tau.to(precision.real_of(matrices.dtype)).expand(matrices.shape[:-2])
    if not is_tracked(matrices, tau):
        return _shrink(matrices, tau, False)[0]
    result, *factors = _shrink(matrices.detach(), tau.detach(), True)
    return attach(_shrink_pullback, [tau[..., None], *factors], [matrices, tau], result)[0]


def shrink_by_svd(matrices: Tensor, tau: Tensor, with_factors: bool = False) -> Sequence[Tensor]:
    """The result of `shrink` without autograd, then U, S and Vᴴ if they are wanted."""
    U, values, Vh = decompositions.svd(matrices)
    result = (U * (values - tau[..., None]).clamp_min_(0)[..., None, :]) @ Vh
    return (result, U, values, Vh) if with_factors else (result,)


def shrink_by_gram(matrices: Tensor, tau: Tensor, with_factors: bool = False) -> Sequence[Tensor]:
    """The same through `eigh` of AᴴA in double: half the cost, with errors of ε·σ₁²/τ.

    Only tall matrices have factors. U·S and V are accurate, but small values and their U are not.
    """
    if matrices.shape[-2] < matrices.shape[-1]:
        return (shrink_by_gram(matrices.mH, tau)[0].mH,)
    dtype, double = matrices.dtype, matrices.to(precision.widest(matrices.dtype, matrices.device))
    squares, V = decompositions.eigh(double.mH @ double)
    kept = 1 - (squares / tau[..., None].to(squares.dtype) ** 2).clamp_min(1).rsqrt()
    narrow, real = V.to(dtype), precision.real_of(dtype)
    result = matrices @ ((narrow * kept[..., None, :].to(real)) @ narrow.mH)
    if not with_factors:
        return (result,)
    # Values lost in the rounding of the squares are far below τ, and only must not be zero.
    values = squares.maximum(squares[..., -1:] * precision.epsilon(squares.dtype) ** 2).sqrt()
    return result, (double @ V).div_(values[..., None, :]).to(dtype), values.to(real), narrow.mH


def project_psd(matrices: Tensor) -> Tensor:
    """The nearest PSD matrices: V max(Λ, 0) Vᴴ, from the Hermitian part V Λ Vᴴ."""
    values, vectors = decompositions.eigh(hermitian_part(matrices.detach()))
    result = from_eigenpairs(values.clamp_min(0), vectors)
    if not is_tracked(matrices):
        return result
    return attach(hermitian_pullback, [vectors, _ramp_slopes(values)], [matrices], result)[0]


def from_eigenpairs(values: Tensor, vectors: Tensor) -> Tensor:
    return hermitian_part((vectors * values[..., None, :]) @ vectors.mH)


def hermitian_pullback(vectors: Tensor, slopes: Tensor) -> Pullback:
    """The derivative of V f(Λ) Vᴴ, given the divided differences of f."""

    def pullback(gradient: Tensor) -> tuple[Tensor]:
        return (
            hermitian_part(vectors @ (slopes * (vectors.mH @ gradient @ vectors)) @ vectors.mH),
        )

    return pullback


def _ramp_slopes(values: Tensor) -> Tensor:
    """The divided differences of max(x, 0), and ½ at the kink."""
    return divide(torch.add(*pairs(values.clamp_min(0))), torch.add(*pairs(values.abs())), 0.5)


@tracing.opaque(shrink_by_svd)
def _shrink(matrices: Tensor, tau: Tensor, with_factors: bool) -> list[Tensor]:
    """For tall matrices: the result, then U, S and Vᴴ if wanted, each matrix by its best route."""
    by_svd = partial(map_matrices, partial(shrink_by_svd, with_factors=with_factors))
    by_gram = partial(map_matrices, partial(shrink_by_gram, with_factors=with_factors))
    if matrices.shape[-1] < _SHORTEST_FOR_GRAM or matrices.device.type != "cpu":
        return list(by_svd(matrices, tau))
    safe = _survives_squaring(matrices, tau)
    if safe.all():
        return list(by_gram(matrices, tau))
    # The routes are threaded one after the other, because the costly matrices tend to be adjacent.
    exact = by_svd(matrices[~safe], tau[~safe])
    quick = by_gram(matrices[safe], tau[safe])
    merged = [part.new_empty(*safe.shape, *part.shape[1:]) for part in exact]
    for whole, exact_part, quick_part in zip(merged, exact, quick, strict=True):
        whole[~safe], whole[safe] = exact_part, quick_part
    return merged


def _survives_squaring(matrices: Tensor, tau: Tensor) -> Tensor:
    """Whether a Gram matrix in double still has the singular values above `tau`."""
    double = precision.widest(matrices.dtype, matrices.device)
    norms = torch.linalg.matrix_norm(matrices, dtype=double)
    allowed = max(_GRAM_ERROR, precision.epsilon(matrices.dtype)) / precision.epsilon(double)
    return (norms / allowed <= tau) & (norms > _SQUARABLE[0]) & (norms < _SQUARABLE[1])


def _shrink_pullback(tau: Tensor, U: Tensor, values: Tensor, Vh: Tensor) -> Pullback:
    """The derivative of A·h(AᴴA) with h = 1 − τ/max(s, τ), in which small s damp their U."""
    clipped = values.maximum(tau)
    left = U * divide(values, clipped)[..., None, :]
    removed = divide(tau, clipped)[..., None, :]
    slopes, sums = _ramp_slopes(values - tau), torch.add(*pairs(values))
    direct = removed * divide(slopes * clipped[..., None], sums)
    crossed = divide(slopes * tau[..., None], sums)
    active = slopes.diagonal(dim1=-2, dim2=-1)

    def pullback(gradient: Tensor) -> tuple[Tensor, Tensor]:
        rotated = gradient @ Vh.mH
        core = left.mH @ rotated
        for_matrices = (rotated * (1 - removed) + left @ (direct * core + crossed * core.mH)) @ Vh
        return for_matrices, -(active * core.diagonal(dim1=-2, dim2=-1).real).sum(-1)

    return pullback
