"""The cone of M-PSD tensors: membership, projection and square roots."""

import torch
from torch import Tensor

from torchstarm._inputs import TensorLike, as_tensor
from torchstarm.algebra import representative
from torchstarm.kernels import decompositions, factors, functions, precision, spectral, tracing
from torchstarm.kernels.decompositions import hermitian_part
from torchstarm.linalg._checks import (
    hermitian_slices,
    if_row_orthogonal,
    refuse_slices,
    square_slices,
)
from torchstarm.linalg._tolerances import cone_rounding, largest, rounding, scales, threshold
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._order import any_order
from torchstarm.transforms._transform import TransformLike


@precision.without_autocast
@any_order(gives_tubes=False)
def is_psd(
    A: TensorLike, M: TransformLike, *, atol: float | None = None, rtol: float | None = None
) -> Tensor:
    """Whether Aᴴ = A and ⟨X, A ⋆ X⟩ ≥ 0 for every X: `(..., n, n, n3) -> (...)`, as booleans.

    For a row-orthogonal M that means that every Âₖ is PSD. For any other M it is a stronger
    condition, tested on the Hermitian part of `representative(A, M)`, of order n·n3.

    Args:
        A: the tensor.
        M: any invertible transform.
        atol: negative eigenvalues and asymmetry up to this size are forgiven.
        rtol: so are those up to this share of the largest eigenvalue in the whole tensor. The
            default is four times that of `multirank`, or 0 if `atol` is positive.

    Examples:
        >>> a = torch.tensor([[[1.0, -0.5]]])
        >>> ts.linalg.is_psd(a, "haar"), ts.linalg.is_psd(a, "identity")
        (tensor(True), tensor(False))
    """
    A = as_tensor(A, "A").detach()
    domain, slices = square_slices(A, M)
    slices, default = slices.detach(), cone_rounding(domain, A.shape[-2])
    values = decompositions.eigvalsh(hermitian_part(slices))
    slack = threshold(scales(domain, slices, values), default, atol, rtol)
    hermitian = (largest(slices - slices.mH, 2) <= 2 * slack[..., 0]).all(-1)
    oblique, by_slices = domain.is_oblique(), (values >= -slack).flatten(-2).all(-1)
    if oblique is False:
        return hermitian & by_slices
    values = decompositions.eigvalsh(hermitian_part(representative(A.to(domain.dtype), M)))
    slack = threshold(largest(values)[..., None], default, atol, rtol)
    as_a_whole = (values >= -slack).all(-1)
    return hermitian & (as_a_whole if oblique is True else as_a_whole.where(oblique, by_slices))


@precision.without_autocast
@any_order()
def project_psd(A: TensorLike, M: TransformLike) -> Tensor:
    """The M-PSD tensor nearest to A in the Frobenius norm: `(..., n, n, n3)`.

    It drops the negative eigenvalues of the Hermitian part of every slice. That is the projection
    only for a row-orthogonal M, so any other is refused.

    Examples:
        >>> ts.linalg.is_psd(ts.linalg.project_psd(torch.randn(3, 3, 4), "dft"), "dft")
        tensor(True)
    """
    domain, slices = square_slices(A, M)
    slices = if_row_orthogonal(domain, slices, "project_psd")
    return domain.from_slices(spectral.project_psd(slices))


@precision.without_autocast
@any_order()
def sqrtm(A: TensorLike, M: TransformLike) -> Tensor:
    """The R with PSD transformed slices and R ⋆ R = A, for any invertible M: `(..., n, n, n3)`.

    Raises:
        ValueError: naming a slice Âₖ that is not Hermitian positive semidefinite.
    """
    domain, slices = hermitian_slices(A, M)
    roots, vectors = _roots(domain, slices, rounding(domain))
    return domain.from_slices(functions.sqrtm(slices, roots, vectors))


@precision.without_autocast
@any_order()
def psd_factor(A: TensorLike, M: TransformLike, *, rtol: float | None = None) -> Tensor:
    """A B with A = B ⋆ Bᴴ and as few columns as can be: `(..., n, n, n3) -> (..., n, r, n3)`.

    r is `rank(A, M, rtol=rtol)`, and the strongest column comes first. In a batch r is the largest
    rank, and other items get zero columns. When compiled or mapped, r is n. M may be any
    invertible transform.

    Raises:
        ValueError: naming a slice Âₖ that is not Hermitian positive semidefinite.

    Examples:
        >>> B = torch.randn(5, 2, 4)
        >>> ts.linalg.psd_factor(ts.product(B, ts.adjoint(B, "dct"), "dct"), "dct").shape
        torch.Size([5, 2, 4])
    """
    domain, slices = hermitian_slices(A, M)
    n = slices.shape[-1]
    roots, vectors = _roots(domain, slices, rounding(domain, n), rtol)
    rank = int((roots > 0).flatten(0, -2).any(0).sum()) if tracing.has_values(roots) else n
    columns = functions.psd_factor(slices, roots, vectors)[..., n - rank :].flip(-1)
    return domain.from_slices(factors.with_fixed_phases(columns))


def _roots(
    domain: Domain, slices: Tensor, default: float, rtol: float | None = None
) -> tuple[Tensor, Tensor]:
    """The ascending square roots of the eigenvalues, zero for noise, and the eigenvectors."""
    values, vectors = domain.factorise(decompositions.eigh, slices.detach())
    scale = scales(domain, slices, values)
    noise = threshold(scale, default, None, rtol)
    # A computed PSD tensor may have lost half of its digits, and still have a useful root.
    slack = max(precision.epsilon(domain.dtype) ** 0.5, cone_rounding(domain, slices.shape[-1]))
    negative = (values < -noise.maximum(slack * scale)).any(-1)
    advice = "; project_psd gives one that is"
    values = refuse_slices(domain, values, negative, "positive semidefinite", advice)
    return torch.where(values > noise, values, 0).sqrt(), vectors
