"""The ways to make a `Transform`."""

import torch
from torch import Tensor

from torchstarm._inputs import TensorLike, check_count
from torchstarm._masks import as_observed
from torchstarm.kernels import decompositions, portable, precision
from torchstarm.transforms._transform import (
    MatrixTransform,
    NamedTransform,
    Transform,
    as_matrix,
    open_domain,
)


def identity(n3: int) -> Transform:
    """M = I, under which the ⋆M-product multiplies slice by slice."""
    return NamedTransform("identity", check_count(n3, "n3"))


def dct(n3: int) -> Transform:
    """The orthonormal DCT-II, as `scipy.fft.dct(x, norm="ortho")`."""
    return NamedTransform("dct", check_count(n3, "n3"))


def dft(n3: int) -> Transform:
    """The unnormalised DFT, as `numpy.fft.fft`, which gives the t-product.

    Operations on real tensors work on half of the slices, and give real results.
    """
    return NamedTransform("dft", check_count(n3, "n3"))


def haar(n3: int) -> Transform:
    """The orthonormal Haar wavelet transform, coarsest row first.

    Each level merges neighbouring runs of entries in pairs and records their contrast. When n3 is
    no power of two, a run without a partner waits for a later level, and runs of unequal length are
    weighted by their lengths. So for every n3 the first row is constant, and every other row is a
    single step that sums to zero.
    """
    return NamedTransform("haar", check_count(n3, "n3"))


def from_matrix(M: TensorLike) -> Transform:
    """The transform of an invertible real or complex matrix.

    The matrix is copied, unless it requires gradients: then they reach it. If the rows of a fixed
    complex M come in conjugate pairs, as the DFT's do, real tensors give real results.
    """
    matrix = as_matrix(M)
    open_domain(matrix, len(matrix), matrix.dtype, matrix.device)  # refuses a singular matrix
    return MatrixTransform(matrix)


def random_orthogonal(n3: int, generator: torch.Generator | None = None) -> Transform:
    """An orthogonal matrix drawn uniformly, in double precision on the generator's device."""
    check_count(n3, "n3")
    device = torch.device("cpu") if generator is None else generator.device
    dtype = precision.widest(torch.float32, device)
    Q, R = portable.qr(torch.randn(n3, n3, generator=generator, dtype=dtype, device=device))
    return MatrixTransform(Q * R.diagonal().sign())


@precision.without_autocast
def from_data(Y: TensorLike, mask: TensorLike | None = None) -> Transform:
    """U₃ᴴ, whose rows are the principal directions of the tubes of `Y`, strongest first.

    It packs as much of `Y` as possible into the first slices. Batch axes are pooled. Only observed
    values count: each second moment is averaged over the tubes in which both entries are observed.

    Args:
        Y: `(..., n1, n2, n3)`. Without a mask, NaN means missing.
        mask: true where a value is observed, as for `complete`.
    """
    data, observed = as_observed(Y, mask)
    if not observed.any():
        raise ValueError("from_data needs an observed value of Y, but there is none")
    n3 = data.shape[-1]
    tubes = data.detach().reshape(-1, n3).to(precision.widest(data.dtype, data.device))
    tubes = tubes / tubes.abs().max().clamp_min(torch.finfo(tubes.dtype).tiny)
    moments = tubes.mT @ tubes.conj()
    if observed.shape[-1] > 1:
        seen = observed.reshape(-1, n3).to(tubes.real.dtype)
        moments = moments / (seen.mT @ seen).clamp_min(1)
    return from_moments(moments)


def from_moments(moments: Tensor) -> Transform:
    """The principal directions of tubes with these second moments."""
    rows = decompositions.eigh(moments)[1].flip(-1).mH
    return MatrixTransform(_with_positive_peaks(rows).resolve_conj().contiguous())


def _with_positive_peaks(rows: Tensor) -> Tensor:
    """Fix each row's sign, which an eigensolver leaves to chance."""
    return rows / rows.gather(1, rows.abs().argmax(1, keepdim=True)).sgn()
