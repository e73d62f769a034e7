"""SVD, eigendecomposition, QR and Cholesky, slice by slice in the transform domain."""

from typing import NamedTuple

from torch import Tensor

from torchstarm._inputs import TensorLike, check_choice
from torchstarm.kernels import elimination, factors, precision
from torchstarm.linalg._checks import hermitian_slices, refuse_slices
from torchstarm.transforms._order import any_order
from torchstarm.transforms._transform import TransformLike, to_slices


class SVD(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor


class Eigh(NamedTuple):
    eigenvalues: Tensor
    eigenvectors: Tensor


class QR(NamedTuple):
    Q: Tensor
    R: Tensor


@precision.without_autocast
@any_order()
def svd(A: TensorLike, M: TransformLike, full_matrices: bool = True) -> SVD:
    """A = U ⋆ diag(S) ⋆ Vh, with U and Vh unitary and every Ŝₖ nonnegative and descending.

    Args:
        A: `(..., n1, n2, n3)`.
        M: any invertible transform.
        full_matrices: if false, keep only r = min(n1, n2) columns of U and rows of Vh.

    Returns:
        `U` of shape `(..., n1, n1, n3)`, the singular tubes `S` of shape `(..., r, n3)`, and `Vh`
        of shape `(..., n2, n2, n3)`. All have the dtype of `A`.

    Examples:
        >>> A = torch.randn(5, 3, 4)
        >>> U, S, Vh = ts.linalg.svd(A, "dft", full_matrices=False)
        >>> US = ts.product(U, ts.diag_embed(S), "dft")
        >>> torch.allclose(ts.product(US, Vh, "dft"), A, atol=1e-5)
        True
    """
    domain, (slices,) = to_slices(M, A=A)
    U, values, Vh = domain.factorise(lambda part: factors.svd(part, full_matrices), slices)
    return SVD(domain.from_slices(U), domain.from_values(values.mT), domain.from_slices(Vh))


@precision.without_autocast
@any_order()
def svdvals(A: TensorLike, M: TransformLike) -> Tensor:
    """The singular tubes of `svd`: `(..., n1, n2, n3) -> (..., min(n1, n2), n3)`.

    Their transforms are the singular values of the slices Âₖ.
    """
    domain, (slices,) = to_slices(M, A=A)
    return domain.from_values(factors.svdvals(slices).mT)


@precision.without_autocast
@any_order()
def eigh(A: TensorLike, M: TransformLike, UPLO: str | None = None) -> Eigh:
    """A = Q ⋆ diag(L) ⋆ Qᴴ for a Hermitian A, with Q unitary and every L̂ₖ real and ascending.

    Args:
        A: `(..., n, n, n3)`, equal to `adjoint(A, M)`.
        M: any invertible transform.
        UPLO: `"L"` or `"U"` reads only that triangle. By default both are read, and must agree.

    Returns:
        The tubes `eigenvalues` of shape `(..., n, n3)`, and `eigenvectors` of the shape of `A`.

    Examples:
        >>> A = torch.tensor([[2.0, 1], [1, 2]])[..., None]
        >>> ts.linalg.eigh(A, "identity").eigenvalues
        tensor([[1.],
                [3.]])
    """
    domain, slices = hermitian_slices(A, M, UPLO)
    values, vectors = domain.factorise(factors.eigh, slices)
    return Eigh(domain.from_values(values.mT), domain.from_slices(vectors))


@precision.without_autocast
@any_order()
def eigvalsh(A: TensorLike, M: TransformLike, UPLO: str | None = None) -> Tensor:
    """The eigentubes of `eigh`: `(..., n, n, n3) -> (..., n, n3)`."""
    domain, slices = hermitian_slices(A, M, UPLO)
    return domain.from_values(factors.eigvalsh(slices).mT)


@precision.without_autocast
@any_order()
def qr(A: TensorLike, M: TransformLike, mode: str = "reduced") -> QR:
    """A = Q ⋆ R, with Qᴴ ⋆ Q = I_M and R upper triangular.

    Args:
        A: `(..., n1, n2, n3)`.
        M: any invertible transform.
        mode: `"reduced"` gives Q min(n1, n2) columns, `"complete"` n1, and `"r"` leaves Q empty.
    """
    check_choice(mode, "mode", ("reduced", "complete", "r"))
    domain, (slices,) = to_slices(M, A=A)
    shape = "complete" if mode == "complete" else "reduced"
    Q, R = domain.factorise(lambda part: factors.qr(part, shape), slices)
    R = domain.from_slices(R)
    return QR(R.new_empty(0) if mode == "r" else domain.from_slices(Q), R)


@precision.without_autocast
@any_order()
def cholesky(A: TensorLike, M: TransformLike, *, upper: bool = False) -> Tensor:
    """The lower triangular L with A = L ⋆ Lᴴ, or Lᴴ if `upper`: `(..., n, n, n3)`.

    Raises:
        ValueError: naming a slice Âₖ that is not Hermitian positive definite.
    """
    domain, slices = hermitian_slices(A, M)
    triangles, failures = elimination.cholesky(slices, upper)
    advice = "; psd_factor takes a semidefinite A"
    triangles = refuse_slices(domain, triangles, failures, "positive definite", advice)
    return domain.from_slices(triangles)
