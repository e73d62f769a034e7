"""Spectral functions from matrix products alone, for where factorising is slow.

All take a fixed number of steps, never wait for the device, and have no autograd. `shrink` and
`project_psd` rest on the polar factor, which for a Hermitian matrix is its sign, and err by about
1e-6 of the Frobenius norm.
"""

import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.kernels.decompositions import hermitian_part

# Singular values above this share of the norm reach 1. Smaller ones cost at most their own size.
_SMALLEST = 1e-6
# How close to 1 they come: the rounding of single precision.
_ACCURACY = 1e-7
# A cubic tuned to a lower bound below this folds large values so near zero that they lose digits.
_DEEPEST_FOLD = 0.1
# The Frobenius norm of the 4096th power overstates a radius by at most order^(1/8192). Powers are
# rescaled after each round, before they can underflow.
_SQUARING_ROUNDS, _SQUARINGS = 3, 4
# A smaller norm may have underflowed in single precision.
_SQUARABLE = 1e-18


def _cubics() -> tuple[tuple[float, float], ...]:
    """The (a, b) of cubics a·x + b·x³ whose composition takes [_SMALLEST, 1] to 1.

    Newton–Schulz's p(x) = (3x − x³)/2 peaks at p(1) = 1. On [l, 1], the least value of p(αx) is
    largest when both ends map alike, which is for α² = 3/(1 + l + l²).
    """
    cubics, lowest = [], _SMALLEST
    while lowest < 1 - _ACCURACY:
        bound = max(lowest, _DEEPEST_FOLD)
        stretch = (3 / (1 + bound + bound**2)) ** 0.5
        linear, cubic = 1.5 * stretch, -0.5 * stretch**3
        cubics.append((linear, cubic))
        lowest = linear * lowest + cubic * lowest**3
    return tuple(cubics)


_CUBICS = _cubics()


def shrink(matrices: Tensor, tau: Tensor) -> Tensor:
    """U max(S − τ, 0) Vᴴ, as Q·project_psd(QᴴA − τI) with Q = UVᴴ. `tau` has the batch shape."""
    if matrices.shape[-2] < matrices.shape[-1]:
        return shrink(matrices.mT, tau).mT
    if matrices.numel() == 0:
        return torch.zeros_like(matrices)
    unit, norms = _normalise(matrices.detach())
    threshold = (tau.detach()[..., None, None] / norms).clamp_max(2)  # past 1 nothing is left
    polar = _polar(unit)
    shifted = polar.mH @ unit
    shifted.diagonal(dim1=-2, dim2=-1).sub_(threshold[..., 0])
    return polar @ project_psd(shifted) * (norms * (threshold < 1))


def project_psd(matrices: Tensor) -> Tensor:
    """(H + H·sign H)/2, the nearest PSD matrices, where H is the Hermitian part."""
    if matrices.numel() == 0:
        return torch.zeros_like(matrices)
    unit, norms = _normalise(hermitian_part(matrices.detach()))
    return hermitian_part(unit + _polar(unit).mH @ unit) * (norms / 2)


def lowest_eigenvalues(matrices: Tensor) -> Tensor:
    """Lower bounds, from the spectral radius of H − ½I for H of unit norm, by repeated squaring.

    The squares of the entries must be within range. The products are in single precision.
    """
    norms = torch.linalg.matrix_norm(matrices, keepdim=True)
    power = (matrices / norms.clamp_min(_SQUARABLE)).to(
        precision.fastest(matrices.dtype, matrices.device)
    )
    power.diagonal(0, -2, -1).sub_(0.5)
    radius, exponent = norms, 1
    for remaining in reversed(range(_SQUARING_ROUNDS)):
        for _ in range(_SQUARINGS):
            power, exponent = power @ power, 2 * exponent
        size = torch.linalg.matrix_norm(power, keepdim=True).clamp_min_(_SQUARABLE)
        power, radius = power / size if remaining else power, radius * size ** (1 / exponent)
    return ((0.5 - _SMALLEST) * norms - radius)[..., 0, 0]


def _normalise(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices over their Frobenius norms, and those norms, which are kept positive."""
    peaks = matrices.abs().amax((-2, -1), keepdim=True)
    peaks = peaks.clamp_min(torch.finfo(peaks.dtype).tiny)
    scaled = matrices / peaks
    norms = torch.linalg.matrix_norm(scaled, keepdim=True).clamp_min(1)
    return scaled / norms, peaks * norms


def _polar(matrices: Tensor) -> Tensor:
    """UVᴴ, for tall matrices of norm at most 1."""
    iterate = matrices.reshape(-1, *matrices.shape[-2:])
    for linear, cubic in _CUBICS:
        iterate = torch.baddbmm(iterate, iterate, iterate.mH @ iterate, beta=linear, alpha=cubic)
    return iterate.reshape(matrices.shape)
