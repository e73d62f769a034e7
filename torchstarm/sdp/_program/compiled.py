"""Which programs the compiled kernels take, and their constraints as those read them."""

import torch
from torch import Tensor

from torchstarm._iterative.items import as_rows
from torchstarm.kernels.compiled import programs
from torchstarm.kernels.compiled.library import library_for
from torchstarm.sdp._cones import Cone
from torchstarm.sdp._program.constraints import Constraints

# Seconds per interior-point iteration: compiled, for each unit of `programs.cost`; and in torch,
# for the interpreter, for each operation of a large product, and for each entry of a block.
_COMPILED, _INTERPRETER, _PRODUCT, _ENTRY = 3e-10, 2e-3, 3e-11, 3e-7
# One problem's iteration, beyond which it has left the cache, and would keep Ctrl-C waiting.
_LARGEST_COST = 1e8
# The most entries to which sparse constraints are made dense.
_DENSE_ENTRIES = 2**22


def batch_of(
    parts: list[Constraints], rows: Tensor, scales: Tensor | None, like: Tensor, iterations: float
) -> programs.Batch | None:
    """For work worth this many `iterations` on the items of `like`, if compiled is quicker."""
    items, m = len(like), rows.shape[1]
    if like.dtype != torch.float64 or not (like.is_cpu and items and m):
        return None
    cones = [part.cone for part in parts]
    is_complex = any(cone.is_complex for cone in cones)
    if is_complex and not all(cone.is_matrix for cone in cones):
        return None
    shapes = tuple(
        (c.count, c.order if c.is_matrix else -c.block_size, c.is_complex) for c in cones
    )
    added = sum(len(part.values) * m * part.cone.size - part.values.numel() for part in parts)
    if added > _DENSE_ENTRIES or programs.cost(shapes, 1, m)[0] > _LARGEST_COST:
        return None
    size = sum(part.cone.size for part in parts)
    operations = sum(part.schur_cost()[0] for part in parts) + m**3 / 3
    seconds = _INTERPRETER + items * (_PRODUCT * operations + _ENTRY * size)
    if seconds < _COMPILED * programs.cost(shapes, items, m)[0]:
        return None
    library = library_for(like, is_complex, iterations * seconds)
    if library is None:
        return None
    scales = rows.new_ones(1, size) if scales is None else scales
    return programs.Batch(library, shapes, items, [part.to_dense() for part in parts], rows, scales)


def as_read(cone: Cone, Q: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A cone's basis and the weights of its entries, as the compiled `weighted_gram` takes them."""
    if cone.is_matrix:
        return as_rows(Q), as_rows(weights.sqrt() * (1 + 1j) if Q.is_complex() else weights.sqrt())
    own = torch.cat([weights.diagonal(0, 2, 3), weights[..., 0, 1:]], 2)
    return as_rows(Q[..., 0]), as_rows(torch.nn.functional.pad(own, (0, cone.block_size - 3)))
