"""The ⋆M-product and the operations that come with it. Tensors are `(..., n1, n2, n3)`.

Under a tuple M, n3 stands for one axis for each of its transforms.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstarm._inputs import (
    TensorLike,
    as_floating,
    as_tensor,
    as_tensors,
    check_count,
    common_dtype,
    shapes_of,
)
from torchstarm.kernels import precision
from torchstarm.transforms._domain import Domain, by_rows
from torchstarm.transforms._order import any_order, as_tube_shape, bind, unflatten
from torchstarm.transforms._transform import (
    NamedTransform,
    Transform,
    TransformLike,
    as_matrix,
    members_of,
    open_domain,
)


@precision.without_autocast
@any_order()
def product(A: TensorLike, B: TensorLike, M: TransformLike) -> Tensor:
    """A ⋆ B, whose transformed slices are Âₖ B̂ₖ: `(..., n1, m, n3), (..., m, n2, n3)`.

    Examples:
        Under the DFT, tubes multiply by circular convolution.

        >>> a, b = torch.tensor([[[1.0, 2, 3]]]), torch.tensor([[[4.0, 5, 6]]])
        >>> ts.product(a, b, "dft").round()
        tensor([[[31., 31., 28.]]])
    """
    A, B = as_tensors(A=A, B=B)
    if A.shape[-2] != B.shape[-3]:
        raise ValueError(f"A needs as many columns as B has rows, got {shapes_of('AB', (A, B))}")
    domain = _domain_for(A, M)
    right = domain.to_slices(B)
    # Each piece of A reads all of B, so the pieces grow with B.
    least = right.numel() // 3
    return by_rows(lambda rows: domain.from_slices(domain.to_slices(rows) @ right), A, -3, least)


def facewise(A: TensorLike, B: TensorLike) -> Tensor:
    """The slice-by-slice matrix product, which is the ⋆M-product for M = I."""
    return product(A, B, "identity")


@precision.without_autocast
@any_order()
def adjoint(A: TensorLike, M: TransformLike) -> Tensor:
    """Aᴴ, whose transformed slices are Âₖᴴ: `(..., n1, n2, n3) -> (..., n2, n1, n3)`.

    For a real M this is the conjugate transpose of each slice. Under the DFT it also reverses the
    order of all slices but the first.
    """
    A = as_tensor(A, "A")
    domain = _domain_for(A, M)
    if domain.has_real_matrix:
        return A.transpose(-3, -2).conj().clone(memory_format=torch.contiguous_format)
    return domain.from_slices(domain.to_slices(A).mH)


@precision.without_autocast
def eye(
    n: int,
    n3: int | Sequence[int],
    M: TransformLike,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """The unit I_M of the ⋆M-product, `(n, n, n3)`, whose transformed slices are all I.

    By default it has the precision and device of `M`, or torch's defaults if `M` is a name.
    Under a tuple M, `n3` has a length for each of its transforms.
    """
    n, shape = check_count(n, "n", minimum=0), as_tube_shape(n3, M)
    M, length = bind(M, shape), math.prod(shape)
    likes = [_like(member) for member in members_of(M) if not isinstance(member, str)]
    likes = likes or [torch.empty(0, device=device)]
    dtype = dtype or precision.real_of(common_dtype(*likes))
    ones = torch.ones(length, dtype=dtype, device=device or likes[0].device)
    dtype, device = as_floating(ones, "dtype").dtype, ones.device
    domain = open_domain(M, length, dtype, device, working=precision.reliable(dtype, device))
    return unflatten(diag_embed(domain.from_values(ones[: domain.count]).expand(n, length)), M)


@any_order(gives_tubes=False)
def inner(A: TensorLike, B: TensorLike, M: TransformLike = "identity") -> Tensor:
    """⟨A, B⟩ = Σ conj(A)·B over the untransformed entries: one number per batch item.

    It does not depend on `M`, which only tells how many axes a tube has.
    """
    A, B = as_tensors(A=A, B=B)
    if A.shape[-3:] != B.shape[-3:]:
        raise ValueError(f"A and B must have one (n1, n2, n3), got {shapes_of('AB', (A, B))}")
    return (A.conj() * B).sum((-3, -2, -1))


@precision.without_autocast
@any_order(gives_tubes=False)
def representative(A: TensorLike, M: TransformLike) -> Tensor:
    """The matrix of X ↦ A ⋆ X: `(..., n1, n2, n3) -> (..., n1·n3, n2·n3)`.

    Block (i, j) is M⁻¹ diag(M·A[i, j]) M, so for X of shape `(n2, 1, n3)`,
    `representative(A, M) @ X.flatten()` is `product(A, X, M).flatten()`.
    """
    A = as_tensor(A, "A")
    *batch, n1, n2, n3 = A.shape
    domain = _domain_for(A, M)
    unit_tubes = domain.to_values(torch.eye(n3, dtype=A.dtype, device=A.device))
    columns = domain.from_slices(domain.to_slices(A).unsqueeze(-4) * unit_tubes[..., None, None])
    return torch.einsum("...qijp->...ipjq", columns).reshape(*batch, n1 * n3, n2 * n3)


@precision.without_autocast
def mode3(A: TensorLike, matrix: TensorLike) -> Tensor:
    """A ×₃ matrix: multiply every tube by a `(p, n3)` matrix, giving `(..., n1, n2, p)`."""
    A = as_tensor(A, "A")
    matrix = as_floating(matrix, "matrix")
    if matrix.ndim != 2 or matrix.shape[1] != A.shape[-1]:
        raise ValueError(
            f"matrix must have shape (p, {A.shape[-1]}) for A of shape {tuple(A.shape)}, "
            f"got {tuple(matrix.shape)}"
        )
    dtype = precision.complex_of(A.dtype) if matrix.is_complex() else A.dtype
    return A.to(dtype) @ matrix.to(A.device, dtype).mT


@any_order()
def diag_embed(tubes: TensorLike, M: TransformLike = "identity") -> Tensor:
    """The tensor with these tubes on its diagonal: `(..., n, n3) -> (..., n, n, n3)`.

    It does not depend on `M`, which only tells how many axes a tube has.
    """
    tubes = as_floating(tubes, "tubes")
    if tubes.ndim < 2:
        raise ValueError(f"tubes must have shape (..., n, n3), got {tuple(tubes.shape)}")
    return torch.diag_embed(tubes.mT, dim1=-3, dim2=-2)


def _like(M: TransformLike) -> Tensor:
    """A tensor with the precision and the device of `M`."""
    if isinstance(M, NamedTransform):
        return M._like
    return as_matrix(M.matrix if isinstance(M, Transform) else M)


def _domain_for(A: Tensor, M: TransformLike) -> Domain:
    return open_domain(M, A.shape[-1], A.dtype, A.device)
