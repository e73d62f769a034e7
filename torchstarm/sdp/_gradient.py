"""The derivative of a solution, from its linearised optimality conditions."""

import torch
from torch import Tensor

from torchstarm._iterative.implicit import implicit_solution
from torchstarm._iterative.items import dot, norm, or_one
from torchstarm._memory import require_memory
from torchstarm.sdp._presolve.scaling import columns_at, with_columns
from torchstarm.sdp._program import newton
from torchstarm.sdp._program.normal import Normal
from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Point, Program

# A backward solve with a larger relative residual has met a solution that is not differentiable.
_TOLERANCE = 1e-3


def surrogates(program: Program, solution: Point) -> tuple[Point, Tensor]:
    """Stand-ins for the point and the value, whose gradients are those of the `solution`."""
    (x, y, s), sizes = solution, [part.shape[1] for part in solution]
    primal, dual = program.b - program.A.apply(x), program.c + s - program.A.adjoint(y)

    def solve(gradient: Tensor) -> tuple[Tensor, Tensor]:
        # The system is well conditioned in the units in which X and S are of one size.
        scaled, to_scaled, *_ = with_columns(program, columns_at(program, solution))
        per_unit = to_scaled(Point(*map(torch.ones_like, solution)))
        x, y, s = map(torch.div, gradient.split(sizes, 1), per_unit)
        wanted = Point(scaled.cone.hermitian_part(x), y, scaled.cone.hermitian_part(s))
        result, error = _solve_adjoint(scaled.A, to_scaled(solution), wanted)
        return result / torch.cat(per_unit, 1), error

    residual = torch.cat([dual, primal, 0 * s], 1)
    moving = implicit_solution(torch.cat(solution, 1), residual, solve, _TOLERANCE)
    return Point(*moving.split(sizes, 1)), dot(program.c, x) + dot(y, primal)


def _solve_adjoint(A: Operator, solution: Point, gradient: Point) -> tuple[Tensor, Tensor]:
    (items, m), device = solution.y.shape, solution.y.device
    remedy = "Differentiate only the optimal value, or use a smaller batch."
    require_memory(32 * items * m**2, device, "the gradient of this solution", remedy)
    spectra, kept = newton.spectra_of(A.cone, solution.x - solution.s), Normal(A).kept

    def solve(softness: float) -> Tensor:
        H = newton.Linearised(A, spectra, kept, softness)
        x, y = H.meet(H(gradient.x) - gradient.s, gradient.y)
        return torch.cat([x, y, 0 * x], 1)

    softness = newton.softness_for(solution.x.dtype)
    result = solve(softness)
    error = softness * norm(result) / or_one(norm(torch.cat(gradient, 1)))
    if (error > _TOLERANCE).any():
        # Where the solution is not unique, one part grows like 1/softness. This cancels it.
        result = torch.where(error[:, None] > _TOLERANCE, 2 * solve(2 * softness) - result, result)
    return result, error
