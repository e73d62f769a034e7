"""What `optimal` means: the errors of a point, each relative to its own size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import norm
from torchstarm.sdp._program.program import Point, Program
from torchstarm.sdp._program.sizes import sizes_at, worth_of_squares

# A value of 0 has no relative error. It passes once it is below this share of tol times its terms.
ZERO_VALUE = 1e-3
# Methods go on to this share if they can, since a value that looks like 0 may only be small.
_ZERO_AIM, _SMALLEST_AIM = 1e-7, 1e-13


class Residuals(NamedTuple):
    """
    Attributes:
        images: Ax and Aᵀy − s, which should be b and c.
        norms: `(2, items)`, of `primal` and `dual`.
        values: c·x and b·y.
        value: the larger of their sizes.
        doubt: the error in the value: the gap, or what either residual is worth to first order.
    """

    primal: Tensor
    dual: Tensor
    images: tuple[Tensor, Tensor]
    norms: Tensor
    values: tuple[Tensor, Tensor]
    value: Tensor
    doubt: Tensor


class Errors(NamedTuple):
    """An item is `optimal` if the first three are at most tol. `unresolved` is a stricter `gap`."""

    primal: Tensor
    dual: Tensor
    gap: Tensor
    unresolved: Tensor

    def worst(self) -> Tensor:
        return torch.stack(self[:3]).amax(0)


def residuals_at(program: Program, point: Point) -> Residuals:
    x, y, s = point
    images = program.A.apply(x), program.A.adjoint(y) - s
    primal, dual = program.b - images[0], program.c - images[1]
    values = inner(program.c, x), inner(program.b, y)
    doubts = values[0] - values[1], _absolute(y, primal), _absolute(x, dual)
    sizes = torch.stack([norm(primal), norm(dual), *values, *doubts])
    value, doubt = _largest(sizes[2:4].mT), _largest(sizes[4:].mT)
    return Residuals(primal, dual, images, sizes[:2], values, value, doubt)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """`dot` for real rows, as a single product."""
    return (first[:, None] @ second[:, None].mT)[:, 0, 0]


def errors_at(
    program: Program, point: Point, residuals: Residuals, tol: float, among: Tensor | bool = True
) -> Errors:
    """The gaps of items that are not `among` those of interest may be overstated."""
    sizes = sizes_at(program, point, tol)
    primal = _largest(torch.nn.functional.pad(_ratio(residuals.primal, sizes.rows), (0, 1)))
    gaps = 2 * [_ratio(residuals.doubt, residuals.value)]
    if (~(is_met := gaps[0] <= tol) & among).any():
        as_zero = _errors_as_zero(program, point, residuals, sizes.x(), tol)
        gaps = [torch.where(is_met, gaps[0], torch.minimum(gaps[0], error)) for error in as_zero]
    errors = torch.stack([primal, _largest(_ratio(residuals.dual, sizes.entries)), *gaps])
    return Errors(*errors.nan_to_num(math.inf, math.inf))


def _errors_as_zero(
    program: Program, point: Point, residuals: Residuals, diagonal: Tensor, tol: float
) -> list[Tensor]:
    """`gap` and `unresolved`, if the value is taken for 0."""
    # The terms of the value may vanish too. Then the least that a coordinate is worth stands in.
    roots = diagonal.nan_to_num(0, 0).sqrt()
    worth = _least(roots * program.cone.times(program.c.abs(), roots))
    if worth.isinf().any():  # which would let any value pass for 0
        worth = worth.where(worth.isfinite(), _least(worth_of_squares(program, roots.square())))
        worth = worth.where(worth.isfinite(), _least(program.c.abs()) * _least(program.b.abs()))
    terms = _absolute(program.c, point.x)
    size = torch.minimum(terms, _absolute(program.b, point.y))
    size = torch.maximum(size, worth)
    error, rounding = torch.maximum(residuals.doubt, residuals.value), 4 * program.rounding * terms
    shares = ZERO_VALUE * tol, min(max(_ZERO_AIM * tol, _SMALLEST_AIM), ZERO_VALUE * tol)
    return [tol * error / torch.maximum(share * size, rounding) for share in shares]


def _least(sizes: Tensor) -> Tensor:
    """Of those that are not zero; infinite if there are none."""
    sizes = torch.nn.functional.pad(sizes, (0, 1))
    return sizes.masked_fill(sizes == 0, math.inf).amin(1)


def _largest(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, math.inf, 1)


def _absolute(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vector_norm(first * second, 1, 1)


def _ratio(error: Tensor, size: Tensor) -> Tensor:
    return torch.where(error == 0, 0, error / size)
