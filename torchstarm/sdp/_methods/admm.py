"""ADMM, as Douglas–Rachford between the cone and the constraints, on the state z = x − τ·s.

After Wen, Goldfarb and Yin, Mathematical Programming Computation 2 (2010). The certificates are
those of Banjac, Goulart, Stellato and Boyd, J. Optimization Theory and Applications 183 (2019).
"""

import torch
from torch import Tensor

from torchstarm._iterative.anderson import MEMORY
from torchstarm._iterative.balance import Balance
from torchstarm._iterative.douglas_rachford import DouglasRachford, Iterate
from torchstarm._iterative.items import norm
from torchstarm._iterative.loop import Run, Verdict
from torchstarm._iterative.patience import Patience
from torchstarm.sdp._methods.candidates import offer, rough_error
from torchstarm.sdp._methods.rays import offer_drift
from torchstarm.sdp._methods.solver import OVERHEAD, Solver, cubes
from torchstarm.sdp._program.certificate import residuals_at
from torchstarm.sdp._program.program import Answer, Point, Program

_CHECK_EVERY = 5
# A change of τ costs the acceleration its history, so only a clear imbalance makes one.
_BALANCE_BIAS, _BALANCE_SLACK, _BALANCE_EVERY = 1.0, 1.5, 10
# In checks. Rays cost an extra projection, so they are tried only once the error stands still.
_PATIENCE, _SHORT_PATIENCE, _ROUGH_PATIENCE, _RAYS_EVERY = 400, 20, 10, 4
# Single precision hands over to double at this error.
_ROUGH_ERROR = 1e-4
# The cost of an iteration, per n³ of a block and per entry of the state.
_BLOCK_COST, _STATE_COST = 20, 800


class _State(Iterate):
    per_item = (*Iterate.per_item, "program", "patience", "y")
    program: Program
    patience: Patience
    y: Tensor
    is_rough: bool


class ADMM(DouglasRachford[Program, _State], Solver[_State]):
    max_iter, relaxation = 50_000, 1.6
    uses, remedy = ("kernel",), "Use a smaller batch, or sparse constraints."

    @staticmethod
    def estimate(program: Program) -> tuple[float, float]:
        items, size = program.c.shape
        products = 2 * sum(part.apply_cost() for part in program.A.parts)
        cost = items * (_BLOCK_COST * cubes(program) + products + _STATE_COST * size) + OVERHEAD
        return cost, 8 * items * size * (2 * MEMORY + 20)

    def init(self, problem: Program, run: Run[Answer]) -> _State:
        start, z, tau = run.best, torch.zeros_like(problem.c), torch.ones_like(problem.c[:, 0])
        if self.is_warm:
            tau = (norm(start.x) / norm(start.s)).nan_to_num(1).clamp(1e-2, 1e2)
            z = start.x - tau[:, None] * start.s
        state = _State(start, z, tau, Balance(_BALANCE_BIAS, _BALANCE_SLACK, _BALANCE_EVERY))
        state.program, state.patience = problem, Patience(tau)
        state.is_rough = not self.is_warm and self.options.kernel != "exact"
        return state

    def step(self, state: _State, allowed: int) -> _State:
        state.is_rough &= allowed > 1  # a stop needs an iterate that is exactly in the cone
        return super().step(state, allowed)

    def prox(self, state: _State) -> Tensor:
        kernel = self.options.kernel if state.is_rough else "exact"
        return state.program.cone.project(state.Z, kernel)

    def move(self, state: _State) -> Tensor:
        program, x, tau = state.program, state.S, state.tau[:, None]
        reflected = 2 * x - state.Z + tau * program.c
        state.y = program.normal.factor.solve(program.A.apply(reflected) - program.b) / tau
        return reflected - tau * program.A.adjoint(state.y) - x

    def check(self, state: _State, spent: Tensor) -> Verdict:
        program, tol = state.program, self.options.tol
        point = Point(state.S, state.y, (state.S - state.Z) / state.tau[:, None])
        if state.is_rough:
            error = rough_error(residuals_at(program, point))
            is_idle = state.patience.idle_checks(error) > _ROUGH_PATIENCE
            state.is_rough = not (is_idle | (error <= max(_ROUGH_ERROR, 2 * tol))).any()
            return Verdict(error, state.best.proof, error < 0, _CHECK_EVERY, can_stop=False)

        state.best, residuals, error, is_final = offer(program, state.best, point, tol)
        idle = state.patience.idle_checks(error)
        if (idle % _RAYS_EVERY == _RAYS_EVERY - 1).any():
            # With no solution the move tends to a constant, which holds the certificate.
            drift = program.normal.factor.solve(-residuals.primal)
            state.best = offer_drift(program, state.best, state.move, drift, tol)
        gives_up = idle > (_PATIENCE if self.is_alone else _SHORT_PATIENCE)
        return Verdict(
            error, state.best.proof, is_final | state.best.is_ray | gives_up, _CHECK_EVERY
        )
