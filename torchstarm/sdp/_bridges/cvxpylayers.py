"""Our solver behind `cvxpylayers.torch.CvxpyLayer`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from cvxpy.error import SolverError
from cvxpylayers.interfaces.base import SolverInterface
from torch import Tensor

from torchstarm._iterative import status
from torchstarm._iterative.status import INFEASIBLE, UNBOUNDED, Statuses
from torchstarm._warnings import warn
from torchstarm.kernels import precision
from torchstarm.sdp._bridges.conic.entries import Entries
from torchstarm.sdp._bridges.conic.model import SUPPORTED, Model, cones_of
from torchstarm.sdp._bridges.conic.solve import Solution, options_from

_OTHER_CONES = {"exp": "ExpCone", "p3d": "PowCone3D", "pnd": "PowConeND"}
_ADVICE = "Raise tol; the problem may be ill-conditioned, or have no strictly feasible point."


class _Pattern(NamedTuple):
    """Where a layer's values go in [R, r], column by column. `dims` tells the layers apart."""

    dims: Any
    rows: np.ndarray
    columns: np.ndarray
    height: int


class _Saved(NamedTuple):
    solution: Solution
    rows: Tensor
    columns: Tensor


class CvxpylayersSolver(SolverInterface):
    """A solver for a `CvxpyLayer` with linear, second-order and PSD constraints.

    It solves the whole batch at once on the data's device, and differentiates the optimality
    conditions. The options are `tol`, `max_iter`, `time_limit`, `method` and `polish`, as for
    `ts.sdp.solve`. A call of the layer can override them with `solver_args`.

    Attributes:
        status: that of each item of the last batch. An item that is infeasible or unbounded gives
            zeros, and any that is not optimal a warning and a zero gradient.
    """

    # The one form of cvxpy's that turns a quadratic objective into a cone.
    canon_solver = "DIFFCP"

    def __init__(self, **options: Any) -> None:
        options_from(options)
        self._options, self._patterns = options, list[_Pattern]()
        self.status: Statuses = []

    def setup(self, ctx: Any) -> None:
        dims = ctx.cone_dims
        if others := [name for key, name in _OTHER_CONES.items() if getattr(dims, key, None)]:
            needed = ", ".join(others)
            raise SolverError(f"CvxpylayersSolver takes {SUPPORTED}, but this needs {needed}.")
        rows, starts, (height, width) = ctx.reduced_A.problem_data_index
        columns = np.repeat(np.arange(width), np.diff(starts))
        self._patterns.append(_Pattern(dims, rows.astype(np.int64), columns, int(height)))

    @precision.without_autocast
    def solve_torch_batch(
        self, P: Any, q: Tensor, A: Tensor, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        pattern = next(pattern for pattern in self._patterns if pattern.dims is dims)
        rows, columns = (torch.as_tensor(index, device=q.device) for index in pattern[1:3])
        width, wide = q.shape[1] - 1, precision.widest(q.dtype, q.device)
        values, count = A.detach().to(wide).contiguous(), int((pattern.columns < width).sum())
        R = Entries(rows[:count], columns[:count], values[:, :count], (pattern.height, width))
        r = values.new_zeros(len(q), pattern.height).index_copy_(1, rows[count:], values[:, count:])
        model = Model(q.detach()[:, :-1].to(wide).contiguous(), R, r, cones_of(dims))

        options = options_from(self._options | solver_args)
        if options.polish is None and options.method != "admm":  # as gradients need
            options = replace(options, polish=True)
        solution = Solution(model, options)
        codes, errors = solution.codes, solution.errors.amax(1)
        self.status = status.decode(codes)
        status.warn_if_short("CvxpylayersSolver", codes, errors, options.tol, _ADVICE)
        _warn_if_no_solution(is_empty := (codes == INFEASIBLE) | (codes == UNBOUNDED))
        x, z = (part.masked_fill(is_empty[:, None], 0) for part in (solution.x, solution.z))
        return x.to(q.dtype), z.to(q.dtype), _Saved(solution, rows, columns) if needs_grad else None

    @precision.without_autocast
    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        solution, rows, columns = saved_state
        x, z, pad = solution.x, solution.z, torch.nn.functional.pad
        for_q, for_r = solution.pull_back(dprimal.to(x.dtype), ddual.to(x.dtype))
        # r is the column of a variable that is always 1.
        for_q, x = pad(for_q, (0, 1)), pad(x, (0, 1), value=1)
        for_A = for_r[:, rows] * x[:, columns] - z[:, rows] * for_q[:, columns]
        return None, for_q.to(dprimal.dtype), for_A.to(dprimal.dtype)


def _warn_if_no_solution(is_empty: Tensor) -> None:
    if is_empty.any():
        warn(
            f"CvxpylayersSolver: {int(is_empty.sum())} of {len(is_empty)} problems are infeasible "
            "or unbounded, and give zeros with no gradient. The solver's status tells which.",
            status.ConvergenceWarning,
        )
