"""The splitting for smooth models, and for any other K that is no isometry.

The state holds the slices of the differences of X, and a copy of X for f's prox. The step projects
onto the graph {(KDX, X)}, which is one solve with DᴴKᴴKD + HᴴH, where H is the metric of the
copy. The DCT diagonalises the differences. If K is no isometry, one small SVD does the tubes.
"""

import math

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one, spread
from torchstarm.kernels import precision
from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._splittings._fits.fit import Fit
from torchstarm.recovery._splittings.isometric import Shrink, Splitting
from torchstarm.recovery._splittings.metric import (
    along_tubes,
    count_levels,
    difference,
    difference_along,
    pencil,
)
from torchstarm.transforms._basis import Basis, Shards
from torchstarm.transforms._fast import dct_matrix


class GraphSplitting(Splitting):
    """`axes` are those of `(n1, n2, *tube_shape)` to take differences along; none leaves X.

    Args:
        fit: the data term in the metric of the copy.
        root: gives each tube the length that K does. None stands for the identity.
    """

    per_item = ("term", "_fit")

    def __init__(
        self, term: Exact, basis: Basis, axes: tuple[int, ...], fit: Fit, root: Tensor | None
    ) -> None:
        super().__init__(term, basis)
        self._axes, self._shape, self.parts = axes, term.Y.shape[1:], len(axes) or 1
        self.weights, self._fit = basis.weights.repeat(self.parts), fit
        self._n1 = self.ranks.total(self._shape[0])
        self._solve = _NormalEquations(term, axes, root, fit, self.ranks)
        self._solve_singular = _NormalEquations(term, axes, root, None, self.ranks)

    def analyse(self, X: Tensor) -> Tensor:
        slices = self.basis.forward(X)
        parts = [
            difference(slices, axis - 2)
            if axis < 2
            else self.basis.forward(difference_along(X, axis, self.term.tube_shape))
            for axis in self._axes
        ]
        return torch.cat(parts, 1) if parts else slices

    def synthesise(self, slices: Tensor) -> Tensor:
        if not self._axes:
            return self.basis.adjoint(slices)
        parts = dict(zip(self._axes, slices.tensor_split(len(self._axes), 1), strict=True))
        spatial = [_difference_adjoint(part, axis - 2) for axis, part in parts.items() if axis < 2]
        terms = [self.basis.adjoint(sum(spatial[1:], spatial[0]))] if spatial else []
        for axis in self._axes[len(spatial) :]:
            X = self.basis.adjoint(parts[axis]).unflatten(-1, self.term.tube_shape)
            terms.append(_difference_adjoint(X, axis + 1).flatten(3))
        return sum(terms[1:], terms[0])

    def first_guess(self, X: Tensor) -> Tensor:
        return self._better(X, self._fit.nearest(self._mean(X))) if self._fit.axes else X

    def lift(self, X: Tensor, dual: Tensor | None = None) -> Tensor:
        copy = X if dual is None else X - self._fit.from_dual(self.synthesise(dual))
        return self._join(super().lift(X, dual), copy)

    def lift_dual(self, G: Tensor) -> Tensor:
        if self._fit.axes:  # what pulls on the level goes straight to the observed values
            G = self._centred(G)
        return self._join(torch.zeros_like(self.analyse(G)), self._fit.from_dual(G))

    def data_point(self, Z: Tensor, X: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return self._split(Z)[1], self._fit.step_size(tau)

    def prox(self, Z: Tensor, tau: Tensor, shrink: Shrink) -> Tensor:
        slices, X = self._split(Z)
        return self._join(super().prox(slices, tau, shrink), self._fit.prox(X, tau))

    def step(self, Z: Tensor, S: Tensor, tau: Tensor) -> Tensor:
        slices, copy = self._split(torch.lerp(Z, S, 2.0))
        return self.lift(self._solve(self.synthesise(slices) + self._fit.to_dual(copy))) - S

    def primal(self, Z: Tensor, S: Tensor, tau: Tensor) -> Tensor:
        slices, X = self._split(S)
        if self._fit.axes:
            X = X + self._mean(self.term.Y - self.term.seen * X, self.term.seen)
        if self._axes and not self.term.keeps_observed:
            # If noise explains all variation, the optimum is 0: only an exact constant has no gap.
            is_flat = spread(self.ranks.norm(slices) == 0, X)
            X = torch.where(is_flat, self._mean(X), X)
        return self.term.feasible(X)

    def dual(self, Z: Tensor, S: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        W, copy = self._split((Z - S) / spread(tau, Z))
        V = self.term.dual_feasible(-self._fit.to_dual(copy))
        if self._axes:  # differences ignore constants, so V must be orthogonal to them
            V = self._centred(V)
        return V, W + self.analyse(self._solve_singular(V - self.synthesise(W)))

    def _centred(self, V: Tensor) -> Tensor:
        """V, with its observed places shifted so that it sums to zero along the smooth axes."""
        return V - self.term.seen * self._mean(V, self.term.seen)

    def _mean(self, X: Tensor, where: Tensor | None = None) -> Tensor:
        """The sum of X along the smooth axes, over the number of places `where`, or of all."""
        where = torch.ones_like(self.term.seen) if where is None else where
        total, count = (self.term.total(part, self._axes) for part in (X, where.expand(X.shape)))
        return (total / or_one(count)).expand(X.shape)

    def _join(self, slices: Tensor, X: Tensor) -> Tensor:
        return torch.cat([slices, self._as_planes(self._fit.whiten(X))], 1)

    def _split(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        slices, planes = Z.tensor_split([len(self.weights)], 1)
        copy = planes.flatten(1)[:, : self._shape.numel()].reshape(len(Z), *self._shape)
        return slices, self._fit.unwhiten(copy if self.term.Y.is_complex() else copy.real)

    def _as_planes(self, X: Tensor) -> Tensor:
        """Rows of X in the shape of slices, padded with zeros. They are stored, never shrunk."""
        items, rows, n2, n3 = X.shape
        planes, entries = -(-rows * n3 // self._n1), X.flatten(1)
        if missing := planes * self._n1 * n2 - entries.shape[1]:
            entries = torch.nn.functional.pad(entries, (0, missing))
        return entries.reshape(items, planes, self._n1, n2)


class _NormalEquations:
    """Solves (DᴴKᴴKD + HᴴH) X = B for the H of `fit`. With none, B must have no constant part."""

    def __init__(
        self,
        term: Exact,
        axes: tuple[int, ...],
        root: Tensor | None,
        fit: Fit | None,
        ranks: Shards,
    ) -> None:
        dtype, device, (_, rows, n2, n3) = term.Y.dtype, term.Y.device, term.Y.shape
        real = precision.widest(torch.float32, device)
        self._bases: dict[int, Tensor] = {}
        self._ranks, self._tube = ranks, term.tube_shape if root is None else (n3,)
        self._sizes, order = (ranks.total(rows), n2, *self._tube), 2 + len(self._tube)
        spectrum = torch.full((1,) * order, 0.0 if axes else 1.0, dtype=real, device=device)
        for axis in (axis for axis in axes if axis < 2 or root is None):
            n = self._sizes[axis]
            self._bases[axis] = dct_matrix(n, real, device).to(dtype)
            angles = torch.arange(n, dtype=real, device=device) * (math.pi / (2 * n))
            spectrum = spectrum + (2 * angles.sin()).square().reshape(-1, *[1] * (order - 1 - axis))
        if root is None:
            spectrum = spectrum + (fit is not None)
        else:
            terms = along_tubes(root, axes, term.tube_shape) or [torch.zeros_like(root)]
            if fit is not None:
                terms.append(fit.whiten(torch.eye(len(root), dtype=root.dtype, device=device)).mT)
            values, basis = pencil(root, torch.cat(terms))
            if fit is None:  # the constants, which rounding would otherwise blow up
                values[-count_levels(axes, term.tube_shape) :].zero_()
            self._bases[2], spectrum = basis.to(dtype), spectrum + values
        self._reciprocal = torch.where(spectrum > 0, 1 / spectrum, 0).to(precision.real_of(dtype))
        self._along_rows = self._bases.pop(0, None)
        if 0 in axes and 1 in axes:
            self._reciprocal = ranks.share(self._reciprocal, 1)

    def __call__(self, B: Tensor) -> Tensor:
        B = B.unflatten(-1, self._tube)
        for axis, basis in self._bases.items():
            B = _multiply(basis, B, axis)
        if self._along_rows is None:
            B = B * self._reciprocal
        else:  # this needs all rows, so the ranks hold columns meanwhile
            B = _multiply(self._along_rows, self._ranks.exchange(B, 2, 1, self._sizes[0]), 0)
            B = _multiply(self._along_rows.mH, B * self._reciprocal, 0)
            B = self._ranks.exchange(B, 1, 2, self._sizes[1])
        for axis, basis in self._bases.items():
            B = _multiply(basis.mH, B, axis)
        return B.flatten(3)


def _multiply(matrix: Tensor, X: Tensor, axis: int) -> Tensor:
    """Multiply `(items, n1, n2, *tube_shape)` along one axis, without moving it in memory."""
    grouped = X.reshape(X.shape[: axis + 1].numel(), X.shape[axis + 1], X.shape[axis + 2 :].numel())
    if grouped.shape[-1] == 1:
        return (grouped[..., 0] @ matrix.mT).reshape(X.shape)
    return (matrix.expand(len(grouped), -1, -1) @ grouped).reshape(X.shape)


def _difference_adjoint(X: Tensor, axis: int) -> Tensor:
    used, zero = X.narrow(axis, 0, X.shape[axis] - 1), torch.zeros_like(X.narrow(axis, 0, 1))
    return torch.cat([zero, used], axis) - torch.cat([used, zero], axis)
