"""A program restricted to a partition subspace and written in its blocks, with the way back."""

from collections import Counter
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from torchstarm._iterative.loop import Run
from torchstarm._iterative.status import STALLED
from torchstarm.kernels import precision
from torchstarm.sdp._cones import Cone
from torchstarm.sdp._cones.product import Product
from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._presolve.symmetry.blocks import find_blocks
from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data, as_numpy
from torchstarm.sdp._presolve.symmetry.rows import RowSpace, merged_rows
from torchstarm.sdp._program.constraints import Constraints
from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.sparse import from_entries

# A sum this small beside its terms is a zero that the change of basis has rounded.
_CANCELLED = 1e-12
# The kinds of block that a description lists.
_LISTED = 8


def restrict(
    program: Program,
    data: Data,
    span: RowSpace,
    classes: Partition,
    noise: float,
    rng: np.random.Generator,
) -> Reduced | None:
    """Members of the subspace are held as their coordinates in its orthonormal basis of classes."""
    labels, like = classes.labels, program.c
    sizes = np.bincount(labels, minlength=classes.count)
    if (blocks := find_blocks(data, classes, sizes, rng)) is None:
        return None
    isometry, cone = blocks.isometry, Product(blocks.cones)
    heights = (np.arange(classes.count) > 0) / np.sqrt(np.maximum(sizes, 1))

    own = labels[data.entries.places]
    rows = csr_array((data.entries.values * heights[own], (data.rows, own)), (data.m, len(sizes)))
    factors = merged_rows(rows, noise, rng)
    means = diags_array(1 / (factors * factors).sum(1)) @ factors
    merged = means @ rows

    def as_tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(like)

    def spread(coordinates: np.ndarray) -> np.ndarray:
        return (coordinates * heights).take(labels, -1)

    def to_blocks(vectors: Tensor) -> Tensor:
        sums = np.stack([np.bincount(labels, each, len(sizes)) for each in as_numpy(vectors)])
        images = _product(csr_array(sums * heights), isometry).toarray()
        return cone.hermitian_part(as_tensor(images))

    def from_blocks(vectors: Tensor) -> Tensor:
        return program.cone.hermitian_part(as_tensor(spread(as_numpy(vectors) @ isometry.T)))

    def forward(point: Point) -> Point:
        y = as_tensor((as_numpy(point.y) * data.lengths) @ factors.T)
        return Point(to_blocks(point.x), y, to_blocks(point.s))

    def undo(run: Run[Answer]) -> Run[Answer]:
        x, s = from_blocks(run.best.x), from_blocks(run.best.s)
        ys = [span.multipliers(spread(y @ merged), y @ means) for y in as_numpy(run.best.y)]
        best = run.best.at(Point(x, as_tensor(np.stack(ys) / data.lengths), s))
        # The certificate takes it on trust that a point is in the cone.
        is_outside = ~(_is_in(program.cone, x) & _is_in(program.cone, s))
        best = best._replace(
            error=best.error.masked_fill(is_outside, torch.inf),
            proof=best.proof.masked_fill(is_outside, STALLED),
        )
        return replace(run, best=best, codes=run.codes.masked_fill(is_outside, STALLED))

    A = Operator(_constraints(_product(merged, isometry), cone, like))
    b = as_tensor((as_numpy(program.b) / data.lengths) @ means.T)
    smaller = Program(A, b, to_blocks(program.c), program.rounding)
    change = f"blocks {_listed(data.cones)} → {_listed(cone.cones)}"
    note = f"symmetry: {change}; constraints {data.m} → {b.shape[1]}"
    return Reduced(smaller, forward, undo, note=note)


def _product(left: csr_array, right: csr_array) -> csr_array:
    """With exact zeros, which keep the constraints sparse and mean much to the scaling."""
    largest = abs(right).max(1).toarray().ravel()
    reach = csr_array(
        (largest.repeat(np.diff(right.indptr)), right.indices, right.indptr), right.shape
    )
    product = left @ right
    return product * (abs(product) > _CANCELLED * (abs(left) @ reach))


def _constraints(matrix: csr_array, cones: Product, like: Tensor) -> list[Constraints]:
    parts, start = [], 0
    for cone in cones.cones:
        own, start = matrix[:, start : start + cone.size].tocoo(), start + cone.size
        rows, columns = (
            torch.from_numpy(index).to(like.device, torch.long) for index in own.coords
        )
        *position, is_imaginary = cone.locate(columns)
        values = torch.from_numpy(own.data).to(like)[None]
        if cone.is_complex:
            values = torch.complex(values * ~is_imaginary, values * is_imaginary)
        places = torch.stack([rows, *position])
        parts.append(from_entries(cone.count, cone.order, matrix.shape[0], places, values))
    return parts


def _is_in(cone: Product, x: Tensor) -> Tensor:
    """But for rounding, in each coordinate's own units."""
    diagonal, epsilon = cone.diagonal(x), precision.epsilon(x.dtype)
    margin = epsilon**0.7 * diagonal + epsilon * diagonal.amax(1, keepdim=True)
    return cone.is_inside(x + cone.embed(margin + torch.finfo(x.dtype).tiny))


def _listed(cones: list[Cone]) -> str:
    """Such as `2×5 + 1×3 complex`: how many blocks there are of each order."""
    counts: Counter[tuple[int, bool]] = Counter()
    for cone in cones:
        counts[cone.order, cone.is_complex] += cone.count
    kinds = sorted(counts.items(), reverse=True)
    words = [f"{count}×{order}{' complex' * is_complex}" for (order, is_complex), count in kinds]
    return " + ".join(words[:_LISTED] + ["…"] * (len(words) > _LISTED))
