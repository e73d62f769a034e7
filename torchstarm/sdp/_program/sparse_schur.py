"""The interior-point method's Schur complement, Re tr(Aᵢ X Aⱼ Z), for sparse constraints.

A piece is the part of one constraint in one block. Light pieces meet entry by entry, through
tr(E_ab X E_cd Z) = X[b, c]·Z[d, a]. For a heavy piece it is cheaper to form X·A·Z, from the rows
where A is not zero. All blocks of a cone are padded to one shape, and done in one call.
"""

import torch
from torch import Tensor

from torchstarm._iterative.items import as_rows
from torchstarm.kernels import portable
from torchstarm.sdp._cones import Cone

# How many floating-point operations in a matrix product take as long as one gathered entry, and
# as one entry of a gathered row.
_GATHER, _SUMMED = 40, 10
_PART_ENTRIES = 2**19


class SparseSchur:
    """The plan for one pattern of entries; calling it with values gives `(items, m, m)`."""

    def __init__(self, cone: Cone, m: int, rows: Tensor, columns: Tensor) -> None:
        count, n, self._m = cone.count, cone.order, m
        self._is_imaginary = columns % 2 == 1 if cone.is_complex else None
        position = columns // 2 if cone.is_complex else columns
        block, self._a, self._b = position // n**2, position // n % n, position % n

        pieces, piece = (block * m + rows).unique(return_inverse=True)
        owner = pieces // max(m, 1)
        lines, line = (piece * n + self._a).unique(return_inverse=True)
        entries, support = piece.bincount(), (lines // n).bincount()
        is_heavy, operations = _cheapest_split(cone, owner, entries, support)

        # Tables (count, width) list each block's members. Padding points one past the end.
        self._slot, table = tabulate(owner, count)
        self._rows = _padded(pieces - owner * m)[table]
        self._places: Tensor | None = None
        self._slot = self._slot[piece]
        self._light = tabulate(block, count, ~is_heavy[piece])[1]
        heavy_slot, heavy_table = tabulate(owner, count, is_heavy)
        self._heavy_slots = _padded(tabulate(owner, count)[0])[heavy_table]
        # Pairs of one kind are met from both sides when the result is symmetrised.
        self._share = torch.where(is_heavy[piece], 0.5, 1.0)
        # The entries in order of (block, slot), as compressed rows.
        bags, self._by_bag = (block * table.shape[1] + self._slot).sort(stable=True)
        self._starts = torch.searchsorted(bags, torch.arange(table.numel(), device=bags.device))
        self._columns = columns[self._by_bag]

        line_slot, line_table = tabulate(lines // n, len(pieces) + 1, is_heavy[lines // n])
        self._lines = _padded(lines % n)[line_table[heavy_table]]
        _, heavy, depth = self._lines.shape
        self._heavy = is_heavy[piece].nonzero()[:, 0]
        target = ((block * heavy + heavy_slot[piece]) * depth + line_slot[line]) * n + self._b
        self._heavy_targets = target[self._heavy]

        width = table.shape[1]
        operations += 2 * _GATHER * count * width**2
        self.cost = float(operations), float(count * (3 * width**2 + heavy * depth * n))

    def __call__(self, values: Tensor, X: Tensor, Z: Tensor) -> Tensor:
        weights = (values * self._share)[:, self._by_bag]
        if self._is_imaginary is not None:
            values = torch.where(self._is_imaginary, values * 1j, values)
        items, (count, width) = len(X), self._rows.shape
        half = X.real.new_zeros(items, count, width, width)
        if self._light.numel():
            self._add_light(half, values, X, Z)
        if self._heavy.numel():
            self._add_heavy(half, values, weights, X, Z)
        if self._places is None:  # not before the memory check, which needs only the plan
            self._places = (self._rows[:, :, None] * self._m + self._rows[:, None]).flatten()
        total = half.new_zeros(items, self._m**2)
        total.scatter_add_(1, self._places.expand(items, -1), half.flatten(1))
        total = total.reshape(items, self._m, self._m)
        return total + total.mT

    def _add_light(self, half: Tensor, values: Tensor, X: Tensor, Z: Tensor) -> None:
        a, b, slot = (_padded(index)[self._light] for index in (self._a, self._b, self._slot))
        weights = _padded(values)[:, self._light]
        X_columns = _columns(X, a) * weights[:, :, None]
        Z_columns = _columns(Z.mT, b)
        for part in _parts(a.shape[1], len(X) * a.numel()):
            pairs = _lines(X_columns, b[:, part]) * _lines(Z_columns, a[:, part])
            _add_rows(half, (pairs * (weights[:, :, part, None] / 2)).real, slot[:, part], slot)

    def _add_heavy(
        self, half: Tensor, values: Tensor, weights: Tensor, X: Tensor, Z: Tensor
    ) -> None:
        (count, heavy, depth), n = self._lines.shape, X.shape[-1]
        A = values.new_zeros(len(values), self._lines.numel() * n)
        A = A.index_add_(1, self._heavy_targets, values[:, self._heavy])
        A = A.reshape(len(values), count, heavy, depth, n)
        items, size = len(X), X[0].numel() * (1 + X.is_complex())
        item = torch.arange(items, device=X.device)[:, None]
        columns = (self._columns + item * size).flatten()
        starts = (self._starts + item * len(self._columns)).flatten()
        weights = weights.expand(items, -1).flatten()
        for part in _parts(heavy, items * size):
            left = _lines(X, self._lines[:, part].flatten(1)).unflatten(2, (-1, depth))
            right = (A[:, :, part].flatten(2, 3) @ Z).unflatten(2, (-1, depth))
            products = as_rows((left.mH @ right).flatten(0, 2)).unflatten(0, (items * count, -1))
            rows = products.mT.flatten(0, 1).contiguous()
            sums = portable.weighted_sums(rows, columns, starts, weights)
            sums = sums.reshape(*half.shape[:3], -1).mT
            half.scatter_add_(2, self._heavy_slots[None, :, part, None].expand(sums.shape), sums)


def _cheapest_split(
    cone: Cone, owner: Tensor, entries: Tensor, support: Tensor
) -> tuple[Tensor, float]:
    """Which pieces are heavy, and the operations that takes. Every block pays for the largest."""

    def most_per_block(values: Tensor) -> int:
        return int(owner.new_zeros(cone.count).index_add_(0, owner, values).max())

    def cost(is_heavy: Tensor) -> float:
        light, heavy = most_per_block(entries * ~is_heavy), most_per_block(is_heavy.long())
        depth = int(_padded(support * is_heavy).max())
        per_heavy = cone.count * cone.order**2 * (_GATHER + 4 * depth) + _SUMMED * entries.sum()
        return float(2 * _GATHER * cone.count * light**2 + heavy * int(per_heavy))

    limits = range(int(_padded(entries).max()).bit_length() + 1)
    cheapest = min((entries >= 2**power for power in limits), key=cost)
    return cheapest, cost(cheapest)


def tabulate(owner: Tensor, count: int, chosen: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each chosen member's place among its owner's, and the table `(count, width)` of members."""
    members = torch.arange(len(owner), device=owner.device)
    members = members if chosen is None else members[chosen]
    members = members[owner[members].argsort(stable=True)]
    sizes = owner[members].bincount(minlength=count)
    slots = torch.zeros_like(owner)
    slots[members] = (
        torch.arange(len(members), device=owner.device) - (sizes.cumsum(0) - sizes)[owner[members]]
    )
    table = torch.full((count, int(sizes.max())), len(owner), device=owner.device)
    table[owner[members], slots[members]] = members
    return slots, table


def _padded(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1))


def _parts(length: int, entries_each: int) -> list[slice]:
    step = max(_PART_ENTRIES // entries_each, 1)
    return [slice(first, first + step) for first in range(0, length, step)]


def _columns(blocks: Tensor, index: Tensor) -> Tensor:
    """The columns `index[block]` of each of the blocks `(items, count, p, q)`."""
    return blocks.gather(3, index[None, :, None].expand(*blocks.shape[:3], -1))


def _lines(blocks: Tensor, index: Tensor) -> Tensor:
    """The rows `index[block]` of each block."""
    first = torch.arange(len(index), device=index.device)[:, None] * blocks.shape[2]
    return blocks.flatten(1, 2).index_select(1, (first + index).flatten()).unflatten(1, index.shape)


def _add_rows(half: Tensor, terms: Tensor, row_slots: Tensor, column_slots: Tensor) -> None:
    summed = terms.new_zeros(*terms.shape[:3], half.shape[-1])
    summed.scatter_add_(3, column_slots[None, :, None].expand(terms.shape), terms)
    half.scatter_add_(2, row_slots[None, :, :, None].expand(summed.shape), summed)
