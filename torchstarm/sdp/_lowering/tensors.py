"""An M-SDP as a program: one cone of its transformed slices."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstarm import _inputs
from torchstarm._iterative.items import as_rows
from torchstarm.kernels import precision
from torchstarm.kernels.decompositions import hermitian_part
from torchstarm.sdp._lowering import arrays
from torchstarm.sdp._lowering.arrays import Lowered, as_dense, as_items
from torchstarm.sdp._lowering.frame import Frame
from torchstarm.sdp._program.packed import Part, cat_items, pack
from torchstarm.sdp._program.sparse import from_entries
from torchstarm.transforms._transform import TransformLike


class Tensors(NamedTuple):
    """The data of an M-SDP, checked. Constraints that were not given have m = 0."""

    C: Tensor
    A: Tensor
    b: Tensor
    G: Tensor
    h: Tensor
    batch: torch.Size


def read(C: Any, A: Any, b: Any, G: Any, h: Any) -> Tensors:
    device = _inputs.common_device(C=C, A=A, b=b, G=G, h=h)
    C = _inputs.as_tensor(as_dense(arrays.as_data(C, "C", device)), "C")
    _inputs.check_square(C, "C")
    if C.shape[-2] == 0:
        raise ValueError(f"C must have n ≥ 1, got shape {tuple(C.shape)}")
    (A, b), (G, h) = _as_side(A, b, "Ab", C), _as_side(G, h, "Gh", C)
    _inputs.check_finite(b, "b")
    _inputs.check_finite(h.masked_fill(h.isposinf(), 0), "h, unless it is +inf for no bound,")
    batch = _inputs.broadcast_batches(
        C=C.shape[:-3], A=A.shape[:-4], b=b.shape[:-1], G=G.shape[:-4], h=h.shape[:-1]
    )
    return Tensors(C, A, b, G, h, batch)


def lower_tensors(
    data: Tensors, M: TransformLike, sense: str, symmetry: Any, tol: float
) -> Lowered:
    C, A, b, G, h, batch = data
    sign, dtype = arrays.sign_of(sense), _inputs.common_dtype(C, A, G)
    frame = Frame(M, C.shape[-1], dtype, C.device, symmetry)
    blocks = as_items(hermitian_part(frame.checked(frame.reduce(C, tol))), batch, 3)
    c, lefts = sign * as_rows(blocks), [left for left in (A, G) if left.shape[-4]] or [A]
    if all(map(arrays.is_sparse, lefts)):
        part = _sparse(frame, batch, lefts, blocks.shape[1], tol)
    else:
        items = [as_items(frame.reduce(as_dense(T), tol), batch, 4, shared=True) for T in lefts]
        part = arrays.dense_part(cat_items(items, 1))
    b = torch.cat([as_items(right.to(c.dtype), batch, 1) for right in (b, h)], 1)
    program = pack(c, b, [part], h.shape[-1], arrays.rounding_of(dtype))

    def lift(vector: Tensor, is_dual: bool) -> Tensor:
        X = frame.expand(part.cone.blocks(vector[:, : part.cone.size]), is_dual)
        return X.reshape(*batch, *X.shape[1:])

    return Lowered(program, batch, precision.real_of(dtype), sign, lift)


def _as_side(left: Any, right: Any, names: str, C: Tensor) -> tuple[Tensor, Tensor]:
    if left is None and right is None:
        return C.new_zeros(0, *C.shape[-3:]), torch.zeros(0, device=C.device)
    if left is None or right is None:
        raise ValueError(f"{names[0]} and {names[1]} must be given together")
    left = arrays.as_data(left, names[0], C.device)
    right = arrays.as_right_side(right, names[1], C.device)
    needed = (right.shape[-1], *C.shape[-3:])
    if left.shape[-4:] != needed:
        raise ValueError(
            f"{names[0]} must have shape (..., m, n, n, n3) = (..., {str(needed)[1:]} to match "
            f"{names[1]} and C, got {tuple(left.shape)}"
        )
    return left, right


def _sparse(frame: Frame, batch: torch.Size, lefts: list[Tensor], count: int, tol: float) -> Part:
    """The transform mixes entries within a tube only, so the pattern of tubes survives it."""
    all_places, all_values, m, order = [], [], 0, lefts[0].shape[-2]
    for left in lefts:
        places, values = arrays.as_entries(left, batch, 4)
        n3, shape = left.shape[-1], left.shape[-4:-1]
        keys, tube = arrays.flat_index(places[:3], shape).unique(return_inverse=True)
        tubes = values.new_zeros(len(values), len(keys) * n3).index_add(
            1, tube * n3 + places[3], values
        )
        blocks = frame.reduce(tubes.reshape(len(values), len(keys), 1, n3), tol)
        block = torch.arange(count, device=keys.device).repeat_interleave(len(keys))
        keys = keys.repeat(count)
        all_places.append(
            torch.stack([keys // order**2 + m, block, keys // order % order, keys % order])
        )
        all_values.append(blocks.flatten(1))
        m += shape[0]
    places, values = torch.cat(all_places, 1), cat_items(all_values, 1)
    return Part.of(from_entries(count, order, m, places, values))
