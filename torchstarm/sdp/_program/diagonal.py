"""Constraints that touch only the diagonal of X, such as those of a max-cut relaxation."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.sparse import SparseConstraints, add_up


class Diagonal(NamedTuple):
    """A as a sparse m×order matrix on the diagonal. `values` is `(items or 1, entries)`."""

    rows: Tensor
    coordinates: Tensor
    values: Tensor
    m: int
    order: int

    def apply(self, diagonal: Tensor) -> Tensor:
        return add_up(self.values * diagonal[:, self.coordinates], self.rows, self.m)

    def adjoint(self, y: Tensor) -> Tensor:
        return add_up(self.values * y[:, self.rows], self.coordinates, self.order)


def as_diagonal(A: Operator) -> Diagonal | None:
    rows, coordinates, values, first = [], [], [], 0
    for part in A.parts:
        if not isinstance(part, SparseConstraints) or not part.cone.is_matrix:
            return None
        block, a, b, is_imaginary = part.cone.locate(part.columns)
        if ((a != b) | is_imaginary).any():
            return None
        rows.append(part.rows)
        coordinates.append(first + block * part.cone.order + a)
        values.append(part.values)
        first += part.cone.count * part.cone.order
    row, coordinate = torch.cat(rows), torch.cat(coordinates)
    items = max(map(len, values))
    scaled = torch.cat([each.expand(items, -1) for each in values], 1) * A.rows[:, row]
    if A.columns is not None:
        scaled = scaled * A.columns[:, coordinate] ** 2
    return Diagonal(row, coordinate, scaled, A.rows.shape[1], first)
