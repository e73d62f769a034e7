"""Three ways to tr(Aᵢ X Aⱼ Z) for sparse real pieces Aᵢ, each the part of a constraint in a block.

After Fujisawa, Kojima and Nakata, "Exploiting sparsity in primal-dual interior-point methods for
semidefinite programming", Mathematical Programming 79 (1997). Each formula gives a `half`,
`(items, count, width, width)`, that its transpose completes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchstarm.kernels.sparse import Pattern
from torchstarm.sdp._program.tables import columns_of, padded, rows_of, tabulate

# Work goes in parts of this many entries, which stay in the cache, but no narrower than this.
_PART_ENTRIES, _NARROWEST = 2**17, 48


# The values of W, and what gives some of the columns of K.
_Terms = tuple[Tensor, Callable[[slice], Tensor]]


class Entries(NamedTuple):
    """Entry e is at `a[e]`, `b[e]` of the piece in `slot[e]` of `block[e]`, with both triangles.

    Attributes:
        source: where its value stands among those that a formula is called with.
    """

    block: Tensor
    slot: Tensor
    a: Tensor
    b: Tensor
    source: Tensor

    def where(self, mask: Tensor) -> "Entries":
        index = mask.nonzero()[:, 0]
        return Entries(*(field[index] for field in self))


class Shape(NamedTuple):
    """So many `blocks` of one `order`, each with `width` slots for its pieces."""

    blocks: int
    order: int
    width: int

    def pairs(self, entries: Entries) -> Tensor:
        return (entries.block * self.order + entries.a) * self.order + entries.b

    def pieces(self, entries: Entries) -> Tensor:
        return entries.block * self.width + entries.slot

    def lines(self, entries: Entries) -> Tensor:
        return self.pieces(entries) * self.order + entries.a


class _ByTerms(ABC):
    """Pieces are sums of terms, which meet in a matrix K. The result is W·K·Wᵀ for a sparse W."""

    _sums: Pattern

    @abstractmethod
    def _terms(self, values: Tensor, X: Tensor, Z: Tensor) -> _Terms: ...

    def __call__(self, values: Tensor, X: Tensor, Z: Tensor) -> Tensor:
        weights, columns = self._terms(values, X, Z)
        (items, count), times = X.shape[:2], self._sums.product(weights)
        width, terms = (length // count for length in self._sums.shape)
        halfway = X.new_empty(items, count, terms, width)
        for part in _parts(terms, items * count * terms, _NARROWEST):
            halfway[:, :, part] = times(columns(part)).unflatten(1, (count, width)).mT
        return times(halfway).unflatten(1, (count, width))


class ByPairs(_ByTerms):
    """A term is a place a ≤ b that some piece uses. It suits pieces that are tiny or overlap."""

    def __init__(self, shape: Shape, entries: Entries) -> None:
        (count, n, width), upper = shape, entries.where(entries.a <= entries.b)
        pairs, pair = shape.pairs(upper).unique(return_inverse=True)
        slots, table = tabulate(pairs // n**2, count)
        self._a, self._b = (padded(index)[table] for index in (pairs // n % n, pairs % n))
        self._source, self._halves = upper.source, 1 + (upper.a == upper.b)
        terms = upper.block * table.shape[1] + slots[pair]
        self._sums = Pattern(shape.pieces(upper), terms, (count * width, table.numel()))

    def _terms(self, values: Tensor, X: Tensor, Z: Tensor) -> _Terms:
        a, b, X = self._a, self._b, X / 2

        def columns(part: slice) -> Tensor:
            Xc, Xd, Zc, Zd = (columns_of(T, index[:, part]) for T in (X, Z) for index in (a, b))
            K = rows_of(Xc, a).mul_(rows_of(Zd, b)).addcmul_(rows_of(Xd, b), rows_of(Zc, a))
            return K.addcmul_(rows_of(Xd, a), rows_of(Zc, b), value=2)

        return values[:, self._source] / self._halves, columns


class ByLines(_ByTerms):
    """A term is one row of one piece. It suits pieces that are dense on a few rows."""

    def __init__(self, shape: Shape, entries: Entries) -> None:
        count, n, width = shape
        lines, line = shape.lines(entries).unique(return_inverse=True)
        slots, table = tabulate(lines // (n * width), count)
        self._a, self._source = padded(lines % n)[table], entries.source
        terms, self._length = lines // (n * width) * table.shape[1] + slots, len(lines)
        self._lines = Pattern(
            terms[line], entries.block * n + entries.b, (table.numel(), count * n)
        )
        self._sums = Pattern(lines // n, terms, (count * width, table.numel()))

    def _terms(self, values: Tensor, X: Tensor, Z: Tensor) -> _Terms:
        a, times = self._a, self._lines.product(values[:, self._source])
        AX, AZ = (times(T).unflatten(1, a.shape) for T in (X / 2, Z))

        def columns(part: slice) -> Tensor:
            return columns_of(AX, a[:, part]).mul_(rows_of(AZ[:, :, part].mT.contiguous(), a))

        return values.new_ones(len(values), self._length), columns


class ByProducts:
    """Forms X·A·Z from the rows of each heavy piece A, and meets all the pieces with it."""

    def __init__(self, shape: Shape, entries: Entries, is_heavy: Tensor) -> None:
        (count, n, width), heavy = shape, entries.where(is_heavy)
        pieces, piece = shape.pieces(heavy).unique(return_inverse=True)
        lines, line = (piece * n + heavy.a).unique(return_inverse=True)
        piece_slots, piece_table = tabulate(pieces // width, count)
        line_slots, line_table = tabulate(lines // n, len(pieces) + 1)
        self._slots = padded(pieces % width)[piece_table]
        self._lines = padded(lines % n)[line_table[piece_table]]
        _, most, depth = self._lines.shape
        self._targets = ((heavy.block * most + piece_slots[piece]) * depth + line_slots[line]) * n
        self._targets, self._heavy = self._targets + heavy.b, heavy.source
        # Two heavy pieces meet from both sides.
        self._source, self._halves = entries.source, 1 + is_heavy
        self._all = Pattern(
            shape.pieces(entries), shape.pairs(entries), (count * width, count * n**2)
        )

    def add_to(self, half: Tensor, values: Tensor, X: Tensor, Z: Tensor) -> None:
        (count, most, depth), n = self._lines.shape, X.shape[-1]
        A = values.new_zeros(len(values), self._lines.numel() * n)
        A = A.index_add_(1, self._targets, values[:, self._heavy]).view(-1, count, most, depth, n)
        times = self._all.product(values[:, self._source] / self._halves)
        for part in _parts(most, X.numel() // 4, 1):
            left = rows_of(X, self._lines[:, part].flatten(1)).unflatten(2, (-1, depth))
            right = (A[:, :, part].flatten(2, 3) @ Z).unflatten(2, (-1, depth))
            sums = times((left.mT @ right).flatten(3).mT).unflatten(1, (count, -1)).mT
            half.scatter_add_(2, self._slots[None, :, part, None].expand(sums.shape), sums)


def _parts(length: int, entries_each: int, narrowest: int) -> list[slice]:
    step = max(_PART_ENTRIES // max(entries_each, 1), narrowest)
    return [slice(first, first + step) for first in range(0, length, step)]
