"""Inverses, linear systems and least squares."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._inputs import TensorLike, as_tensors, check_positive, check_square, shapes_of
from torchstarm.kernels import decompositions, elimination, factors, functions, precision, tracing
from torchstarm.linalg._checks import refuse_slices, square_slices
from torchstarm.linalg._tolerances import above_noise, rounding, scales
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._order import any_order
from torchstarm.transforms._transform import TransformLike, slices_of, to_slices

# Singular values are computed once the estimated condition is within this factor of singular.
_SUSPICION = 16


class LeastSquares(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor
    singular_values: Tensor


@precision.without_autocast
@any_order()
def inv(A: TensorLike, M: TransformLike) -> Tensor:
    """The tensor with A ⋆ A⁻¹ = I_M: `(..., n, n, n3)`.

    Raises:
        ValueError: naming a slice Âₖ that is singular to the rounding of the whole tensor.
    """
    domain, slices = square_slices(A, M)
    inverses, inverse_norms = elimination.inv(slices)
    return domain.from_slices(_unless_singular(domain, inverses, slices, inverse_norms, "pinv"))


@precision.without_autocast
@any_order()
def solve(A: TensorLike, B: TensorLike, M: TransformLike, *, left: bool = True) -> Tensor:
    """The X with A ⋆ X = B, or with X ⋆ A = B if `left` is false.

    `A` is `(..., n, n, n3)`. `B` and X are `(..., n, k, n3)`, or `(..., k, n, n3)` if not `left`.

    Raises:
        ValueError: naming a slice Âₖ that is singular to the rounding of the whole tensor.

    Examples:
        >>> a, b = torch.tensor([[[1.0, 2, 3]]]), torch.tensor([[[31.0, 31, 28]]])
        >>> ts.linalg.solve(a, b, "dft").round()
        tensor([[[4., 5., 6.]]])
    """
    A, B = _as_system(A, B, "rows" if left else "columns")
    check_square(A, "A")
    domain, (slices, sides) = slices_of(M, "AB", (A, B))
    if not left:
        slices, sides = slices.mT, sides.mT
    solutions, inverse_norms = elimination.solve(slices, sides)
    solutions = _unless_singular(domain, solutions, slices, inverse_norms, "lstsq")
    return domain.from_slices(solutions if left else solutions.mT)


@precision.without_autocast
@any_order()
def pinv(
    A: TensorLike, M: TransformLike, *, atol: float | None = None, rtol: float | None = None
) -> Tensor:
    """The Moore–Penrose inverse under ⋆M: `(..., n1, n2, n3) -> (..., n2, n1, n3)`.

    It inverts the singular values that `multirank` counts with the same `atol` and `rtol`.
    """
    domain, (slices,) = to_slices(M, A=A)
    svd = decompositions.svd(slices)
    kept = above_noise(domain, slices, svd[1], atol, rtol)
    return domain.from_slices(functions.pinv(slices, svd, kept))


@precision.without_autocast
@any_order(other_fields=("residuals", "rank"))
def lstsq(
    A: TensorLike, B: TensorLike, M: TransformLike, rcond: float | None = None
) -> LeastSquares:
    """X = pinv(A) ⋆ B, the least-squares solution of least norm in every transformed slice.

    For a row-orthogonal M it minimises ‖A ⋆ X − B‖, and for any M, ‖(A ⋆ X − B) ×₃ M‖.

    Args:
        A: `(..., n1, n2, n3)`, of any rank.
        B: `(..., n1, k, n3)`.
        M: any invertible transform.
        rcond: the `rtol` of `multirank`.

    Returns:
        The `solution` `(..., n2, k, n3)`, the squared norms `residuals` `(..., k)` of the columns
        of A ⋆ X − B, and the M-`rank` and the tubes of `singular_values` of A.
    """
    if rcond is not None:
        check_positive(rcond, "rcond", or_zero=True)
    A, B = _as_system(A, B, "rows")
    domain, (slices, sides) = slices_of(M, "AB", (A, B))
    svd = decompositions.svd(slices)
    kept = above_noise(domain, slices, svd[1], rtol=rcond)
    solutions = functions.pinv(slices, svd, kept) @ sides
    misfit = domain.from_slices(slices @ solutions - sides)
    return LeastSquares(
        domain.from_slices(solutions),
        (misfit.conj() * misfit).real.sum((-3, -1)),
        kept.sum(-1).amax(-1),
        domain.from_values(factors.values_of(slices, svd).mT),
    )


def _as_system(A: TensorLike, B: TensorLike, shared: str) -> tuple[Tensor, Tensor]:
    A, B = as_tensors(A=A, B=B)
    axis = -3 if shared == "rows" else -2
    if A.shape[axis] != B.shape[axis]:
        raise ValueError(f"A and B must have equally many {shared}, got {shapes_of('AB', (A, B))}")
    return A, B


def _unless_singular(
    domain: Domain, result: Tensor, slices: Tensor, inverse_norms: Tensor, remedy: str
) -> Tensor:
    """Elimination only notices an exact zero, and a transform turns those into rounding noise."""
    if inverse_norms.numel() == 0 or slices.numel() == 0:
        return result
    slices, row_norms, noise = slices.detach(), domain.row_norms(), rounding(domain)
    size = (torch.linalg.vector_norm(slices, dim=(-2, -1)) / row_norms).amax(-1, keepdim=True)
    condition = (size * row_norms * inverse_norms).max()
    if tracing.has_values(condition) and condition.item() * noise * _SUSPICION < 1:
        return result
    (values,) = _doubted_values(slices, ~(condition * noise * _SUSPICION < 1))
    singular = values[..., -1] <= noise * scales(domain, slices, values)[..., 0]
    advice = f" (it is singular to {domain.real_dtype} precision); {remedy} takes any A"
    return refuse_slices(domain, result, singular, "invertible", advice)


@tracing.opaque(lambda slices, in_doubt: [slices.real.new_empty(slices.shape[:-1])])
def _doubted_values(slices: Tensor, in_doubt: Tensor) -> list[Tensor]:
    """The singular values, or NaN if there is no doubt: a compiled graph cannot skip a step."""
    if in_doubt.any():
        return [decompositions.svdvals(slices)]
    return [slices.real.new_full(slices.shape[:-1], torch.nan)]
