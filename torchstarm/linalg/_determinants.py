"""Determinants, principal minors and square tubes."""

import itertools
import math

import torch
from torch import Tensor

from torchstarm._inputs import TensorLike, as_floating, check_count, check_finite
from torchstarm.kernels import decompositions, determinant, precision
from torchstarm.linalg._checks import square_slices
from torchstarm.linalg._tolerances import cone_rounding, largest, scales, threshold
from torchstarm.transforms._order import any_order
from torchstarm.transforms._transform import TransformLike, to_slices

# Their number doubles with each row, so past this many a call would exhaust time or memory.
_MOST_MINORS = 2**16


@precision.without_autocast
@any_order()
def det(A: TensorLike, M: TransformLike) -> Tensor:
    """The tube M⁻¹(det Â₁, …, det Âₙ₃): `(..., n, n, n3) -> (..., n3)`.

    It is the Leibniz sum with ⋆ as the multiplication.
    """
    domain, slices = square_slices(A, M)
    return domain.from_values(determinant.det(slices))


@precision.without_autocast
@any_order()
def principal_minors(A: TensorLike, M: TransformLike, order: int | None = None) -> Tensor:
    """det(A[S, S]) for the nonempty sets S of indices: `(..., n, n, n3) -> (..., sets, n3)`.

    The sets come by size and then lexicographically: 2ⁿ − 1 of them, or only those of size `order`.
    A Hermitian A has PSD slices exactly when all of them are squares. So that `is_square` can tell,
    a determinant that is zero or real to within the rounding of A is made exactly so.

    Examples:
        >>> A = torch.tensor([[1.0, 2], [2, 3]])[..., None]
        >>> ts.linalg.principal_minors(A, "identity").flatten()
        tensor([ 1.,  3., -1.])
    """
    domain, slices = square_slices(A, M)
    n, fixed = slices.shape[-1], slices.detach()
    noise = cone_rounding(domain, n) * scales(domain, fixed, decompositions.svdvals(fixed))
    hermitian = largest(fixed - fixed.mH, 2)[..., None] <= 2 * noise
    minors = [slices.new_zeros(*slices.shape[:-2], 0)]
    for size in _orders(n, order):
        sets = torch.tensor(list(itertools.combinations(range(n), size)), device=domain.device)
        blocks = slices[..., sets[:, :, None], sets[:, None, :]]
        raw = determinant.det(blocks)
        regular = decompositions.svdvals(blocks)[..., -1] > noise
        clean = torch.where(regular, torch.where(hermitian, raw.real, raw), 0)
        minors.append(clean.detach() + (raw - raw.detach()))  # the gradient stays that of `raw`
    return domain.from_values(torch.cat(minors, -1).mT)


@precision.without_autocast
@any_order(gives_tubes=False)
def is_square(
    tubes: TensorLike, M: TransformLike, *, atol: float | None = None, rtol: float | None = None
) -> Tensor:
    """Whether a tube is a = bᴴ ⋆ b for some b, which is Ma ≥ 0: `(..., n3) -> (...)`, as booleans.

    For a real M and a real tube, that is a = b ⋆ b with b real. The tolerances are those of
    `is_psd`, relative to each tube.

    Examples:
        >>> ts.linalg.is_square(torch.tensor([[2.0, 1], [1, 2]]), "haar")
        tensor([ True, False])
    """
    tubes = as_floating(tubes, "tubes")
    if tubes.ndim == 0 or tubes.shape[-1] == 0:
        raise ValueError(f"tubes must have shape (..., n3) with n3 ≥ 1, got {tuple(tubes.shape)}")
    check_finite(tubes, "tubes")  # here, so that the index in the message is the caller's
    domain, (slices,) = to_slices(M, tubes=tubes[..., None, None, :])
    values = slices.detach()[..., 0]
    slack = threshold(scales(domain, slices, values), cone_rounding(domain, 1), atol, rtol)
    return ((values - values.real.clamp_min(0)).abs() <= slack)[..., 0].all(-1)


def _orders(n: int, order: int | None) -> range:
    if order is None:
        orders = range(1, n + 1)
    elif check_count(order, "order") <= n:
        orders = range(order, order + 1)
    else:
        raise ValueError(f"order must be at most {n}, the order of A, got {order}")
    if sum(math.comb(n, size) for size in orders) > _MOST_MINORS:
        raise ValueError(
            f"A of order {n} has more than {_MOST_MINORS} such minors; "
            "ask for one small order, or test the cone with is_psd"
        )
    return orders
