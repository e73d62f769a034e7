"""A block-diagonal SDP as a program: one cone for the blocks of each order."""

from numbers import Integral

import torch
from torch import Tensor

from torchstarm._inputs import broadcast_batches, check_finite, common_device, common_dtype
from torchstarm._iterative.items import as_rows
from torchstarm.kernels import precision
from torchstarm.kernels.decompositions import hermitian_part
from torchstarm.sdp._block_problem import BlockProblem
from torchstarm.sdp._cones.product import Product
from torchstarm.sdp._lowering import arrays
from torchstarm.sdp._lowering.arrays import Lowered, as_items
from torchstarm.sdp._program.packed import Part, cat_items, pack
from torchstarm.sdp._program.sparse import from_entries


def lower_blocks(problem: BlockProblem) -> Lowered:
    if not isinstance(problem, BlockProblem):
        raise TypeError(f"problem must be a BlockProblem, got {type(problem).__name__}")
    sign, sizes = arrays.sign_of(problem.sense), list(problem.sizes)
    C, A, b, batch = _checked(problem)
    dtype = common_dtype(*C, *A)
    wide = precision.widest(dtype, b.device)

    # A diagonal block is that many blocks of order 1.
    members: dict[int, list[int]] = {}
    for block, size in enumerate(sizes):
        members.setdefault(max(size, 1), []).append(block)
    parts, objective = [], []
    for order, blocks in members.items():
        axes = [1 if sizes[j] < 0 else 2 for j in blocks]
        stacked = [
            as_items(C[j].to(wide), batch, rank).reshape(
                batch.numel(), _count(sizes[j]), order, order
            )
            for j, rank in zip(blocks, axes, strict=True)
        ]
        objective.append(as_rows(hermitian_part(torch.cat(stacked, 1))))
        parts.append(_constraints([A[j] for j in blocks], [sizes[j] for j in blocks], batch, wide))
    c = torch.cat(objective, 1)
    b = as_items(b.to(c.dtype), batch, 1)
    program = pack(sign * c, b, parts, 0, arrays.rounding_of(dtype))

    def lift(vector: Tensor, _: bool) -> tuple[Tensor, ...]:
        found, cone = {}, Product([part.cone for part in parts])
        for blocks, stacked in zip(members.values(), cone.blocks(vector), strict=True):
            pieces = stacked.to(dtype, copy=True).split([_count(sizes[j]) for j in blocks], 1)
            for j, piece in zip(blocks, pieces, strict=True):
                found[j] = piece[:, :, 0, 0] if sizes[j] < 0 else piece[:, 0]
        return tuple(found[j].reshape(*batch, *found[j].shape[1:]) for j in range(len(sizes)))

    return Lowered(program, batch, precision.real_of(dtype), sign, lift)


def _count(size: int) -> int:
    return max(-size, 1)


def _checked(problem: BlockProblem) -> tuple[list[Tensor], list[Tensor], Tensor, torch.Size]:
    sizes = list(problem.sizes)
    if not sizes or not all(isinstance(size, Integral) and size for size in sizes):
        raise ValueError(f"sizes must list nonzero integers, got {problem.sizes!r}")
    if not len(sizes) == len(problem.C) == len(problem.A):
        counts = f"{len(sizes)}, {len(problem.C)} and {len(problem.A)}"
        raise ValueError(f"sizes, C and A must have one entry per block, got {counts}")
    given = {f"{name}[{j}]": T for name in "CA" for j, T in enumerate(getattr(problem, name))}
    device = common_device(b=problem.b, **given)
    b = arrays.as_right_side(problem.b, "b", device)
    check_finite(b, "b")
    tensors, batches = [], {"b": b.shape[:-1]}
    for (name, value), size in zip(given.items(), 2 * sizes, strict=True):
        tensors.append(tensor := arrays.as_data(value, name, device))
        needed = (b.shape[-1:] if name[0] == "A" else ()) + ((-size,) if size < 0 else (size, size))
        if tensor.shape[-len(needed) :] != needed:
            raise ValueError(
                f"{name} must end in the shape {tuple(needed)}, got {tuple(tensor.shape)}"
            )
        batches[name] = tensor.shape[: -len(needed)]
    C = [arrays.as_dense(tensor) for tensor in tensors[: len(sizes)]]
    return C, tensors[len(sizes) :], b, broadcast_batches(**batches)


def _constraints(A: list[Tensor], sizes: list[int], batch: torch.Size, dtype: torch.dtype) -> Part:
    """One cone's constraints."""
    order, ranks = max(sizes[0], 1), [2 if size < 0 else 3 for size in sizes]
    m = A[0].shape[-ranks[0]]
    if not any(map(arrays.is_sparse, A)):
        items = [
            as_items(T.to(dtype), batch, rank, shared=True)
            for T, rank in zip(A, ranks, strict=True)
        ]
        shaped = [
            T.reshape(len(T), m, _count(size), order, order)
            for T, size in zip(items, sizes, strict=True)
        ]
        return arrays.dense_part(cat_items(shaped, 2))
    all_places, all_values, first = [], [], 0
    for tensor, size, rank in zip(A, sizes, ranks, strict=True):
        (constraint, *position), values = arrays.as_entries(tensor, batch, rank)
        zero = torch.zeros_like(constraint)
        block, row, column = (position[0], zero, zero) if size < 0 else (zero, *position)
        all_places.append(torch.stack([constraint, block + first, row, column]))
        all_values.append(values.to(dtype))
        first += _count(size)
    places, values = torch.cat(all_places, 1), cat_items(all_values, 1)
    return Part.of(from_entries(first, order, m, places, values))
