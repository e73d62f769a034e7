"""Linear algebra under the ⋆M-product, with the names of `torch.linalg` and `M` after the tensors.

Tensors are `(..., n1, n2, n3)`. Singular values and eigenvalues are tubes, `(..., r, n3)`. Under a
tuple M, n3 stands for one axis for each of its transforms.
"""

from torchstarm.linalg._compression import CompressedTensor, compress
from torchstarm.linalg._cone import is_psd, project_psd, psd_factor, sqrtm
from torchstarm.linalg._determinants import det, is_square, principal_minors
from torchstarm.linalg._factorisations import cholesky, eigh, eigvalsh, qr, svd, svdvals
from torchstarm.linalg._singular_values import (
    low_rank,
    multirank,
    nuclear_norm,
    rank,
    shrink,
    spectral_norm,
)
from torchstarm.linalg._solves import inv, lstsq, pinv, solve

__all__ = [
    "CompressedTensor",
    "cholesky",
    "compress",
    "det",
    "eigh",
    "eigvalsh",
    "inv",
    "is_psd",
    "is_square",
    "low_rank",
    "lstsq",
    "multirank",
    "nuclear_norm",
    "pinv",
    "principal_minors",
    "project_psd",
    "psd_factor",
    "qr",
    "rank",
    "shrink",
    "solve",
    "spectral_norm",
    "sqrtm",
    "svd",
    "svdvals",
]
