"""The own size of each constraint and of the value, at a point.

A size is that of the terms that are summed, as in the componentwise backward error of Oettli and
Prager (Numerische Mathematik 6, 1964), with X[j, k] counted as √(X[j, j]·X[k, k]). So scaling rows
or coordinates changes no verdict, and a large number widens only the sums that it is a term of.

An equation with no constant, such as X[0, 0] = 0, can have terms that all vanish at the solution.
Its size is what those terms would have to grow to before an equation with a constant felt them.
Where none ever would, the size is infinite.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Point, Program

# A right side below this many epsilons of its terms is a zero that was computed.
_COMPUTED_ZERO = 64
# Terms that cancel make a constraint at most this much larger than its right side.
_CANCELLATION = 1e3
# How far sizes are passed along a chain of equations with no constant.
_LONGEST_CHAIN = 8


class Sizes(NamedTuple):
    """
    Attributes:
        rows: of each equation of Ax = b.
        entries: of each equation of s = Aᵀy − c.
        x: gives for each coordinate its diagonal entry, or what that must reach to be felt.
        s: the same for the dual, and already computed.
    """

    rows: Tensor
    entries: Tensor
    x: Callable[[], Tensor]
    s: Tensor


def sizes_at(program: Program, point: Point, tol: float) -> Sizes:
    squares, cone = program.A.squared(), program.cone
    largest = torch.finfo(point.x.dtype).max ** 0.4  # so that the terms can be squared
    X, S = (cone.diagonal(part).clamp(0, largest) for part in (point.x, point.s))
    rows, x = _primal(squares, program.b.abs(), X, program.rounding, tol)
    entries, s = _dual(squares, program.c.abs(), point.y, S)
    return Sizes(rows, entries, x, s)


def felt_from(squares: Operator, rows: Tensor, X: Tensor | None = None) -> Tensor:
    """The X[j, j] at which coordinate j is as large as one of the `rows`, beside the diagonal X."""
    cone, weights = squares.cone, squares.adjoint(rows**-2)
    alone = cone.diagonal(weights).sqrt()
    X = reciprocal(alone) if X is None else X
    return 1 / (alone + cone.times(weights, X))


def worth_of_squares(program: Program, X: Tensor) -> Tensor:
    """What a coordinate is worth where its own cost offsets its cross terms with the diagonal X.

    No equation feels one that only bounds a square, as t does in [[t, w], [w, 1]] ⪰ 0.
    """
    cone, c = program.cone, program.c
    return cone.times(c.square(), X) * reciprocal(cone.diagonal(c).abs())


def reciprocal(values: Tensor) -> Tensor:
    """1/v, but zero for zero."""
    return torch.where(values > 0, 1 / values, 0)


def _primal(
    squares: Operator, b: Tensor, X: Tensor, rounding: float, tol: float
) -> tuple[Tensor, Callable[[], Tensor]]:
    def terms_at(diagonal: Tensor) -> Tensor:
        return squares.apply(squares.cone.outer(diagonal)).sqrt()

    def felt() -> Tensor:
        return torch.maximum(felt_from(squares, rows, X), X)

    terms = terms_at(X)
    has_constant = b > _COMPUTED_ZERO * rounding * terms
    rows = torch.where(has_constant, torch.maximum(b, terms), math.inf)
    for _ in range(0 if has_constant.all() else _LONGEST_CHAIN):
        grown = terms**2 / terms_at(X**2 / felt())
        if not (is_new := rows.isinf() & grown.isfinite()).any():
            break
        rows = torch.where(is_new, grown, rows)
        if rows.isfinite().all():
            break
    limit = torch.maximum(_CANCELLATION * b, _COMPUTED_ZERO * rounding / tol * terms)
    return torch.where(has_constant, torch.minimum(rows, limit), rows), felt


def _dual(squares: Operator, c: Tensor, y: Tensor, S: Tensor) -> tuple[Tensor, Tensor]:
    cone, terms = squares.cone, squares.adjoint(y**2).sqrt()
    own = torch.maximum(c, terms)
    s = torch.maximum(cone.diagonal(own), S)
    own = torch.maximum(own, cone.outer(s.sqrt()))
    if cone.diagonal(c).all():
        return own, s
    entries = own.masked_fill(c == 0, math.inf)
    for _ in range(_LONGEST_CHAIN):
        if cone.diagonal(entries).isfinite().all():
            break
        felt = (y**2 * squares.apply(entries**-2)).clamp_max(1)
        grown = terms**2 / squares.adjoint(y**2 * felt).sqrt()
        if not (is_new := entries.isinf() & grown.isfinite()).any():
            break
        entries = torch.where(is_new, grown, entries)
    s = torch.maximum(cone.diagonal(entries), s)
    return torch.where(c == 0, torch.fmax(own, cone.outer(s.sqrt())), own), s
