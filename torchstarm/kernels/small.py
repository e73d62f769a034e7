"""Factorisations for solvers' iterations: compiled where the blocks are small and that is ready.

The route may change between calls, and with it the phases of eigenvectors. So these are only for
callers whose results do not depend on those.
"""

from torch import Tensor

from torchstarm.kernels import decompositions, paths
from torchstarm.kernels.compiled import blocks
from torchstarm.kernels.compiled.library import Library, library_for
from torchstarm.kernels.compiled.source import LANES
from torchstarm.kernels.threads import map_matrices

# The largest orders at which the compiled kernels are quicker.
_LARGEST_EIGH, _LARGEST_CHOLESKY, _LARGEST_LOWEST = 12, 32, 32
# About what LAPACK takes for each entry of a small matrix.
_SECONDS_PER_ENTRY = 1e-7


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if library := _library(matrices, _LARGEST_EIGH):
        values, vectors = map_matrices(lambda part: blocks.eigh(library, part), matrices)
        return values, vectors
    return decompositions.eigh(matrices)


def cholesky_with_inverse(matrices: Tensor) -> tuple[Tensor, ...]:
    if library := _library(matrices, _LARGEST_CHOLESKY):
        return map_matrices(lambda part: blocks.cholesky_with_inverse(library, part), matrices)
    return decompositions.cholesky_with_inverse(matrices)


def lowest_eigenvalues(matrices: Tensor) -> Tensor:
    """Of Hermitian matrices, or close lower bounds."""
    if library := _library(matrices, _LARGEST_LOWEST):
        return map_matrices(lambda part: [blocks.lowest_eigenvalues(library, part)], matrices)[0]
    return paths.lowest_eigenvalues(matrices)


def _library(matrices: Tensor, largest: int) -> Library | None:
    if not 1 < matrices.shape[-1] <= largest or matrices.shape[:-2].numel() < LANES:
        return None
    return library_for(matrices, matrices.is_complex(), _SECONDS_PER_ENTRY * matrices.numel())
