"""What operations require of their tensors and of M, and errors that name the slice at fault."""

from torch import Tensor

from torchstarm._inputs import TensorLike, as_tensor, check_choice, check_square
from torchstarm.kernels import precision
from torchstarm.kernels.refusals import refuse
from torchstarm.linalg._tolerances import largest
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._transform import TransformLike, to_slices

# Relative asymmetry past this is a mistake, not the rounding of an ill-conditioned computation.
_ASYMMETRY = 1e-3
# Rows this close to orthogonal cost nothing that matters. It admits a matrix that has been through
# single precision, or that a finite difference has nudged.
_SKEWNESS = 1e-5
_MIXED_SLICES = "distances between tensors then mix the slices, so the best slices are not best"


def refuse_slices(
    domain: Domain, slices: Tensor, unfit: Tensor, problem: str, advice: str
) -> Tensor:
    """`slices`, unless one of the flags `(..., count)` is set."""
    message = f"A must be {problem}, but its {{}} is not{advice}"
    return refuse(slices, unfit, message, domain.kept)


def require_row_orthogonal(domain: Domain, operation: str) -> None:
    if not domain.is_row_orthogonal(_SKEWNESS):
        domain.require_row_orthogonal(operation, _MIXED_SLICES)


def if_row_orthogonal(domain: Domain, slices: Tensor, operation: str) -> Tensor:
    return domain.if_row_orthogonal(slices, operation, _MIXED_SLICES, _SKEWNESS)


def square_slices(A: TensorLike, M: TransformLike) -> tuple[Domain, Tensor]:
    A = as_tensor(A, "A")
    check_square(A, "A")
    domain, (slices,) = to_slices(M, A=A)
    return domain, slices


def hermitian_slices(
    A: TensorLike, M: TransformLike, UPLO: str | None = None
) -> tuple[Domain, Tensor]:
    """Exactly Hermitian slices: from one triangle, or else from a tensor with Aᴴ = A."""
    domain, slices = square_slices(A, M)
    if UPLO is not None:
        check_choice(UPLO, "UPLO", ("L", "U"))
        lower = slices if UPLO == "L" else slices.mH
        half = (lower.tril() + lower.tril(-1)) / 2
        return domain, half + half.mH
    skew = slices - slices.mH
    allowed = max(_ASYMMETRY, 4 * precision.epsilon(domain.result_dtype))
    unfit = largest(skew.detach(), 2) > allowed * largest(slices.detach(), 3)[..., None]
    advice = "; its Hermitian part is (A + ts.adjoint(A, M)) / 2"
    return domain, refuse_slices(domain, slices.sub(skew, alpha=0.5), unfit, "Hermitian", advice)
