"""Our solver behind `cvxpy.Problem.solve`."""

import time
from typing import Any, ClassVar

import cvxpy.settings
import numpy as np
import torch
from cvxpy.constraints import SOC, NonNeg, SvecPSD, Zero
from cvxpy.error import SolverError
from cvxpy.reductions import solution as solutions
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.solver import expand_cones
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from torchstarm._iterative.status import INFEASIBLE, MAX_ITER, OPTIMAL, UNBOUNDED
from torchstarm.sdp._bridges.conic.entries import Entries
from torchstarm.sdp._bridges.conic.model import SUPPORTED, Model, cones_of
from torchstarm.sdp._bridges.conic.solve import Solution, options_from
from torchstarm.sdp._result import decoded

_NAME = "TORCHSTARM"
# A point that stalled within this many times tol is `optimal_inaccurate`; any other is an error.
_INACCURATE = 100


class CvxpySolver(ConicSolver):
    """A solver for cvxpy models with linear, second-order and PSD constraints.

    The options are `tol`, `max_iter`, `time_limit`, `method` and `polish`, as for `ts.sdp.solve`.
    All but `method` can also be given to `problem.solve`, along with `verbose` and `warm_start`.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [Zero, NonNeg, SOC, SvecPSD]  # type: ignore[misc]
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING = TriangleKind.LOWER, True  # type: ignore[assignment]

    def __init__(self, **options: Any) -> None:
        super().__init__()
        options_from(options)
        self._options = options

    # cvxpy keeps a compiled model, and our warm start, for as long as the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, CvxpySolver) and self._options == other._options

    def __hash__(self) -> int:
        return hash(_NAME)

    def name(self) -> str:
        return _NAME

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return "@misc{torchstarm, title = {torchstarm: the star-M tensor algebra in PyTorch}}"

    def can_solve(self, problem_form: Any) -> bool:
        """Raises instead of answering no, so as to name the cones."""
        supported = frozenset(self.SUPPORTED_CONSTRAINTS)
        cones = expand_cones(problem_form.cones(quad_obj=False).copy(), supported)[0]
        if others := sorted(cone.__name__ for cone in cones - supported):
            raise SolverError(f"{_NAME} takes {SUPPORTED}, but this needs {', '.join(others)}.")
        return super().can_solve(problem_form)

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        given, cache = self._options | dict(solver_opts or {}), solver_cache
        given.pop("use_quad_obj", None)  # cvxpy's own
        start, began = cache.get(_NAME) if warm_start and cache else None, time.perf_counter()
        options = options_from(given, warm_start=start, progress=bool(verbose))
        solution = Solution(_model(data), options)
        turn, status = solution.last_turn, _status(solution, options.tol)
        if cache is not None:
            cache[_NAME] = turn if status in cvxpy.settings.SOLUTION_PRESENT else None
        errors = solution.errors[0].tolist()
        report = {
            "status": status,
            "form": "primal" if turn.form.is_primal else "dual",
            "constraints": turn.found.y.shape[1],
            "method": decoded(turn.found.method),
            "iterations": int(solution.iterations),
            **dict(zip(("primal_residual", "dual_residual", "gap"), errors, strict=True)),
            "seconds": time.perf_counter() - began,
        }
        if verbose:
            for name, value in report.items():
                print(f"{name:16} {value:{'.3g' if isinstance(value, float) else ''}}")
        x, z = solution.x[0].numpy(), solution.z[0].numpy()
        return report | {"x": x, "z": z, "value": float(data[cvxpy.settings.C] @ x)}

    def invert(self, solution: Any, inverse_data: Any) -> solutions.Solution:
        settings, status = cvxpy.settings, solution["status"]
        statistics = {
            settings.SOLVE_TIME: solution["seconds"],
            settings.NUM_ITERS: solution["iterations"],
            settings.EXTRA_STATS: solution,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = get_dual_values(solution["z"], extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            certificate = duals if status == settings.INFEASIBLE else None
            return solutions.failure_solution(status, statistics, certificate)
        value = solution["value"] + inverse_data[settings.OFFSET]
        variables = {inverse_data[self.VAR_ID]: solution["x"]}
        return solutions.Solution(status, value, variables, duals, statistics)


def _model(data: Any) -> Model:
    """cvxpy hands over min c·x subject to b − A·x in the cones."""
    A = data[cvxpy.settings.A].tocoo()
    q, values, r = (
        torch.from_numpy(np.array(part, dtype=float).reshape(1, -1))
        for part in (data[cvxpy.settings.C], -A.data, data[cvxpy.settings.B])
    )
    rows, columns = (torch.from_numpy(index.astype(np.int64)) for index in (A.row, A.col))
    R = Entries(rows, columns, values, (r.shape[1], q.shape[1]))
    return Model(q, R, r, cones_of(data[ConicSolver.DIMS]))


def _status(solution: Solution, tol: float) -> str:
    settings, code, error = cvxpy.settings, int(solution.codes), float(solution.errors.max())
    if code == UNBOUNDED:
        return settings.UNBOUNDED if error <= tol else settings.INFEASIBLE_OR_UNBOUNDED
    is_near = error <= _INACCURATE * max(tol, 1e-6)
    stalled = settings.OPTIMAL_INACCURATE if is_near else settings.SOLVER_ERROR
    known = {
        OPTIMAL: settings.OPTIMAL,
        INFEASIBLE: settings.INFEASIBLE,
        MAX_ITER: settings.USER_LIMIT,
    }
    return known.get(code, stalled)
