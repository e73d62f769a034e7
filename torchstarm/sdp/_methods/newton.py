"""Newton's method on the optimality conditions, from the solution of a problem nearby.

It converges quadratically near a nondegenerate solution, and need not converge elsewhere, so it
gives up early. Chan and Sun, "Constraint nondegeneracy, strong regularity and nonsingularity in
semidefinite programming" (2007).
"""

import torch
from torch import Tensor

from torchstarm._iterative.items import dot, norm
from torchstarm._iterative.loop import Run, State, Verdict
from torchstarm._iterative.progress import Approach
from torchstarm._iterative.status import OPTIMAL, STALLED
from torchstarm.kernels import precision
from torchstarm.sdp._methods.candidates import offer
from torchstarm.sdp._methods.interior_point import InteriorPoint
from torchstarm.sdp._methods.solver import Solver
from torchstarm.sdp._program import newton
from torchstarm.sdp._program.program import Answer, Program

# Each step must bring the error down to this share, or the start was too far. The first may raise
# it, when the rank of X changes, and is held to this share of the same number.
_PROGRESS = 0.5


class _State(State):
    per_item = (*State.per_item, "program", "point", "error")

    def __init__(self, program: Program, best: Answer) -> None:
        self.program, self.best, self.point = program, best, best.point
        self.error = torch.full_like(best.error, _PROGRESS)


class Newton(Solver[_State]):
    max_iter = 5
    estimate = staticmethod(InteriorPoint.estimate)

    def solve(
        self, program: Program, run: Run[Answer], progress: Approach, limit: int | None
    ) -> Run[Answer]:
        if self.options.polish:  # a start that meets `tol` from inside the cone needs a step too
            x, _, s = run.best.point
            is_inside = dot(x, s) > precision.epsilon(x.dtype) ** 0.75 * norm(x) * norm(s)
            run.codes.masked_fill_((run.codes == OPTIMAL) & is_inside, STALLED)
        return super().solve(program, run, progress, limit)

    def init(self, problem: Program, run: Run[Answer]) -> _State:
        return _State(problem, run.best)

    def step(self, state: _State, allowed: int) -> _State:
        state.point = newton.polished(state.program, state.point)
        return state

    def check(self, state: _State, spent: Tensor) -> Verdict:
        found = offer(state.program, state.best, state.point, self.options.tol)
        is_lost = found.error > _PROGRESS * state.error
        state.best, state.error = found.best, found.error
        return Verdict(found.error, found.best.proof, found.is_final | is_lost)
