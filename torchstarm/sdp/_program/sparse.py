"""Constraints stored entry by entry."""

import scipy.sparse
import torch
from torch import Tensor

from torchstarm._iterative.items import as_rows
from torchstarm._memory import require_memory
from torchstarm.kernels.sparse import Pattern
from torchstarm.sdp._cones import Cone, cone_of
from torchstarm.sdp._cones.cone import Scaling
from torchstarm.sdp._program.constraints import Constraints
from torchstarm.sdp._program.dense import DenseConstraints
from torchstarm.sdp._program.sparse_schur import SparseSchur

# Above this share of nonzeros, matrix products beat gathering.
DENSE_SHARE = 0.1
_DENSE_ENTRIES = 2**18
# The cost of gathering and scattering one entry.
_SCATTER = 150
# From this many entries, a product by compressed rows repays its set-up.
_WORTH_COMPRESSING = 2**14
# Rows whose cosine is below this are orthogonal, but for the rounding of a computed basis.
_ORTHOGONAL = 1e-11


class SparseConstraints(Constraints):
    """Entry e is `values[:, e]` in constraint `rows[e]`, at `columns[e]` of the cone's vector.

    Both triangles are stored. The items of a batch share the pattern.
    """

    def __init__(self, cone: Cone, m: int, rows: Tensor, columns: Tensor, values: Tensor) -> None:
        super().__init__(cone, m, values)
        self.rows, self.columns = rows, columns
        self._plans: list[SparseSchur] = []  # made on first use, and shared with selections
        self._patterns: dict[str, Pattern] = {}  # likewise

    def apply(self, x: Tensor) -> Tensor:
        return self._times(x, self.columns, self.rows, self.m)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(y, self.rows, self.columns, self.cone.size)

    def gram(self, scales: Tensor | None) -> Tensor:
        values = self.values if scales is None else self.values * scales[:, self.columns]
        diagonal = add_up(values**2, self.rows, self.m)
        uses = torch.bincount(self.columns, minlength=1)
        if uses.max() <= 1:
            return diagonal
        remedy = "Use method='scs', which factorises it sparsely."
        pairs = min(int(uses.square().sum()), self.m**2)
        require_memory(
            16 * pairs * len(values), values.device, "the constraints' Gram matrix", remedy
        )
        grams = [(A @ A.T).tocoo() for A in map(self._with_values, values)]
        if all(map(_is_diagonal, grams)):
            return diagonal
        require_memory(
            32 * self.m**2 * len(values), values.device, "the constraints' Gram matrix", remedy
        )
        return torch.stack([torch.from_numpy(gram.toarray()) for gram in grams]).to(values)

    def schur(self, scaling: Scaling, D: Tensor | None, single: bool) -> Tensor:
        """Always in double, since these sums of products can cancel."""
        pair = map(self.cone.blocks, (scaling.x, scaling.inverse))
        return self._plan()(self.values, *(T if D is None else D.mT * T * D for T in pair))

    def weighted_gram(self, Q: Tensor, weights: Tensor) -> Tensor:
        """Through a few of the constraints at a time, made dense."""
        units = torch.eye(self.m, dtype=weights.dtype, device=weights.device)
        step, columns = max(_DENSE_ENTRIES // max(len(Q) * self.cone.size, 1), 1), []
        for part in units.split(step):
            item = torch.arange(len(Q), device=Q.device).repeat(len(part))
            copies = self.select(item)
            A = self.cone.blocks(copies.adjoint(part.repeat_interleave(len(Q), 0)))
            H = Q @ (weights * (Q.mH @ A.unflatten(0, (len(part), len(Q))) @ Q)) @ Q.mH
            columns.append(copies.apply(as_rows(H.flatten(0, 1))).unflatten(0, H.shape[:2]))
        return torch.cat(columns).movedim(0, 1)

    def apply_cost(self) -> float:
        return _SCATTER * len(self.rows)

    def schur_cost(self) -> tuple[float, float]:
        return self._plan().cost

    def touched(self) -> Tensor:
        count = self.cone.count
        pairs = (self.rows * count + self._blocks())[self.values.any(0)].unique()
        return torch.stack([pairs // count, pairs % count])

    def by_block(self, rows: Tensor) -> Constraints:
        (count, width), size, device = rows.shape, self.cone.block_size, rows.device
        place = torch.full((self.m + 1,), -1, device=device)
        place[rows.flatten()] = torch.arange(rows.numel(), device=device)
        own = (place[self.rows] // width == self._blocks()).nonzero()[:, 0]
        local = place[self.rows[own]] % width * size + self.columns[own] % size
        pattern, entry = local.unique(return_inverse=True)
        values = add_up(
            self.values[:, own], self._blocks()[own] * len(pattern) + entry, count * len(pattern)
        )
        cone = cone_of(1, self.cone.order, self.cone.is_complex)
        values = values.reshape(len(values) * count, len(pattern))
        return SparseConstraints(cone, width, pattern // size, pattern % size, values)

    def to_dense(self) -> Tensor:
        m, size = self.m, self.cone.size
        return add_up(self.values, self.rows * size + self.columns, m * size).unflatten(
            1, (m, size)
        )

    def to_scipy(self) -> scipy.sparse.csr_array:
        return self._with_values(self.values[0])

    def _times(self, vectors: Tensor, sources: Tensor, targets: Tensor, length: int) -> Tensor:
        is_large = len(targets) >= max(_WORTH_COMPRESSING, self.cone.size)
        if not is_large or len(self.values) > 1 or self.is_passing:
            return add_up(self.values * vectors.index_select(1, sources), targets, length)
        name, shape = "adjoint" if sources is self.rows else "apply", (length, vectors.shape[1])
        if name not in self._patterns:
            self._patterns[name] = Pattern(targets, sources, shape)
        product = self.derived(name, lambda: self._patterns[name].product(self.values))
        return product(vectors.mT[None])[0].mT

    def _with_values(self, values: Tensor) -> scipy.sparse.csr_array:
        places = self.rows.cpu().numpy(), self.columns.cpu().numpy()
        return scipy.sparse.csr_array((values.numpy(force=True), places), (self.m, self.cone.size))

    def _blocks(self) -> Tensor:
        return self.columns // self.cone.block_size

    def _plan(self) -> SparseSchur:
        if not self._plans:
            self._plans.append(SparseSchur(self.cone, self.m, self.rows, self.columns))
        return self._plans[0]


def from_entries(count: int, order: int, m: int, places: Tensor, values: Tensor) -> Constraints:
    """The Hermitian part of constraints given as entries, in whichever storage is faster.

    Args:
        places: `(4, entries)`: constraint, block, row and column. Repeats add up.
        values: `(items or 1, entries)`, real or complex.
    """
    constraint, block, row, column = torch.cat([places, places[[0, 1, 3, 2]]], 1)
    keys = ((constraint * count + block) * order + row) * order + column
    keys, entry = keys.unique(return_inverse=True)
    values = add_up(torch.cat([values, values.conj()], 1) / 2, entry, len(keys))
    size = count * order**2
    if len(keys) >= DENSE_SHARE * m * size:
        dense = add_up(values, keys, m * size)
        return DenseConstraints(dense.reshape(len(values), m, count, order, order))
    rows, columns = keys // size, keys % size
    if is_complex := values.is_complex():
        rows, columns = rows.repeat(2), torch.cat([2 * columns, 2 * columns + 1])
        values = torch.cat([values.real, values.imag], 1)
    kept = slice(None) if values.requires_grad else values.any(0)  # zeros may need gradients
    cone = cone_of(count, order, is_complex)
    return SparseConstraints(cone, m, rows[kept], columns[kept], values[:, kept])


def add_up(values: Tensor, index: Tensor, length: int) -> Tensor:
    total = values.new_zeros(len(values), length)
    return total.scatter_add_(1, index.expand(values.shape), values)


def _is_diagonal(gram: scipy.sparse.coo_array) -> bool:
    diagonal, apart = gram.diagonal(), gram.row != gram.col
    noise = _ORTHOGONAL**2 * diagonal[gram.row[apart]] * diagonal[gram.col[apart]]
    return bool((gram.data[apart] ** 2 <= noise).all())
