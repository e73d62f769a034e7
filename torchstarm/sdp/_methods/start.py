"""Where the interior-point method starts."""

import torch
from torch import Tensor

from torchstarm._iterative.items import norm
from torchstarm.kernels import precision
from torchstarm.sdp._program.certificate import inner, residuals_at
from torchstarm.sdp._program.program import Point, Program

# X and S as multiples of I, when nothing is known. Too large costs a step or two; too small can
# cost dozens, and the last digits of a problem with no interior.
_FAR = 10.0
# A feasible X counts as well inside the cone if no eigenvalue is below this share of their mean.
_INSIDE = 0.1


def cold(program: Program) -> tuple[Point, Tensor]:
    """A point with X and S multiples of I, and the ratio of the two.

    If the constraints fix the trace and their least solution is well inside the cone, both
    problems have an interior, and the scale of X is known.
    """
    A, cone, solve = program.A, program.cone, program.normal.factor.solve
    identity, order = cone.identity(program.c), cone.order
    y = solve(A.apply(identity))
    has_trace = norm(A.adjoint(y) - identity) ** 2 < precision.epsilon(y.dtype) ** 0.75 * order
    mean = (inner(y, program.b) / order)[:, None]
    is_easy = has_trace[:, None] & (mean > 0)
    least = A.adjoint(solve(program.b))
    is_easy &= cone.is_inside(least - _INSIDE * mean * identity)[:, None]
    x, s = torch.where(is_easy, mean, _FAR), torch.where(is_easy, torch.ones_like(mean), _FAR)
    return Point(x * identity, y * is_easy, s * identity), x / s


def warm(program: Program, start: Point) -> Point:
    """An earlier point, moved into the cone by the root of its error."""
    error = residuals_at(program, start).norms.sum(0) + inner(start.x, start.s).abs()
    error = error.clamp_min(precision.epsilon(error.dtype))
    margin = error[:, None] ** 0.5 * program.cone.identity(program.c)
    return Point(start.x + margin, start.y, start.s + margin)
