"""From cvxpy's list of cones to ours, which hold many blocks of one shape each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.sdp._bridges.conic import entries
from torchstarm.sdp._bridges.conic.entries import Entries
from torchstarm.sdp._cones import Cone, cone_of
from torchstarm.sdp._cones.second_order import SecondOrder
from torchstarm.sdp._program.packed import Packed, Part, pack
from torchstarm.sdp._program.sparse import DENSE_SHARE

# Sparse blocks are padded to the one that most constraints touch. Up to this many entries of
# padding, that is cheaper than another cone.
_PADDING = 2**18


class Cones(NamedTuple):
    """The rows of a model, in order.

    Attributes:
        zero: the number of equalities; `nonnegative` likewise.
        second_order: the length of each cone.
        psd: the order of each block. Its rows are the columns of its lower triangle, with the
            entries off the diagonal times √2.
    """

    zero: int
    nonnegative: int
    second_order: tuple[int, ...]
    psd: tuple[int, ...]


class Layout:
    """Our program for constraints A on rotated `cones`, whose equalities it leaves out."""

    def __init__(self, cones: Cones, A: Entries) -> None:
        orders, lengths = _blocks(cones)
        starts, m = lengths.cumsum() - lengths, A.shape[0]
        block = np.repeat(np.arange(len(lengths)), lengths)[A.columns.numpy(force=True)]
        pieces = np.unique(block * m + A.rows.numpy(force=True))
        widths = np.bincount(pieces // max(m, 1), minlength=len(lengths))

        groups, places, size = [], [], 0
        for members in _groups(orders, lengths, widths):
            cone, owner, position, row, weight = _placed(orders[members[0]], lengths[members])
            places.append(
                (size + owner * cone.block_size + position, starts[members][owner] + row, weight)
            )
            groups.append((cone, size, int(widths[members].max())))
            size += cone.size
        if not groups:  # a program needs a cone
            groups, size = [(cone_of(1, 1), 0, 0)], 1
            places = [(starts, starts, starts)]
        rows, columns, weights = (
            torch.as_tensor(np.concatenate(each), device=A.rows.device)
            for each in zip(*places, strict=True)
        )
        self._embedding = Entries(rows, columns, weights.to(A.values)[None], (size, A.shape[1]))
        A = entries.terms_of_product(A, self._embedding.T)
        self._parts = [_part(A, *group) for group in groups]

    def packed(self, c: Tensor, b: Tensor) -> Packed:
        return pack(self.embedded(c), b, self._parts, 0, precision.epsilon(c.dtype))

    def embedded(self, rows: Tensor) -> Tensor:
        """As our vector, with the same inner products."""
        return self._embedding.times(rows)

    def as_rows(self, vector: Tensor) -> Tensor:
        return self._embedding.T.times(vector)


def _blocks(cones: Cones) -> tuple[np.ndarray, np.ndarray]:
    """The order and the number of rows of each block. Order 0 is a second-order cone.

    Rotated, one of length 2 is two nonnegative numbers, and one of length 3 a matrix of order 2,
    whose order is given as −2 because its rows come in another order.
    """
    blocks = [(1, 1)] * cones.nonnegative
    for length in cones.second_order:
        blocks += [(1, 1)] * length if length < 3 else [(-2 if length == 3 else 0, length)]
    blocks += [(order, order * (order + 1) // 2) for order in cones.psd]
    orders, lengths = np.array(blocks, dtype=np.int64).reshape(-1, 2).T
    return orders, lengths


def _groups(orders: np.ndarray, lengths: np.ndarray, widths: np.ndarray) -> Iterator[np.ndarray]:
    """The blocks of each of our cones. Second-order ones of similar lengths share one."""
    kinds = np.where(orders == 0, -3 - np.ceil(np.log2(lengths)), orders)
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        members = members[np.argsort(widths[members], kind="stable")]
        while len(members):
            squares = widths[members].astype(float) ** 2
            padded = squares * np.arange(1, len(members) + 1)
            count = np.flatnonzero(padded <= 4 * squares.cumsum() + _PADDING)[-1] + 1
            yield np.sort(members[:count])
            members = members[count:]


def _placed(
    order: int, lengths: np.ndarray
) -> tuple[Cone, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A cone for such blocks. For each entry: its block and place, and its row and weight."""
    count = len(lengths)
    if order == 0:
        cone: Cone = SecondOrder(count, length=int(lengths.max()))
        owner, row = np.nonzero(np.arange(cone.block_size) < lengths[:, None])
        return cone, owner, row, row, np.ones(len(row))
    cone = cone_of(count, abs(int(order)))
    rows, upper = np.zeros((cone.order, cone.order), dtype=np.int64), np.triu_indices(cone.order)
    rows[upper] = rows.T[upper] = [0, 2, 1] if order < 0 else np.arange(lengths[0])
    weights = np.where(np.eye(cone.order), 1, 0.5**0.5)
    owner, position = np.divmod(np.arange(cone.size), cone.block_size)
    return cone, owner, position, rows.flatten()[position], weights.flatten()[position]


def _part(A: Entries, cone: Cone, first: int, width: int) -> Part:
    m, own = A.shape[0], A.where((A.columns >= first) & (A.columns < first + cone.size))
    own = Entries(own.rows, own.columns - first, own.values, (m, cone.size))
    # Pairing the constraints of each block can take more memory than their zeros would.
    is_crowded = 30 * width > m and cone.count * width**2 > 4 * m * cone.size
    if is_crowded or len(own.rows) >= DENSE_SHARE * m * cone.size:
        return Part(cone, own.to_dense().flatten(1))
    return Part(cone, own.values, torch.stack([own.rows, own.columns]))
