"""A block whose data leave some coordinates unconnected is several smaller blocks.

Zeros between them cost the objective and the constraints nothing, and keep X in the cone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchstarm._iterative.loop import Run
from torchstarm.sdp._cones import cone_of
from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._program.constraints import Constraints
from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.sparse import SparseConstraints

# A block of order n costs about n²·(n + 200) a step, and each further cone as much as this.
_SMALL_BLOCKS, _CONE = 200, 2e6


def split(program: Program, tried: Sequence[Answer]) -> Reduced | None:
    A, cone, device = program.A, program.cone, program.c.device
    found = [_members(part, c) for part, c in zip(A.parts, cone.split(program.c), strict=True)]
    if not any(found):
        return None
    parts: list[Constraints] = []
    places, coordinates, first_place, first_coordinate = [], [], 0, 0
    for part, tables, size, order in zip(A.parts, found, cone.sizes, cone.orders, strict=True):
        pieces = [_piece(part, table.to(device)) for table in tables]  # type: ignore[arg-type]
        for piece, its_places, its_coordinates in pieces or [_whole(part)]:
            parts.append(piece)
            places.append(first_place + its_places)
            coordinates.append(first_coordinate + its_coordinates)
        first_place, first_coordinate = first_place + size, first_coordinate + order
    kept = torch.cat(places)

    def forward(point: Point) -> Point:
        return Point(point.x[:, kept], point.y, point.s[:, kept])

    def undo(run: Run[Answer]) -> Run[Answer]:
        x, s = (torch.zeros_like(program.c).index_copy_(1, kept, T) for T in run.best.point[::2])
        return replace(run, best=run.best.at(Point(x, run.best.y, s)))

    columns = None if A.columns is None else A.columns[:, torch.cat(coordinates)]
    smaller = Program(
        Operator(parts, A.rows, columns), program.b, program.c[:, kept], program.rounding
    )
    return Reduced(smaller, forward, undo)


def _members(part: Constraints, c: Tensor) -> list[Tensor]:
    """For each new cone the coordinates `(blocks, order)` that it takes from every old block."""
    cone, n = part.cone, part.cone.order
    if not isinstance(part, SparseConstraints) or not cone.is_matrix:
        return []
    if cone.count * len(c) * _cost(n) < 2 * _CONE or c[0].count_nonzero() > cone.size - n:
        return []
    _, a, b, _ = cone.locate(torch.cat([part.columns, c.nonzero()[:, 1]]))
    links = np.ones(len(a), bool), (a.cpu().numpy(), b.cpu().numpy())
    labels = torch.from_numpy(connected_components(scipy.sparse.coo_array(links, (n, n)), False)[1])
    sizes, by_label = labels.bincount()[labels.long()], labels.argsort(stable=True)
    tables = [by_label[sizes[by_label] == size].view(-1, size) for size in sizes.unique().tolist()]

    # Components of a size too rare to repay a cone stay together, in one block.
    own, rest = [], n
    for table in sorted(tables, key=lambda table: -table.numel()):
        saved = _cost(rest) - _cost(rest - table.numel()) - len(table) * _cost(table.shape[1])
        if cone.count * len(c) * saved > _CONE * (table.numel() < rest):
            own.append(table)
            rest -= table.numel()
    left = [table.flatten() for table in tables if not any(table is other for other in own)]
    return own and own + ([torch.cat(left)[None]] if left else [])


def _cost(order: int) -> int:
    return order**2 * (order + _SMALL_BLOCKS)


def _whole(part: Constraints) -> tuple[Constraints, Tensor, Tensor]:
    cone, device = part.cone, part.values.device
    coordinates = torch.arange(cone.count * cone.order, device=device)
    return part, torch.arange(cone.size, device=device), coordinates


def _piece(part: SparseConstraints, members: Tensor) -> tuple[Constraints, Tensor, Tensor]:
    """The constraints on a new cone, and where its entries and coordinates were in the old one."""
    old, (blocks, order), device = part.cone, members.shape, members.device
    new, halves = cone_of(old.count * blocks, order, old.is_complex), 1 + old.is_complex
    coordinates = torch.arange(old.count, device=device)[:, None, None] * old.order + members
    entries = coordinates[..., None] * old.order + members[:, None]
    places = (halves * entries[..., None] + torch.arange(halves, device=device)).flatten()

    position = torch.full((old.order,), -1, device=device)
    position[members.flatten()] = torch.arange(members.numel(), device=device)
    block, a, b, is_imaginary = old.locate(part.columns)
    columns = (block * members.numel() + position[a]) * order + position[b] % order
    own = position[a] >= 0
    columns, values = (halves * columns + is_imaginary)[own], part.values[:, own]
    piece = SparseConstraints(new, part.m, part.rows[own], columns, values)
    return piece, places, coordinates.flatten()
