"""Constraints stored densely."""

import scipy.sparse
import torch
from torch import Tensor

from torchstarm._iterative.items import as_rows
from torchstarm.kernels import precision, small
from torchstarm.kernels.threads import parallel_map, worker_count
from torchstarm.sdp._cones import cone_of
from torchstarm.sdp._cones.cone import Scaling
from torchstarm.sdp._program.constraints import Constraints

# The Schur complement is built from parts of this many entries, which stay in the CPU's cache.
_CPU_PART, _DEVICE_PART = 2**17, 2**27
# The cost of reading one entry.
_READ = 30


class DenseConstraints(Constraints):
    """`values` is `(items or 1, m, size)`, from blocks `(items or 1, m, count, order, order)`."""

    def __init__(self, blocks: Tensor) -> None:
        items, m, count, order, _ = blocks.shape
        cone = cone_of(count, order, blocks.is_complex())
        super().__init__(cone, m, as_rows(blocks.contiguous()).reshape(items, m, cone.size))

    def apply(self, x: Tensor) -> Tensor:
        return _times(x, self.values.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return _times(y, self.values)

    def gram(self, scales: Tensor | None) -> Tensor:
        return small.scaled_gram(self.values, scales)

    def schur(self, scaling: Scaling, D: Tensor | None, single: bool) -> Tensor:
        left, right = scaling.scaled_factors(D)
        dtype = precision.fastest(left.dtype, left.device) if single else left.dtype
        return self._gram_of_products(left.to(dtype), right.to(dtype)).to(self.values.dtype)

    def weighted_gram(self, Q: Tensor, weights: Tensor) -> Tensor:
        return self._gram_of_products(Q.mH, Q.mH, weights.sqrt().flatten(-2)[..., None])

    def _gram_of_products(self, left: Tensor, right: Tensor, scale: Tensor | None = None) -> Tensor:
        items, count, order = left.shape[:3]
        room = _CPU_PART if left.device.type == "cpu" else _DEVICE_PART
        blocks = max(room // max(order**2 * self.m, 1), 1)
        step, whole = max(blocks // count, 1), self._blocks()

        def part(place: tuple[slice, slice]) -> Tensor:
            A = whole[place[0] if len(whole) > 1 else slice(None), :, place[1]]
            A = A.transpose(1, 2).to(left.dtype, memory_format=torch.contiguous_format)
            # Each product contracts the last axis and puts its own first, so nothing is copied.
            halfway = right[place].conj() @ A.flatten(2, 3).mT
            shape = halfway.shape[:2]
            scaled = left[place] @ halfway.reshape(*shape, order * self.m, order).mT
            scaled = scaled.reshape(*shape, order**2, self.m)
            columns = (scaled if scale is None else scaled * scale[place]).flatten(1, 2)
            return (columns.mH @ columns).real

        def over_blocks(task: tuple[slice, range]) -> Tensor:
            parts = (part((task[0], slice(first, first + blocks))) for first in task[1])
            return sum(parts, next(parts))

        firsts = range(0, count, blocks)
        shares = min(worker_count(left.device), len(firsts)) if items == 1 else 1
        tasks = [
            (slice(item, item + step), firsts[share::shares])
            for item in range(0, items, step)
            for share in range(shares)
        ]
        totals = parallel_map(over_blocks, tasks, left.device)
        return sum(totals[1:], totals[0]) if items == 1 else torch.cat(totals)

    def schur_cost(self) -> tuple[float, float]:
        size = self.cone.size * self.m
        return size * (4 * self.cone.order + 2 * self.m), 2 * self.cone.block_size * self.m

    def apply_cost(self) -> float:
        return _READ * self.cone.size * self.m

    def touched(self) -> Tensor:
        return self._squares.unflatten(2, (self.cone.count, -1)).sum((0, 3)).nonzero().mT

    def by_block(self, rows: Tensor) -> Constraints:
        blocks = torch.arange(len(rows), device=rows.device)[:, None]
        chosen = self._blocks()[:, rows.clamp_max(self.m - 1), blocks]
        return DenseConstraints(
            (chosen * (rows < self.m)[..., None, None]).flatten(0, 1)[:, :, None]
        )

    def to_dense(self) -> Tensor:
        return self.values

    def to_scipy(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.values[0].numpy(force=True))

    def _blocks(self) -> Tensor:
        """A view, where `Cone.blocks` would copy complex entries."""
        cone = self.cone
        parts = self.values.unflatten(2, (cone.count, cone.order, cone.order, 1 + cone.is_complex))
        return torch.view_as_complex(parts) if cone.is_complex else parts[..., 0]


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]
