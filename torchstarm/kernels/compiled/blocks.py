"""Compiled factorisations of small Hermitian matrices `(..., n, n)`, from their lower triangles.

They compute in double precision, and have no autograd. Entries that are not finite give NaN.
"""

import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.kernels.compiled.library import Library, plain


def cholesky_with_inverse(library: Library, matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L with LLᴴ = A, its inverse, and which matrices were not positive definite."""
    shape, A = _laid_out(matrices)
    lower, inverse, pivots = torch.empty_like(A), torch.empty_like(A), _reals(A, -2)
    library.run("cholesky_with_inverse", *shape, A, lower, inverse, pivots)
    return lower.to(matrices.dtype), inverse.to(matrices.dtype), ~(pivots > 0)


def lowest_eigenvalues(library: Library, matrices: Tensor) -> Tensor:
    """Lower bounds, within about 1e-6 of their own size or 1e-12 of the matrices' norms."""
    shape, A = _laid_out(matrices)
    library.run("lowest_eigenvalues", *shape, A, lowest := _reals(A, -2))
    return lowest.to(precision.real_of(matrices.dtype))


def eigh(library: Library, matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The phases of the vectors are not LAPACK's."""
    shape, A = _laid_out(matrices)
    values, rows = _reals(A, -1), torch.empty_like(A)
    library.run("eigh", *shape, A, values, rows)
    return values.to(precision.real_of(matrices.dtype)), rows.to(matrices.dtype).mT


def scaled_gram(library: Library, rows: Tensor, scales: Tensor | None = None) -> Tensor:
    """BBᵀ for B = rows·scales, both `(items, m, size)`. The rows of a `scales` must be alike."""
    items, m, size = rows.shape
    scales = rows.new_ones(size) if scales is None else scales[:, 0]
    rows = rows if rows.stride(0) else rows[:1]
    step, grams = m * size * (len(rows) > 1), rows.new_empty(items, m, m)
    scales = plain(scales.expand(items, size))
    library.run("scaled_gram", items, m, size, step, plain(rows), scales, grams)
    return grams


def _laid_out(matrices: Tensor) -> tuple[tuple[int, int], Tensor]:
    wide = matrices.to(precision.widest(matrices.dtype, matrices.device))
    return (matrices.shape[:-2].numel(), matrices.shape[-1]), plain(wide)


def _reals(matrices: Tensor, axes: int) -> Tensor:
    return matrices.new_empty(matrices.shape[:axes], dtype=torch.float64)
