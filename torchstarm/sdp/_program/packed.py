"""A program as plain tensors and integers, which an operator of `torch.library` can take."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm.sdp._cones import Cone, cone_of
from torchstarm.sdp._cones.second_order import SecondOrder
from torchstarm.sdp._program.constraints import Constraints
from torchstarm.sdp._program.dense import DenseConstraints
from torchstarm.sdp._program.operator import Operator, shared
from torchstarm.sdp._program.program import Program
from torchstarm.sdp._program.second_order import DenseSecondOrder, SparseSecondOrder
from torchstarm.sdp._program.sparse import SparseConstraints

_DENSE, _SECOND_ORDER = -1, 2


class Part(NamedTuple):
    """One cone's constraints: `values` `(items or 1, entries)`, at `places` unless dense."""

    cone: Cone
    values: Tensor
    places: Tensor | None = None

    @staticmethod
    def of(constraints: Constraints) -> "Part":
        places = None
        if isinstance(constraints, SparseConstraints):
            places = torch.stack([constraints.rows, constraints.columns])
        return Part(constraints.cone, constraints.values.flatten(1), places)


class Packed(NamedTuple):
    """The arguments that stand for a program.

    Attributes:
        values: those of all the parts, side by side; `places` likewise.
        layout: for each part its cone's count, order and complexity, and its number of places.
            A second-order cone has its length and `_SECOND_ORDER` for the middle two.
        bounds: how many of the last constraints are inequalities. `c` omits their slacks.
        rounding: the epsilon of the type that the user's data came in.
    """

    c: Tensor
    b: Tensor
    values: Tensor
    places: Tensor
    layout: Sequence[int]
    bounds: int
    rounding: float


def pack(c: Tensor, b: Tensor, parts: list[Part], bounds: int, rounding: float) -> Packed:
    layout = []
    for cone, _, places in parts:
        kind = int(cone.is_complex) if cone.is_matrix else _SECOND_ORDER
        layout += [cone.count, cone.order if cone.is_matrix else cone.block_size, kind]
        layout += [_DENSE if places is None else places.shape[1]]
    listed = [part.places for part in parts if part.places is not None]
    places = torch.cat([c.new_zeros(2, 0, dtype=torch.long), *listed], 1)
    return Packed(c, b, cat_items([p.values for p in parts], 1), places, layout, bounds, rounding)


def unpack(packed: Packed) -> Program:
    """Any further leading axes join the items. Each inequality gets a slack, on its own scale."""
    c, b, values, _, _, bounds, rounding = packed
    values, m = values.expand(*c.shape[:-1], -1), b.shape[-1]
    axes = zip(c.shape[:-1], values.stride()[:-1], strict=True)
    if len(c) and not any(length > 1 and step for length, step in axes):  # shared by the items
        values = values[(slice(1),) * (c.ndim - 1)]
    c, b, values = (tensor.flatten(0, -2) for tensor in (c, b, values))
    parts = [_stored(cone, m, values[:, span], places) for cone, span, places in _spans(packed)]
    if not bounds:
        return Program(Operator(parts), b, c, rounding)
    norms, slacks = Operator(parts).row_norms()[:, -bounds:], torch.arange(bounds, device=c.device)
    parts.append(
        SparseConstraints(cone_of(bounds, 1), m, slacks + m - bounds, slacks, or_one(norms))
    )
    # A bound too large to square is as good as infinite. Its row becomes 0 = 0.
    is_absent = b > torch.finfo(b.dtype).max ** 0.5
    is_absent[:, :-bounds] = False
    A = Operator(parts, shared((~is_absent).to(b.dtype)))
    c = torch.nn.functional.pad(c, (0, bounds))
    return Program(A, b.masked_fill(is_absent, 0), c, rounding)


def outer_values(packed: Packed, rows: Tensor, vectors: Tensor) -> Tensor:
    """Σₖ rows[:, k] ⊗ vectors[:, k], in the shape of `values`: summed if the items share those."""
    if len(packed.values) == 1:
        rows, vectors = rows.flatten(0, 1)[None], vectors.flatten(0, 1)[None]
    pieces, first = [], 0
    for cone, _, places in _spans(packed):
        own, first = vectors[..., first : first + cone.size], first + cone.size
        if places is None:
            pieces.append((rows.mT @ own).flatten(1))
        else:
            pieces.append((rows[..., places[0]] * own[..., places[1]]).sum(1))
    return cat_items(pieces, 1)


def cat_items(tensors: list[Tensor], axis: int) -> Tensor:
    """Concatenate tensors of which some are shared by the batch."""
    if len(tensors) == 1:
        return tensors[0]
    items = [1, *(len(tensor) for tensor in tensors if len(tensor) != 1)][-1]
    return torch.cat([tensor.expand(items, *tensor.shape[1:]) for tensor in tensors], axis)


def _stored(cone: Cone, m: int, values: Tensor, places: Tensor | None) -> Constraints:
    if places is not None:
        sparse = SparseConstraints if cone.is_matrix else SparseSecondOrder
        return sparse(cone, m, places[0], places[1], values)
    values = values.unflatten(1, (m, cone.size))
    if cone.is_matrix:
        return DenseConstraints(cone.blocks(values))
    return DenseSecondOrder(cone, values)


def _spans(packed: Packed) -> Iterator[tuple[Cone, slice, Tensor | None]]:
    """Each part's cone, where its values lie, and its places."""
    first = listed = 0
    for start in range(0, len(packed.layout), 4):
        count, order, kind, entries = packed.layout[start : start + 4]
        cone = (
            SecondOrder(count, length=order)
            if kind == _SECOND_ORDER
            else cone_of(count, order, bool(kind))
        )
        places = None if entries == _DENSE else packed.places[:, listed : listed + entries]
        length = packed.b.shape[-1] * cone.size if places is None else entries
        yield cone, slice(first, first + length), places
        first, listed = first + length, listed + max(entries, 0)
