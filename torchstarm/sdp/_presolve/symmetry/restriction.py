"""A program restricted to a partition subspace and written in its blocks, with the way back."""

from collections import Counter
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchstarm._iterative.loop import Run
from torchstarm._iterative.status import STALLED
from torchstarm.kernels import precision
from torchstarm.sdp._cones import Cone
from torchstarm.sdp._cones.product import Product
from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._presolve.symmetry.blocks import Blocks
from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data, as_numpy, largest
from torchstarm.sdp._presolve.symmetry.rows import RowSpace, merged_rows
from torchstarm.sdp._program.constraints import Constraints
from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.sparse import from_entries

# A sum this small beside its terms is a zero that the change of basis has rounded.
_CANCELLED = 1e-12
# Merged constraints whose residuals differ by less than this share of b are exactly the same.
_DIFFERENT = 1e-14
# The kinds of block that a description lists.
_LISTED = 8


class Restriction:
    """A member of the subspace is held as its coordinates in the orthonormal basis of classes."""

    def __init__(
        self,
        program: Program,
        data: Data,
        span: RowSpace,
        classes: Partition,
        blocks: Blocks,
        noise: float,
        rng: np.random.Generator,
    ) -> None:
        self._program, self._data, self._span = program, data, span
        self._classes, self._isometry, self._cone = classes, blocks.isometry, Product(blocks.cones)
        self._heights = classes.heights()
        own = classes.labels[data.entries.places]
        terms, shape = data.entries.values * self._heights[own], (data.m, classes.count)
        rows, sizes = (csr_array((each, (data.rows, own)), shape) for each in (terms, abs(terms)))
        rows = rows * (abs(rows) > _CANCELLED * sizes)
        self._factors = merged_rows(rows, noise, rng)
        self._means = csr_array(self._factors / (self._factors**2).sum(1)[:, None])
        self._merged = self._means @ rows

    def reduced(self) -> Reduced:
        program, data = self._program, self._data
        A = Operator(_constraints(_product(self._merged, self._isometry), self._cone, program.c))
        b = self._as_tensor((as_numpy(program.b) / data.lengths) @ self._means.T)
        change = f"blocks {_listed(data.cones)} → {_listed(self._cone.cones)}"
        note = f"symmetry: {change}; constraints {data.m} → {b.shape[1]}"
        smaller = Program(A, b, self._to_blocks(program.c), program.rounding)
        return Reduced(smaller, self._forward, self._undo, note=note)

    def _forward(self, point: Point) -> Point:
        y = self._as_tensor((as_numpy(point.y) * self._data.lengths) @ self._factors.T)
        return Point(self._to_blocks(point.x), y, self._to_blocks(point.s))

    def _undo(self, run: Run[Answer]) -> Run[Answer]:
        cone, is_point = self._program.cone, as_numpy(~run.best.is_ray)[:, None]
        x, s = self._from_blocks(run.best.x), self._from_blocks(run.best.s)
        # The certificate takes it on trust that a point is in the cone.
        is_outside = ~(_is_in(cone, x) & _is_in(cone, s))
        if (change := self._for_rounding(as_numpy(x), is_point)) is not None:
            moved = x + cone.hermitian_part(self._as_tensor(change))
            x = torch.where(_is_in(cone, moved)[:, None], moved, x)
        best = run.best.at(Point(x, self._multipliers(as_numpy(run.best.y), is_point), s))
        best = best._replace(
            error=best.error.masked_fill(is_outside, torch.inf),
            proof=best.proof.masked_fill(is_outside, STALLED),
        )
        return replace(run, best=best, codes=run.codes.masked_fill(is_outside, STALLED))

    def _multipliers(self, y: np.ndarray, is_point: np.ndarray) -> Tensor:
        """They also make up for the part of c outside the subspace, which the constraints span."""
        c = as_numpy(self._program.c)
        target = is_point * c + self._spread(y @ self._merged - is_point * self._gathered(c))
        found = self._span.solve_each(target @ self._data.matrix.T, y @ self._means)
        return self._as_tensor(found / self._data.lengths)

    def _for_rounding(self, x: np.ndarray, is_point: np.ndarray) -> np.ndarray | None:
        """The change of x that meets merged constraints one by one, if their data differ at all."""
        A, b = self._data.matrix, as_numpy(self._program.b) / self._data.lengths
        residual = is_point * (b - x @ A.T)
        residual -= residual @ self._means.T @ self._factors
        if largest(residual) <= _DIFFERENT * largest(b):
            return None
        return self._span.solve_each(residual, np.zeros_like(residual)) @ A

    def _to_blocks(self, vectors: Tensor) -> Tensor:
        images = _product(csr_array(self._gathered(as_numpy(vectors))), self._isometry)
        return self._cone.hermitian_part(self._as_tensor(images.toarray()))

    def _from_blocks(self, vectors: Tensor) -> Tensor:
        whole = self._spread(as_numpy(vectors) @ self._isometry.T)
        return self._program.cone.hermitian_part(self._as_tensor(whole))

    def _gathered(self, vectors: np.ndarray) -> np.ndarray:
        labels, count = self._classes.labels, self._classes.count
        return np.stack([np.bincount(labels, each, count) for each in vectors]) * self._heights

    def _spread(self, coordinates: np.ndarray) -> np.ndarray:
        return (coordinates * self._heights).take(self._classes.labels, 1)

    def _as_tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self._program.c)


def _product(left: csr_array, right: csr_array) -> csr_array:
    """With exact zeros, which keep the constraints sparse and mean much to the scaling."""
    reach = right.copy()
    reach.sum_duplicates()
    reach.data = abs(reach).max(1).toarray().ravel().repeat(np.diff(reach.indptr))
    product = left @ right
    return product * (abs(product) > _CANCELLED * (abs(left) @ reach))


def _constraints(matrix: csr_array, cones: Product, like: Tensor) -> list[Constraints]:
    parts, start = [], 0
    for cone in cones.cones:
        own, start = matrix[:, start : start + cone.size].tocoo(), start + cone.size
        rows, columns = torch.from_numpy(np.stack([own.row, own.col])).to(like.device, torch.long)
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
