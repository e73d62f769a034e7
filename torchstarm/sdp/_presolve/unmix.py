"""Constraints that between them fix the diagonal of X become X[j, j] = d[j].

Fixed diagonal tubes are such: the transform mixes them across all slices, and this frees the slices
from each other.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchstarm._iterative.items import dot, norm, or_one
from torchstarm._iterative.loop import Run
from torchstarm.kernels import precision
from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._program.diagonal import Diagonal, as_diagonal
from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.sparse import SparseConstraints

# An orthogonal transform takes one step. Equations that take this many are left as they are.
_MOST_STEPS = 64


def unmix(program: Program, tried: Sequence[Answer]) -> Reduced | None:
    b, (cone, *others) = program.b, program.cone.cones
    if len(tried) > 1 or others or b.shape[1] < program.cone.order:
        return None
    A = as_diagonal(program.A)
    if A is None or len(A.rows) <= A.order:
        return None
    each = torch.arange(A.order, device=b.device)
    probe = (each + 1.0).to(b.dtype).square().sin().expand(len(b), -1)  # has no structure
    d, accuracy = _solve_normal(A, A.adjoint(b)), precision.epsilon(b.dtype) ** 0.8
    is_fixed = norm(_solve_normal(A, A.adjoint(A.apply(probe))) - probe) <= accuracy * norm(probe)
    is_met = norm(A.apply(d) - b) <= max(accuracy, 4 * program.rounding) * norm(b)
    # Rounding must not decide whether an entry is zero, and with that whether there is a solution.
    if not (is_fixed & is_met & (d.amin(1) > accuracy**0.5 * d.amax(1))).all():
        return None

    def forward(point: Point) -> Point:
        return point._replace(y=A.adjoint(point.y))

    def undo(run: Run[Answer]) -> Run[Answer]:
        return replace(run, best=run.best._replace(y=A.apply(_solve_normal(A, run.best.y))))

    places = (each * cone.order + each % cone.order) * (1 + cone.is_complex)
    units = SparseConstraints(cone, A.order, each, places, b.new_ones(1, A.order))
    return Reduced(Program(Operator([units]), d, program.c, program.rounding), forward, undo)


def _solve_normal(A: Diagonal, target: Tensor) -> Tensor:
    """AᵀA·z = target, by conjugate gradients."""
    z, residual, direction, size = torch.zeros_like(target), target, target, dot(target, target)
    enough = (4 * precision.epsilon(target.dtype)) ** 2 * size
    for _ in range(_MOST_STEPS):
        if not (is_open := size > enough).any():
            break
        image = A.adjoint(A.apply(direction))
        length = (is_open * size / or_one(dot(direction, image)))[:, None]
        z, residual, before = z + length * direction, residual - length * image, size
        size = dot(residual, residual)
        direction = residual + (size / or_one(before))[:, None] * direction
    return z
