"""The derivative of a solution, from its linearised optimality conditions."""

import torch
from torch import Tensor

from torchstarm._iterative.implicit import vetted, where_solved
from torchstarm._iterative.items import norm, or_one
from torchstarm._iterative.status import OPTIMAL
from torchstarm._memory import require_memory
from torchstarm.sdp._presolve.scaling import columns_at, with_columns
from torchstarm.sdp._program import newton
from torchstarm.sdp._program.normal import Normal
from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Point, Program

# A backward solve with a larger relative residual has met a solution that is not differentiable.
_TOLERANCE = 1e-3


def pull_back(
    program: Program, solution: Point, codes: Tensor, gradient: Point, for_value: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients for c and for b, and the part v of the latter that came through the point.

    The gradient for A is then −y ⊗ (that for c) − v ⊗ x.
    """
    solved = codes == OPTIMAL
    *parts, for_value = where_solved(solved, *gradient, for_value[:, None])
    solution = Point(*(part.where(solved[:, None], 0) for part in solution))
    u, v = torch.zeros_like(solution.x), torch.zeros_like(solution.y)
    if (whole := torch.cat(parts, 1)).any():
        # The system is well conditioned in the units in which X and S are of one size.
        scaled, to_scaled, *_ = with_columns(program, columns_at(program, solution))
        per_unit = to_scaled(Point(*map(torch.ones_like, solution)))
        x, y, s = map(torch.div, parts, per_unit)
        wanted = Point(scaled.cone.hermitian_part(x), y, scaled.cone.hermitian_part(s))
        result, error = _solve_adjoint(scaled.A, to_scaled(solution), wanted)
        result = vetted(result / torch.cat(per_unit[:2], 1), whole, error, _TOLERANCE)
        u, v = result.split([u.shape[1], v.shape[1]], 1)
    return u + for_value * solution.x, v + for_value * solution.y, v


def _solve_adjoint(A: Operator, solution: Point, gradient: Point) -> tuple[Tensor, Tensor]:
    (items, m), device = solution.y.shape, solution.y.device
    remedy = "Differentiate only the optimal value, or use a smaller batch."
    require_memory(32 * items * m**2, device, "the gradient of this solution", remedy)
    spectra, kept = newton.spectra_of(A.cone, solution.x - solution.s), Normal(A).kept

    def solve(softness: float) -> Tensor:
        H = newton.Linearised(A, spectra, kept, softness)
        return torch.cat(H.meet(H(gradient.x) - gradient.s, gradient.y), 1)

    softness = newton.softness_for(solution.x.dtype)
    result = solve(softness)
    error = softness * norm(result) / or_one(norm(torch.cat(gradient, 1)))
    if (error > _TOLERANCE).any():
        # Where the solution is not unique, one part grows like 1/softness. This cancels it.
        result = torch.where(error[:, None] > _TOLERANCE, 2 * solve(2 * softness) - result, result)
    return result, error
