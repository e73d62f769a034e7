"""Products of sparse matrices that share a pattern with dense ones."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchstarm.kernels import portable

Product = Callable[[Tensor], Tensor]


class Pattern:
    """Entry e of a real matrix of this `shape` lies at `rows[e]`, `columns[e]`."""

    def __init__(self, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> None:
        self.shape, self._order = shape, (rows * shape[1] + columns).argsort()
        self._columns = columns[self._order]
        counts = rows.bincount(minlength=shape[0])
        self._starts = counts.cumsum(0) - counts

    def product(self, values: Tensor) -> Product:
        """The map `(items, shape[1], k) -> (items, shape[0], k)` of `values` `(items, entries)`."""
        (items, entries), (height, depth) = values.shape, self.shape
        item = torch.arange(items, device=values.device)[:, None]
        columns, starts = self._columns + depth * item, self._starts + entries * item
        values = values.index_select(1, self._order)
        times = _product(columns.flatten(), starts.flatten(), values.flatten(), items * depth)
        return lambda dense: times(dense.reshape(items * depth, -1)).view(items, height, -1)


def _product(columns: Tensor, starts: Tensor, values: Tensor, depth: int) -> Product:
    # In double precision on the CPU, MKL is twice as quick as `embedding_bag`.
    if not (values.is_cpu and values.dtype == torch.float64 and _HAS_MKL and len(values)):
        return lambda dense: portable.weighted_sums(dense.contiguous(), columns, starts, values)
    matrix = _compressed(columns, starts, values, depth)

    def times(dense: Tensor) -> Tensor:
        if dense.shape[1] == 1:
            return matrix.mv(dense.flatten())[:, None]
        result = dense.new_empty(len(starts), dense.shape[1])
        return torch.addmm(result, matrix, dense.contiguous(), beta=0, out=result)

    return times


def _compressed(columns: Tensor, starts: Tensor, values: Tensor, depth: int) -> Tensor:
    bounds = torch.nn.functional.pad(starts, (0, 1), value=len(values))
    shape = len(starts), depth
    return torch.sparse_csr_tensor(
        bounds.int(), columns.int(), values, shape, check_invariants=False
    )


_HAS_MKL = torch.backends.mkl.is_available()
# torch says once that this layout is in beta. Worker threads could not silence that safely.
with warnings.catch_warnings(action="ignore"):
    _zero = torch.zeros(1, dtype=torch.long, device="cpu")
    _compressed(_zero, _zero, _zero.double(), 1)
