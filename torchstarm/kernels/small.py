"""Factorisations for solvers' iterations: compiled where the blocks are small and that is ready.

The route may change between calls, and with it the phases of eigenvectors. So these are only for
callers whose results do not depend on those.
"""

import torch
from torch import Tensor

from torchstarm.kernels import decompositions, paths
from torchstarm.kernels.compiled import blocks
from torchstarm.kernels.compiled.library import Library, library_for
from torchstarm.kernels.compiled.source import LANES
from torchstarm.kernels.spectral import from_eigenpairs
from torchstarm.kernels.threads import map_matrices

# The largest orders at which the compiled kernels are quicker.
_LARGEST_EIGH, _LARGEST_CHOLESKY, _LARGEST_LOWEST = 12, 32, 32
_LARGEST_GRAM, _GRAM_ENTRIES = 32, 2**16
# About what LAPACK takes for each entry of a small matrix.
_SECONDS_PER_ENTRY = 1e-7


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if library := _library(matrices, _LARGEST_EIGH):
        values, vectors = map_matrices(lambda part: blocks.eigh(library, part), matrices)
        return values, vectors
    return decompositions.eigh(matrices)


def project_psd(matrices: Tensor, kernel: str) -> Tensor:
    """As `paths.project_psd`."""
    if kernel == "exact" and _library(matrices, _LARGEST_EIGH):
        values, vectors = eigh(decompositions.hermitian_part(matrices))
        return from_eigenpairs(values.clamp_min(0), vectors)
    return paths.project_psd(matrices, kernel)


def cholesky_with_inverse(matrices: Tensor) -> tuple[Tensor, ...]:
    if library := _library(matrices, _LARGEST_CHOLESKY):
        return map_matrices(lambda part: blocks.cholesky_with_inverse(library, part), matrices)
    return decompositions.cholesky_with_inverse(matrices)


def lowest_eigenvalues(matrices: Tensor) -> Tensor:
    """Of Hermitian matrices, or close lower bounds."""
    if library := _library(matrices, _LARGEST_LOWEST):
        return map_matrices(lambda part: [blocks.lowest_eigenvalues(library, part)], matrices)[0]
    return paths.lowest_eigenvalues(matrices)


def scaled_gram(rows: Tensor, scales: Tensor | None) -> Tensor:
    """BBᵀ for B = rows·diag(scales), from real `(items or 1, m, size)` and `(items or 1, size)`."""
    given = [rows] if scales is None else torch.broadcast_tensors(rows, scales[:, None])
    items, m, size = given[0].shape
    is_small = 0 < m <= _LARGEST_GRAM and m * size <= _GRAM_ENTRIES and items >= LANES
    if is_small and rows.dtype == torch.float64 and (library := library_for(rows, False, 0)):
        return map_matrices(lambda *parts: [blocks.scaled_gram(library, *parts)], *given)[0]
    if scales is None:
        return rows @ rows.mT
    # A few items at a time, since they may share the rows and not the scales.
    pieces = (T.split(_GRAM_ENTRIES // max(m * size, 1) + 1) for T in given)
    return torch.cat([B @ B.mT for B in map(torch.mul, *pieces)])


def _library(matrices: Tensor, largest: int) -> Library | None:
    if not 1 < matrices.shape[-1] <= largest or matrices.shape[:-2].numel() < LANES:
        return None
    return library_for(matrices, matrices.is_complex(), _SECONDS_PER_ENTRY * matrices.numel())
