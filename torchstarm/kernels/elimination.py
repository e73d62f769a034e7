"""What Gaussian elimination gives, with torch's own gradients. Callers judge the failures."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstarm.kernels import portable, tracing

# One probe can be nearly orthogonal to the weakest direction by chance; two hardly both are.
_PROBES = 2
# Once `torch.set_num_threads` has been called, MKL's batched LU hangs or returns invalid pivots
# from order 150 on (seen with torch 2.13). Single matrices are safe, and at this size as quick.
_LARGEST_BATCHED = 127


def by_lu(routine: Callable[..., Tensor], matrices: Tensor, *others: Tensor) -> Tensor:
    """`routine(matrices, *others)` for any routine built on LU. All are batches of matrices."""
    # MPS has no complex LU, and no lu_solve for the backward pass.
    return portable.off_mps(lambda *tensors: _by_lu(routine, *tensors), matrices, *others)


def _by_lu(routine: Callable[..., Tensor], matrices: Tensor, *others: Tensor) -> Tensor:
    if matrices.shape[-1] <= _LARGEST_BATCHED or matrices.device.type != "cpu":
        return routine(matrices, *others)
    batch = torch.broadcast_shapes(*(tensor.shape[:-2] for tensor in (matrices, *others)))
    if batch.numel() <= 1:
        return routine(matrices, *others)
    flat = [tensor.expand(*batch, -1, -1).flatten(0, -3) for tensor in (matrices, *others)]
    return torch.stack([routine(*each) for each in zip(*flat, strict=True)]).unflatten(0, batch)


def inv(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and their Frobenius norms, which are not finite if a pivot is zero."""
    inverses = by_lu(lambda part: torch.linalg.inv_ex(part)[0], matrices)
    return inverses, torch.linalg.matrix_norm(inverses.detach())


def solve(matrices: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """The solutions, and estimates of the norms of the inverses from extra right-hand sides.

    `sides` is `(..., n, k)`, with the batch shape of `matrices` or one that broadcasts with it.
    """
    if sides.ndim < matrices.ndim:  # torch could take it for a batch of vectors
        sides = sides[(None,) * (matrices.ndim - sides.ndim)]
    probes = _probes(sides.shape[-2], sides.dtype, sides.device).expand(*sides.shape[:-1], -1)
    sides = torch.cat([sides, probes], -1)
    solved = by_lu(lambda *system: torch.linalg.solve_ex(*system)[0], matrices, sides)
    solutions, probed = solved.split_with_sizes([solved.shape[-1] - _PROBES, _PROBES], -1)
    return solutions, torch.linalg.vector_norm(probed.detach(), dim=(-2, -1))


def cholesky(matrices: Tensor, upper: bool) -> tuple[Tensor, Tensor]:
    """The factors, and a nonzero flag for each matrix that is not positive definite."""

    def factorise(part: Tensor) -> tuple[Tensor, Tensor]:
        factors, failures = torch.linalg.cholesky_ex(part, upper=upper)
        return factors, failures

    # In complex numbers it is silently wrong on MPS.
    return portable.off_mps(factorise, matrices) if matrices.is_complex() else factorise(matrices)


@tracing.cached
def _probes(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Fixed vectors with no structure and unit variance, made without any random state."""
    places = torch.arange(1, n * _PROBES + 1, dtype=torch.float32, device=device)
    return (2**0.5 * places.square().sin()).reshape(n, _PROBES).to(dtype)
