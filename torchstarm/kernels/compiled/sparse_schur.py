"""The compiled Schur complement of sparse real constraints, and the tables that it walks."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm.kernels.compiled.library import Library, plain
from torchstarm.kernels.compiled.source import LANES

# How many floating-point operations in a matrix product take as long as one pass of an inner loop.
_PASS = 25


class Tables(NamedTuple):
    """A piece is the part of a constraint in a block. Those with the fewest lines come first.

    Each `first_…` says where the members of each owner start in the table that follows it.

    Attributes:
        places: `(places, 2)`, each a row and a column that is no smaller, in order of first use.
        rows: the constraint of each piece.
        reach: for each piece, how many of its block's places it and those before it use.
        lines: those that cover a piece: 2j for row j, and 2j + 1 for column j.
        entries: where along its line each entry lies.
        terms: the places of a piece's entries, within its block.
    """

    first_piece: Tensor
    first_place: Tensor
    places: Tensor
    rows: Tensor
    reach: Tensor
    first_line: Tensor
    lines: Tensor
    first_entry: Tensor
    entries: Tensor
    first_term: Tensor
    terms: Tensor


class Schur:
    """For `count` blocks of order n, with both triangles of each entry `a`, `b` of a constraint."""

    def __init__(
        self, count: int, n: int, m: int, block: Tensor, row: Tensor, a: Tensor, b: Tensor
    ) -> None:
        pieces, piece = (block * m + row).unique(return_inverse=True)
        keys, across = _lines(piece, a, b, n)
        lines, line = keys.unique(return_inverse=True)
        depths = (line_owners := lines // (2 * n)).bincount()
        by_depth = (pieces // m * (2 * n + 1) + depths).argsort(stable=True)
        rank, pieces, depths = by_depth.argsort(), pieces[by_depth], depths[by_depth]
        by_piece = rank[line_owners].argsort(stable=True)
        line, self._entries = by_piece.argsort()[line].sort(stable=True)

        self._terms = upper = self._entries[(a <= b)[self._entries]]
        owner, self._halves = rank[piece[upper]], 1 + (a == b)[upper]
        places, place = ((block * n + a) * n + b)[upper].unique(return_inverse=True)
        user = torch.zeros_like(places).scatter_reduce_(0, place, owner, "amin", include_self=False)
        by_user, first_place = user.argsort(stable=True), _starts(places // n**2, count)
        first_piece, first_term = _starts(pieces // m, count), _starts(owner, len(pieces))
        reach = _starts(user, len(pieces))[1:] - first_place[pieces // m]
        self._tables = Tables(
            *(first_piece, first_place, torch.stack([places // n % n, places % n], 1)[by_user]),
            *(
                pieces % m,
                reach,
                _starts(rank[line_owners], len(pieces)),
                lines[by_piece] % (2 * n),
            ),
            *(_starts(line, len(lines)), across[self._entries], first_term),
            by_user.argsort()[place] - first_place[block[upper]],
        )
        self._sizes = count, n, m, int(reach.max())
        met = first_term[1:] - first_term[first_piece[pieces // m]]
        passes = int((2 * reach * depths + 3 * met).sum()) / LANES + n * (len(a) + len(lines))
        self.cost = _PASS * (passes + 2 * m**2)

    def __call__(self, library: Library, values: Tensor, X: Tensor, Z: Tensor) -> Tensor:
        m = self._sizes[2]
        result, weights = X.new_zeros(len(X), m, m), values[:, self._terms] / self._halves
        for item in zip(
            *map(plain, (values[:, self._entries], weights, X, Z)), result, strict=True
        ):
            library.run("sparse_schur", *self._sizes, *self._tables, *item)
        return result


def _lines(piece: Tensor, a: Tensor, b: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Each entry's piece and line, and where along that it lies.

    A piece that is a few rows and their mirror images is covered by those, and any other by rows.
    """
    rows, row, lengths = (piece * n + a).unique(return_inverse=True, return_counts=True)
    in_column = lengths[torch.searchsorted(rows, piece * n + b)] > lengths[row]
    own = torch.zeros_like(rows).index_fill_(0, row[~in_column], 1)
    saved = torch.zeros_like(rows).index_add_(0, rows // n, 1 - 2 * own)
    in_column &= saved[piece] > 0
    return 2 * (piece * n + b.where(in_column, a)) + in_column, a.where(in_column, b)


def _starts(owners: Tensor, count: int) -> Tensor:
    return torch.nn.functional.pad(owners.bincount(minlength=count).cumsum(0), (1, 0))
