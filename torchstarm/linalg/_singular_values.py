"""Ranks, norms and approximations: what the singular values of the slices decide."""

import torch
from torch import Tensor

from torchstarm._inputs import (
    TensorLike,
    as_floating,
    broadcast_batches,
    check_count,
    check_finite,
    check_positive,
)
from torchstarm.kernels import decompositions, factors, functions, precision, spectral, tracing
from torchstarm.kernels.refusals import refuse
from torchstarm.linalg._checks import if_row_orthogonal
from torchstarm.linalg._tolerances import above_noise, largest
from torchstarm.transforms._order import any_order
from torchstarm.transforms._transform import TransformLike, to_slices


@precision.without_autocast
@any_order()
def multirank(
    A: TensorLike, M: TransformLike, *, atol: float | None = None, rtol: float | None = None
) -> Tensor:
    """The rank of every transformed slice: `(..., n1, n2, n3) -> (..., n3)`, as integers.

    Args:
        A: the tensor.
        M: any invertible transform.
        atol: singular values up to this count as zero.
        rtol: so do those up to this share of the largest in the whole tensor, after dividing each
            slice by the norm of its row of M. The default is ε·(max(n1, n2) + √n3 + 2), or 0 if
            `atol` is positive.

    Examples:
        >>> ts.linalg.multirank(torch.ones(3, 3, 4), "dct")
        tensor([1, 0, 0, 0])
    """
    domain, (slices,) = to_slices(M, A=A)
    kept = above_noise(domain, slices, decompositions.svdvals(slices), atol, rtol)
    return domain.for_all_slices(kept.sum(-1))


@any_order(gives_tubes=False)
def rank(
    A: TensorLike, M: TransformLike, *, atol: float | None = None, rtol: float | None = None
) -> Tensor:
    """The M-rank (tubal rank), the largest entry of `multirank`: `(..., n1, n2, n3) -> (...)`."""
    return multirank(A, M, atol=atol, rtol=rtol).amax(-1)


@precision.without_autocast
@any_order(gives_tubes=False)
def nuclear_norm(A: TensorLike, M: TransformLike) -> Tensor:
    """Σₖ‖Âₖ‖\\*, the sum of all singular values, with no 1/n3: `(..., n1, n2, n3) -> (...)`.

    Examples:
        >>> ts.linalg.nuclear_norm(ts.eye(2, 3, "dft"), "dft")
        tensor(6.)
    """
    domain, (slices,) = to_slices(M, A=A)
    return domain.real_result(domain.sum_over_slices(factors.svdvals(slices).sum(-1)))


@precision.without_autocast
@any_order(gives_tubes=False)
def spectral_norm(A: TensorLike, M: TransformLike) -> Tensor:
    """maxₖ‖Âₖ‖₂, the largest singular value of any slice: `(..., n1, n2, n3) -> (...)`."""
    domain, (slices,) = to_slices(M, A=A)
    return domain.real_result(largest(factors.svdvals(slices), 2))


@precision.without_autocast
@any_order()
def shrink(A: TensorLike, tau: float | TensorLike, M: TransformLike) -> Tensor:
    """Lower every singular value of every transformed slice by `tau`, stopping at zero.

    If MMᴴ = c·I, this minimises (τ/c)·‖X‖\\* + ½‖X − A‖². So it is the proximal map of
    `nuclear_norm` for an orthogonal M, and of `nuclear_norm / n3` under the DFT.

    Args:
        A: `(..., n1, n2, n3)`.
        tau: at least 0. A number, or a tensor that broadcasts with the batch axes `...`.
        M: any invertible transform.

    Examples:
        >>> ts.linalg.shrink(torch.tensor([[[3.0, -2, 0.5]]]), 1.0, "identity")
        tensor([[[ 2., -1.,  0.]]])
    """
    domain, (slices,) = to_slices(M, A=A)
    if isinstance(tau, (int, float)):  # torch 2.9 cannot compile a union
        # As a factor, the number stays an input of a compiled graph.
        one = torch.ones((), dtype=domain.real_dtype, device=domain.device)
        number, most = check_positive(tau, "tau", or_zero=True), torch.finfo(one.dtype).max
        thresholds = one * (number if number < most else most)
    else:
        thresholds = _as_thresholds(tau).to(domain.device, domain.real_dtype)
        batch = broadcast_batches(A=slices.shape[:-3], tau=thresholds.shape)
        slices, thresholds = slices.expand(*batch, -1, -1, -1), thresholds[..., None]
    return domain.from_slices(spectral.shrink(slices, thresholds))


@precision.without_autocast
@any_order()
def low_rank(A: TensorLike, rank: int, M: TransformLike) -> Tensor:
    """The tensor of M-rank at most `rank` that is nearest to A in the Frobenius norm.

    It keeps the `rank` leading terms of `svd`. They are the best only for a row-orthogonal M, so
    any other is refused.

    Examples:
        >>> ts.linalg.rank(ts.linalg.low_rank(torch.randn(6, 5, 4), 2, "dct"), "dct")
        tensor(2)
    """
    rank = check_count(rank, "rank", minimum=0)
    domain, (slices,) = to_slices(M, A=A)
    slices = if_row_orthogonal(domain, slices, "low_rank")
    svd = domain.factorise(decompositions.svd, slices.detach())
    return domain.from_slices(functions.truncate(slices, svd, rank))


def _as_thresholds(tau: TensorLike) -> Tensor:
    thresholds = as_floating(tau, "tau")
    if thresholds.is_complex():
        raise TypeError(f"tau must be real, got dtype {thresholds.dtype}")
    if not tracing.has_values(thresholds):
        valid = thresholds.isfinite() & (thresholds >= 0)
        return refuse(thresholds, ~valid, "tau must be finite and at least 0")
    check_finite(thresholds, "tau")
    if (thresholds < 0).any():
        raise ValueError(f"tau must be at least 0, got {thresholds.min().item()}")
    return thresholds
