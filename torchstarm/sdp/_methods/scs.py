"""The same program handed to SCS, one item at a time, as an independent check.

O'Donoghue, "Operator splitting for a homogeneous embedding of the linear complementarity problem",
SIAM J. Optimization 31 (2021).
"""

import time
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchstarm._iterative.loop import Run, State, Verdict
from torchstarm._iterative.progress import Approach
from torchstarm.sdp._cones import Cone
from torchstarm.sdp._methods.candidates import offer
from torchstarm.sdp._methods.rays import offer_ray
from torchstarm.sdp._methods.solver import Solver
from torchstarm.sdp._program.program import Answer, Point, Program

# SCS stops on other norms than ours, so each step resumes it with a tenth of the tolerance.
_TIGHTEST = 1e-13


class _State(State):
    """One item, in SCS's form. Our dual is its primal."""

    def __init__(self, program: Program, best: Answer) -> None:
        self.program, self.best, self.point = program, best, best.point
        self.tightening, self.iterations = 1.0, 0
        self.embedding, self.cones = _embedding(program.cone.cones)
        # It needs a variable, so a program with m = 0 gets an idle one.
        self.m = program.b.shape[1]
        matrix = scipy.sparse.csc_matrix(-self.embedding @ program.A.to_scipy().T)
        matrix.resize(matrix.shape[0], max(self.m, 1))
        self.data = {"A": matrix, "b": -self.embedded(program.c), "c": self.padded(program.b)}

    def embedded(self, x: Tensor) -> np.ndarray:
        return self.embedding @ _to_numpy(x)

    def padded(self, y: Tensor) -> np.ndarray:
        return np.pad(_to_numpy(y), (0, int(self.m == 0)))


class SCS(Solver[_State]):
    max_iter, needs_normal = 100_000, False

    @staticmethod
    def estimate(program: Program) -> tuple[float, float]:
        return 0, 0  # its sparse factor is its own affair

    def solve(
        self, program: Program, run: Run[Answer], progress: Approach, limit: int | None
    ) -> Run[Answer]:
        for item in range(len(program.c)):
            one = slice(item, item + 1)
            run.put(one, super().solve(program.select(one), run.select(one), progress, limit))
        return run

    def init(self, problem: Program, run: Run[Answer]) -> _State:
        return _State(problem, run.best)

    def step(self, state: _State, allowed: int) -> _State:
        import scs

        eps = max(self.options.tol * state.tightening, _TIGHTEST)
        seconds = float(np.clip(self.options.deadline - time.monotonic(), 1e-6, 1e9))
        limits = {"max_iters": min(allowed, 2**31 - 1), "time_limit_secs": seconds}
        tolerances = {"eps_abs": eps / 1000, "eps_rel": eps, "eps_infeas": 1e-9 * state.tightening}
        x, y, s = state.point
        guess = {"x": state.padded(y), "y": state.embedded(x), "s": state.embedded(s)}
        solver = scs.SCS(state.data, state.cones, verbose=False, **limits, **tolerances)
        found = solver.solve(warm_start=self.is_warm or state.tightening < 1, **guess)
        if found["info"]["status_val"] == scs.SIGINT:  # it catches Ctrl-C while it iterates
            raise KeyboardInterrupt
        parts = (
            state.embedding.T @ found["y"],
            found["x"][: state.m],
            state.embedding.T @ found["s"],
        )
        state.point = Point(
            *(torch.from_numpy(np.nan_to_num(p))[None].to(x.dtype).to(x.device) for p in parts)
        )
        state.tightening, state.iterations = state.tightening / 10, max(found["info"]["iter"], 1)
        return state

    def iterations_of_step(self, state: _State) -> int:
        return state.iterations

    def check(self, state: _State, spent: Tensor) -> Verdict:
        program, point, tol = state.program, state.point, self.options.tol
        best, _, error, is_final = offer(program, state.best, point, tol)
        state.best = best = offer_ray(program, best, point, tol)
        is_exhausted = ~spent & (tol * state.tightening < _TIGHTEST / 2)
        return Verdict(error, best.proof, is_final | best.is_ray | is_exhausted)


def _to_numpy(vector: Tensor) -> np.ndarray:
    return vector[0].numpy(force=True).astype(float)


def _embedding(cones: list[Cone]) -> tuple[scipy.sparse.csr_array, dict[str, Any]]:
    """An isometry from our vector to SCS's, which lists 1×1 blocks first, and SCS's cones."""
    parts = [scipy.sparse.kron(scipy.sparse.eye_array(c.count), _triangle(c)) for c in cones]
    orders = [cone.order * (1 + cone.is_complex) for cone in cones]
    is_linear = np.repeat([order == 1 for order in orders], [part.shape[0] for part in parts])
    matrix = scipy.sparse.block_diag(parts, format="csr")[np.argsort(~is_linear, kind="stable")]
    sizes = np.repeat(orders, [cone.count for cone in cones])
    return matrix, {"l": int(is_linear.sum()), "s": sizes[sizes > 1].tolist()}


def _triangle(cone: Cone) -> scipy.sparse.coo_array:
    """One block to its scaled lower triangle. A + iB stands as [[A, −B], [B, A]]/√2."""
    n, parts = cone.order, 1 + cone.is_complex
    column, row = np.triu_indices(n * parts)
    is_imaginary = (row >= n) & (column < n)
    weight = np.where(row == column, 1, 2**0.5) / parts**0.5 / 2
    row, column = row % n, column % n
    places = np.concatenate([row * n + column, column * n + row]) * parts + np.tile(is_imaginary, 2)
    values = np.concatenate([weight, np.where(is_imaginary, -weight, weight)])
    entries = np.tile(np.arange(len(row)), 2)
    return scipy.sparse.coo_array((values, (entries, places)), (len(row), cone.block_size))
