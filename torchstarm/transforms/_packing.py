"""Any M as one string and one tensor, which is all that an operator of `torch.library` can take."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstarm._inputs import check_choice
from torchstarm.kernels import precision
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._kronecker import Kronecker
from torchstarm.transforms._named import NAMES
from torchstarm.transforms._order import bind
from torchstarm.transforms._transform import TransformLike, members_of, name_or_matrix, open_domain


def pack(M: TransformLike) -> tuple[str, Tensor | None]:
    """For each axis a name or the dtype of a matrix; and the entries of those, end to end."""
    words, matrices = [], []
    for factor in map(name_or_matrix, members_of(M)):
        if isinstance(factor, str):
            check_choice(factor, "M, when it is a name,", NAMES)
            words.append(factor)
        else:
            words.append(str(factor.dtype).removeprefix("torch."))
            matrices.append(factor)
    if not matrices or len(words) == 1:
        return " ".join(words), matrices[0] if matrices else None
    return " ".join(words), torch.cat([each.flatten().to(matrices[0].device) for each in matrices])


def unpack(words: str, entries: Tensor | None, shape: Sequence[int]) -> TransformLike:
    """The M that was packed, for tubes flattened from `shape`."""
    if entries is None or len(shape) == 1:
        return bind(words.split(), shape) if entries is None else entries
    factors: list[str | Tensor] = []
    for word, length in zip(words.split(), shape, strict=True):
        if word in NAMES:
            factors.append(word)
        else:
            dtype, (own, entries) = getattr(torch, word), entries.tensor_split([length**2])
            factors.append((own if dtype.is_complex else own.real).reshape(length, -1).to(dtype))
    return bind(factors, shape)


def packed_gradient(
    M: TransformLike, domain: Domain, pairs: Sequence[tuple[Tensor, Tensor]], growth: Tensor | None
) -> Tensor:
    """For each item, the gradient in the packed entries of Σ⟨W, X ×₃ M⟩ + growth·log‖M‖.

    Args:
        M: from `unpack`.
        domain: its domain.
        pairs: kept slices W `(items, parts, count, n1, n2)` with X `(items, parts, n1, n2, n3)`.
        growth: `(items,)`, or None for zero.
    """
    gradients = []
    for axis, matrix in enumerate(members_of(M)):
        if isinstance(matrix, Tensor):
            first, *others = (_for_axis(M, axis, domain, W, X) for W, X in pairs)
            gradient = sum(others, first)
            if growth is not None:
                direction = (matrix / matrix.norm() ** 2).to(domain.device)
                gradient = gradient + growth[:, None, None] * direction
            gradients.append((gradient if matrix.is_complex() else gradient.real).flatten(1))
    return torch.cat(gradients, 1)


def _for_axis(M: TransformLike, axis: int, domain: Domain, W: Tensor, X: Tensor) -> Tensor:
    """W against X under all the other factors, summed over everything but this axis."""
    shape, factors = domain.tube_shape, list(members_of(M))
    factors[axis] = "identity"
    dtype = precision.complex_of(W.dtype) if X.is_complex() else W.dtype
    others = Kronecker(tuple(factors), shape) if len(shape) > 1 else "identity"
    slices = open_domain(others, domain.n3, dtype, domain.device).to_slices(X)
    if domain.halved:
        is_kept = [domain.kept[place] == row for row, place in enumerate(domain.source)]
        W = W[:, :, list(domain.source)]
        W = torch.where(torch.tensor(is_kept, device=W.device)[:, None, None], W, W.conj())
    grouped = len(W), W.shape[1] * math.prod(shape[:axis]), shape[axis]
    rest = math.prod(shape[axis + 1 :]) * W.shape[-2] * W.shape[-1]
    W, slices = W.to(dtype).reshape(*grouped, rest), slices.reshape(*grouped, rest)
    return (W @ slices.mH).sum(1)
