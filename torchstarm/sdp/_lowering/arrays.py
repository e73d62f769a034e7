"""What both lowerings share: reading tensors, dense or sparse, and flattening their batch axes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstarm._inputs import as_floating, check_choice, check_finite
from torchstarm._iterative.items import as_rows
from torchstarm.kernels import precision, tracing
from torchstarm.kernels.decompositions import hermitian_part
from torchstarm.sdp._cones import cone_of
from torchstarm.sdp._program.packed import Packed, Part
from torchstarm.sdp._program.sparse import DENSE_SHARE

# Looking for sparsity in a dense array pays only above this many entries.
_WORTH_A_LOOK = 2**14


class Lowered(NamedTuple):
    """A user's problem as a program, which always maximises.

    Attributes:
        dtype: the real dtype of the user's data.
        lift: turns a vector into the user's tensor, or blocks. Its flag is set for a dual one.
    """

    program: Packed
    batch: torch.Size
    dtype: torch.dtype
    sign: int
    lift: Callable[[Tensor, bool], Any]


def sign_of(sense: str) -> int:
    check_choice(sense, "sense", ("max", "min"))
    return 1 if sense == "max" else -1


def rounding_of(dtype: torch.dtype) -> float:
    return precision.epsilon(precision.at_least_single(dtype))


def as_data(value: Any, name: str, device: torch.device | None) -> Tensor:
    """A finite floating tensor: dense, or coalesced sparse COO."""
    tensor = as_floating(value, name, device)
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse_coo()
        tensor = (tensor.to_dense().to_sparse() if tensor.dense_dim() else tensor).coalesce()
    check_finite(tensor.values() if tensor.is_sparse else tensor, name)
    return tensor


def as_dense(tensor: Tensor) -> Tensor:
    # `to_dense` has no rule under `vmap`, even where it does nothing.
    return tensor if tensor.layout == torch.strided else tensor.to_dense()


def as_right_side(value: Any, name: str, device: torch.device | None) -> Tensor:
    """Real numbers `(..., m)`, which the caller checks to be finite."""
    tensor = as_dense(as_floating(value, name, device))
    if tensor.ndim == 0:
        raise ValueError(f"{name} must have shape (..., m), got a single number")
    if tensor.is_complex() and tracing.has_values(tensor) and tensor.imag.any():
        raise ValueError(f"{name} must be real, since inner products of Hermitian tensors are")
    return tensor.real


def dense_part(blocks: Tensor) -> Part:
    """The Hermitian part of constraints `(items or 1, m, count, order, order)`."""
    cone = cone_of(blocks.shape[2], blocks.shape[3], blocks.is_complex())
    return Part(cone, as_rows(hermitian_part(blocks)))


def is_sparse(A: Tensor) -> bool:
    """Whether to treat constraints as sparse. Zeros that need gradients must be kept."""
    if A.is_sparse:
        return True
    if A.numel() < _WORTH_A_LOOK or tracing.wants_gradient(A) or not tracing.has_values(A):
        return False
    sample = A.flatten()[:: A.numel() // _WORTH_A_LOOK * 2 + 1]
    return bool(sample.count_nonzero() < DENSE_SHARE / 2 * len(sample))


def as_items(tensor: Tensor, batch: torch.Size, axes: int, *, shared: bool = False) -> Tensor:
    """Broadcast all but the last `axes` axes to `batch`, and flatten them.

    With `shared`, a tensor that is the same for the whole batch stays a single item.
    """
    own, core = tensor.shape[: tensor.ndim - axes], tensor.shape[tensor.ndim - axes :]
    if shared and math.prod(own) == 1:
        return tensor.reshape(1, *core)
    return tensor.expand(*batch, *core).reshape(math.prod(batch), *core)


def as_entries(A: Tensor, batch: torch.Size, axes: int) -> tuple[Tensor, Tensor]:
    """The places `(axes, entries)` that any item uses, and values `(items or 1, entries)`."""
    A = A if A.is_sparse else A.to_sparse()
    own, core = A.shape[:-axes], A.shape[-axes:]
    indices, values = A.indices(), A.values()
    if own.numel() == 1:
        return indices[-axes:], values[None]
    keys, entry = flat_index(indices[-axes:], core).unique(return_inverse=True)
    places = indices.new_zeros(axes, len(keys)).index_copy_(1, entry, indices[-axes:])
    table = values.new_zeros(own.numel(), len(keys))
    table = table.index_put((flat_index(indices[:-axes], own), entry), values)
    return places, as_items(table.reshape(*own, len(keys)), batch, 1)


def flat_index(indices: Tensor, shape: tuple[int, ...]) -> Tensor:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return (indices * indices.new_tensor(strides)[:, None]).sum(0)
