"""Turning a direction in which the iterates run away into a proof that there is no solution."""

import torch
from torch import Tensor

from torchstarm._iterative.items import dot, norm
from torchstarm._iterative.status import INFEASIBLE, STALLED, UNBOUNDED
from torchstarm.kernels import precision
from torchstarm.sdp._program.certificate import Residuals
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.sizes import reciprocal

# An iterate this close to being a certificate is worth two projections.
PROMISING = 1e-3
_ACCURACY = 1e-8


def signs_of_a_ray(residuals: Residuals) -> list[Tensor]:
    """The arguments of `looks_like_a_ray`, for each item."""
    return [*residuals.norms, *residuals.values, *map(norm, residuals.images)]


def looks_like_a_ray(
    primal: float, dual: float, gain: float, bound: float, of_x: float, of_y: float
) -> bool:
    """From the norms of an item's residuals, its two values, and the norms of its images."""
    # Large values make any point look like a ray, but a feasible one rules out the other side's.
    is_infeasible = primal > _ACCURACY / 100 and of_y < -PROMISING * bound
    return is_infeasible or (dual > _ACCURACY / 100 and of_x < PROMISING * gain)


def offer_drift(program: Program, best: Answer, x: Tensor, y: Tensor, tol: float) -> Answer:
    """Clean up the directions x and y, and keep one of them where it is then a certificate."""
    A, cone = program.A, program.cone
    x = cone.project(x - A.adjoint(program.normal.factor.solve(A.apply(x))))
    return offer_ray(program, best, Point(x, y, cone.project(A.adjoint(y))), tol)


def offer_ray(
    program: Program, best: Answer, ray: Point, tol: float, loosest: float = _ACCURACY
) -> Answer:
    """Keep x, or (y, s), where it proves that there is no solution."""
    accuracy = max(min(tol, loosest), 100 * precision.epsilon(ray.x.dtype))
    for proof, side in ((INFEASIBLE, _infeasible), (UNBOUNDED, _unbounded)):
        # What is left of the start is too small to matter, but not beside terms that are zero.
        for faint in (10 * accuracy, 0):
            point, miss, holds = side(program, ray, faint, accuracy)
            where = holds & (best.proof == STALLED)
            best = best.improved(where, point, miss, torch.full_like(best.proof, proof))
    return best


def _infeasible(
    program: Program, ray: Point, faint: float, accuracy: float
) -> tuple[Point, Tensor, Tensor]:
    A, cone = program.A, program.cone
    y = ray.y * (ray.y.abs() > faint * norm(ray.y)[:, None])
    Aty, loss = A.adjoint(y), -dot(program.b, y)
    s = ray.s
    # A ray must also do more than rounding in the data could.
    holds = loss > torch.maximum(
        accuracy * (program.b * y).abs().sum(1), norm(Aty - s) * PROMISING / accuracy
    )
    if holds.any():
        terms = A.squared().adjoint(y**2).sqrt()
        roots = cone.diagonal(terms).sqrt()
        s = cone.project(Aty) * cone.outer(roots.sign()) if faint else s
        largest = A.mapped(reciprocal).adjoint(torch.ones_like(y)).sqrt()
        terms = torch.maximum(terms, cone.outer(roots))
        holds &= _is_negligible(Aty - s, terms, largest, loss, accuracy)
    return Point(0 * ray.x, y, s), norm(Aty - s) / loss, holds


def _unbounded(
    program: Program, ray: Point, faint: float, accuracy: float
) -> tuple[Point, Tensor, Tensor]:
    A, cone = program.A, program.cone
    x = ray.x * cone.outer((cone.diagonal(ray.x) > faint * norm(ray.x)[:, None]).to(ray.x.dtype))
    Ax, gain = A.apply(x), dot(program.c, x)
    holds = gain > torch.maximum(accuracy * (program.c * x).abs().sum(1), norm(Ax) / accuracy)
    if holds.any():
        terms = A.squared().apply(cone.outer(cone.diagonal(x))).sqrt()
        largest = A.mapped(reciprocal).apply(torch.ones_like(x)).sqrt()
        holds &= _is_negligible(Ax, terms, largest, gain, accuracy)
        # Large terms that cancel must not excuse a miss as large as the terms that bring the gain.
        shares = (cone.line_sums(program.c * x) / gain[:, None]).clamp(0, 1)
        gaining = norm(A.squared().apply(cone.outer(shares * cone.diagonal(x))).sqrt())
        is_rounding = gaining <= precision.epsilon(x.dtype) * norm(terms)
        holds &= is_rounding | (norm(Ax) <= PROMISING * gaining)
    return Point(x, 0 * ray.y, 0 * ray.s), norm(Ax) / gain, holds


def _is_negligible(
    miss: Tensor, terms: Tensor, largest: Tensor, gain: Tensor, accuracy: float
) -> Tensor:
    """Whether a ray's miss is small, and small too where a coefficient is.

    Each equation must hold relative to its own terms, or else miss by too little to matter even
    beside the `largest` variable that its coefficients could call for.
    """
    rest = miss * largest.clamp_min(1) * (miss.abs() > accuracy * terms)
    return torch.maximum(norm(miss), norm(rest)) <= accuracy * gain
