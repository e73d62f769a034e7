"""Matrix functions that cut the spectrum somewhere, with derivatives by divided differences.

Where to cut can depend on other matrices of the batch, so each function takes the factorisation
that the caller made, without autograd, to decide that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchstarm.kernels.decompositions import hermitian_part
from torchstarm.kernels.gradients import Pullback, attach, divide, is_tracked, pairs, resolution
from torchstarm.kernels.spectral import from_eigenpairs, hermitian_pullback


def truncate(matrices: Tensor, svd: Sequence[Tensor], rank: int) -> Tensor:
    """The sum of the `rank` leading terms of the thin SVD."""
    U, values, Vh = svd
    result = (U[..., :rank] * values[..., None, :rank]) @ Vh[..., :rank, :]
    if not is_tracked(matrices):
        return result
    kept = (torch.arange(values.shape[-1], device=values.device) < rank).to(values.dtype)
    # Within the kept or the dropped values every quotient is 1 or 0. A tie across the cut gets ½.
    ties = torch.add(*pairs(kept)) / 2
    saved = *svd, values * kept, kept, ties, ties != 0.5
    return attach(_singular_pullback, saved, [matrices], result)[0]


def pinv(matrices: Tensor, svd: Sequence[Tensor], kept: Tensor) -> Tensor:
    """The pseudoinverse over the singular values where `kept` is true."""
    U, values, Vh = svd
    images = torch.where(kept, 1 / values, 0)
    adjoint = (U * images[..., None, :]) @ Vh
    if not is_tracked(matrices):
        return adjoint.mH
    ties, known = -torch.mul(*pairs(images)), torch.eq(*pairs(kept))
    saved = *svd, images, images**2, ties, known
    return attach(_singular_pullback, saved, [matrices], adjoint)[0].mH


def sqrtm(matrices: Tensor, roots: Tensor, vectors: Tensor) -> Tensor:
    """V √Λ Vᴴ. Between two zero roots the slope is infinite, and is left out."""
    result = from_eigenpairs(roots, vectors)
    if not is_tracked(matrices):
        return result
    slopes = divide(1, torch.add(*pairs(roots)))
    return attach(hermitian_pullback, [vectors, slopes], [matrices], result)[0]


def psd_factor(matrices: Tensor, roots: Tensor, vectors: Tensor) -> Tensor:
    """V √Λ. Tied columns move as the square root's do, so a loss of BBᴴ has its exact gradient."""
    result = vectors * roots[..., None, :]
    if not is_tracked(matrices):
        return result
    return attach(_psd_factor_pullback, [roots, vectors], [matrices], result)[0]


def _psd_factor_pullback(roots: Tensor, vectors: Tensor) -> Pullback:
    row, column = pairs(roots)
    gaps = column**2 - row**2
    weights = torch.where(gaps.abs() > resolution(roots**2), column / gaps, divide(1, row + column))

    def pullback(gradient: Tensor) -> tuple[Tensor]:
        return (hermitian_part(vectors @ (weights * (vectors.mH @ gradient)) @ vectors.mH),)

    return pullback


def _singular_pullback(
    U: Tensor,
    values: Tensor,
    Vh: Tensor,
    images: Tensor,
    ratios: Tensor,
    ties: Tensor,
    known: Tensor,
) -> Pullback:
    """The derivative of U f(S) Vᴴ, from f(s) in `images` and f(s)/s in `ratios`.

    `ties` stands for the divided difference of f wherever it is `known` or the values are tied.
    """
    gaps, sums = torch.sub(*pairs(values)), torch.add(*pairs(values))
    known = known | (gaps.abs() <= resolution(values))
    stretch = torch.where(known, ties, torch.sub(*pairs(images)) / gaps)
    twist = torch.where(sums > 0, torch.add(*pairs(images)) / sums, ties)
    row_ratios, column_ratios = pairs(ratios)

    def pullback(gradient: Tensor) -> tuple[Tensor]:
        rotated = gradient @ Vh.mH
        core = U.mH @ rotated
        left = U @ (stretch * (core + core.mH) + twist * (core - core.mH)) / 2
        if U.shape[-2] > U.shape[-1]:
            left = left + (rotated - U @ core) * column_ratios
        if Vh.shape[-1] > Vh.shape[-2]:
            return (left @ Vh + U @ (row_ratios * (U.mH @ gradient - core @ Vh)),)
        return (left @ Vh,)

    return pullback
