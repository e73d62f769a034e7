"""The interior-point method's Schur complement, Re tr(Aᵢ X Aⱼ Z), for sparse constraints.

A piece is the part of one constraint in one block. The heavy ones go through matrix products, and
the others through whichever formula is cheaper. On the CPU a compiled kernel can do it all.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchstarm.kernels.compiled import sparse_schur
from torchstarm.kernels.compiled.library import library_for
from torchstarm.sdp._cones import Cone
from torchstarm.sdp._program.schur_formulas import ByLines, ByPairs, ByProducts, Entries, Shape
from torchstarm.sdp._program.tables import padded, tabulate

# How many floating-point operations in a matrix product take as long as: an entry of K by pairs and
# by lines, an entry moved to another place, a term of a sparse product, and starting a formula.
_PAIR, _LINE, _MOVED, _SUMMED, _START = 135, 80, 45, 8, 1e7
_SECONDS_PER_OPERATION = 5e-11


class SparseSchur:
    """The plan for one pattern of entries; calling it with values gives `(items, m, m)`.

    Its tables are made on first use, so that a memory check can come first.
    """

    def __init__(self, cone: Cone, m: int, rows: Tensor, columns: Tensor) -> None:
        count, n, self._m = cone.count, cone.order, m
        block, a, b, is_imaginary = cone.locate(columns)
        pieces, piece = (block * m + rows).unique(return_inverse=True)
        slots, table = tabulate(pieces // max(m, 1), count)
        self._rows, slot = padded(pieces % max(m, 1))[table], slots[piece]
        self._is_whole = count == 1 and 2 * len(pieces) > m
        source = torch.arange(len(rows), device=rows.device)
        entries = Entries(block, rows if self._is_whole else slot, a, b, source)
        if cone.is_complex:
            entries, n = _as_real(entries, is_imaginary.long(), n), 2 * n
        self._shape = Shape(count, n, m if self._is_whole else table.shape[1])

        self._entries = entries
        operations, held, self._is_heavy, self._formula = _cheapest(self._shape, entries)
        result = count * self._shape.width**2
        self.cost = operations + 2 * _MOVED * result, held + 3 * result

    def __call__(self, values: Tensor, X: Tensor, Z: Tensor) -> Tensor:
        (count, _, width), items, m = self._shape, len(X), self._m
        values = values.expand(items, -1)
        if X.is_complex():  # as real matrices of twice the order, which have twice the trace
            values, X, Z = torch.cat([values, -values], 1), _embedded(X) / 2, _embedded(Z)
        if X.dtype == torch.float64 and len(self._is_heavy):
            library = library_for(X, False, _SECONDS_PER_OPERATION * items * self.cost[0])
            if library and self._compiled.cost < self.cost[0] + _MOVED * m**2:
                return self._compiled(library, values[:, self._entries.source], X, Z)
        light, heavy = self._formulas
        half = light(values, X, Z) if light else X.new_zeros(items, count, width, width)
        if heavy:
            heavy.add_to(half, values, X, Z)
        blocks = (half + half.mT).flatten(1)
        if not self._is_whole:
            blocks = X.new_zeros(items, m**2).scatter_add_(
                1, self._places.expand_as(blocks), blocks
            )
        return blocks.view(items, m, m)

    @cached_property
    def _formulas(self) -> tuple[ByPairs | ByLines | None, ByProducts | None]:
        shape, entries, is_heavy = self._shape, self._entries, self._is_heavy
        light = None if is_heavy.all() else self._formula(shape, entries.where(~is_heavy))
        return light, ByProducts(shape, entries, is_heavy) if is_heavy.any() else None

    @cached_property
    def _compiled(self) -> sparse_schur.Schur:
        (count, n, _), (block, slot, a, b, _) = self._shape, self._entries
        row = slot if self._is_whole else self._rows[block, slot]
        return sparse_schur.Schur(count, n, self._m, block, row, a, b)

    @cached_property
    def _places(self) -> Tensor:
        return (self._rows[:, :, None] * self._m + self._rows[:, None]).flatten()


def _embedded(X: Tensor) -> Tensor:
    return torch.cat([torch.cat([X.real, -X.imag], 3), torch.cat([X.imag, X.real], 3)], 2)


def _as_real(entries: Entries, is_imaginary: Tensor, n: int) -> Entries:
    """The entries of `_embedded` pieces. The values are followed by their negatives."""
    block, slot, a, b, source = entries
    left = Entries(block, slot, a + n * is_imaginary, b, source)
    right = Entries(block, slot, a + n * (1 - is_imaginary), b + n, source + len(a) * is_imaginary)
    return Entries(*map(torch.cat, zip(left, right, strict=True)))


def _cheapest(
    shape: Shape, entries: Entries
) -> tuple[float, float, Tensor, type[ByPairs | ByLines]]:
    """The operations, the entries held, which entries are heavy, and the formula for the others.

    Every block pays for the largest.
    """
    (count, n, width), piece = shape, shape.pieces(entries)
    sizes = piece.bincount(minlength=count * width)
    support = (shape.lines(entries).unique() // n).bincount(minlength=count * width)
    upper = entries.a <= entries.b
    pairs, pair = shape.pairs(entries)[upper].unique(return_inverse=True)
    lightest = torch.zeros_like(pairs).scatter_reduce_(
        0, pair, sizes[piece[upper]], "amin", include_self=False
    )

    def most(per_piece: Tensor) -> int:
        return int(per_piece.view(count, width).sum(1).max())

    def plan(limit: int) -> tuple[float, float, int, type[ByPairs | ByLines]]:
        is_heavy = sizes >= limit
        heavy, depth = most(is_heavy), int(padded(support * is_heavy).max())
        light, lines = int(sizes[~is_heavy].sum()), most(support * ~is_heavy)
        places = int((pairs[lightest < limit] // n**2).bincount(minlength=1).max())
        by_pairs = count * places * (_PAIR * places + _MOVED * width)
        by_pairs += _SUMMED * light // 2 * (places + width)
        by_lines = count * lines * (_LINE * lines + _MOVED * (width + n)) + 2 * _SUMMED * light * n
        operations: float = heavy * (
            count * n**2 * (2 * _MOVED + 4 * depth) + 2 * _SUMMED * len(piece)
        )
        operations += min(by_pairs, by_lines) + _START * (bool(heavy) + bool(light))
        formula, terms = (ByPairs, places) if by_pairs <= by_lines else (ByLines, lines)
        return operations, count * (heavy * depth * n + terms * (width + 2 * n)), limit, formula

    powers = {int(size).bit_length() for size in sizes.unique()}
    limits = [1, *(2**power for power in sorted(powers) if power)]
    operations, held, limit, formula = min(map(plan, limits), key=lambda each: each[0])
    return operations, held, sizes[piece] >= limit, formula
