"""The one SDP behind both questions: the largest t for which f − t·e is M-SOS.

With e = 1 that is the lower bound. With e = ξᵀξ, the polynomial of the identity, f is M-SOS if and
only if t ≥ 0. Asked that way the problem and its dual both have interior points, which the plain
feasibility problem lacks whenever f has a real zero.
"""

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchstarm import sdp
from torchstarm._iterative.status import ConvergenceWarning, Status
from torchstarm._warnings import warn
from torchstarm.kernels import precision
from torchstarm.sos._equations import Rows
from torchstarm.sos._problem import Problem
from torchstarm.sos._results import Answer

# The solver aims this far below tol, so that its answer survives being recomputed.
_MARGIN = 1e-2


class Shift(NamedTuple):
    """An unverified answer: `blocks` give f − t·e, and y is a dual point or else a ray.

    If t is infinite it has no bound, and `blocks` give a multiple of −e.
    """

    t: float
    blocks: np.ndarray
    y: np.ndarray
    is_ray: bool


@dataclass
class Solver:
    """Runs the SDPs of one call under the user's options. They share its `time_limit`.

    Attributes:
        polish: as for `ts.sdp.solve`.
        reduce: likewise.
        last: the latest solution, from which a later call may start.
    """

    problem: Problem
    method: str
    max_iter: int | None
    time_limit: float | None
    warm_start: Answer | None
    progress: bool | None
    polish: bool | None = None
    reduce: str | bool = "auto"
    last: sdp.SDPResult | None = field(default=None, init=False)
    _seconds: float = field(default=0.0, init=False)

    def __post_init__(self) -> None:
        if self.warm_start is not None and not isinstance(self.warm_start, Answer):
            got = type(self.warm_start).__name__
            raise TypeError(f"warm_start must be an earlier result, got {got}")

    @property
    def ran_out(self) -> bool:
        return self.last is not None and self.last.status == Status.max_iter

    @property
    def is_spent(self) -> bool:
        """Whether a limit that the user set forbids another solve."""
        is_late = self.time_limit is not None and self._seconds >= self.time_limit
        return is_late or (self.ran_out and self.max_iter is not None)

    def give_up(self, reason: str | None = None) -> Status:
        """Warn that the call is undecided."""
        status = Status.max_iter if self.ran_out else Status.stalled
        advice = "max_iter or time_limit" if self.ran_out else "tol, or use fewer monomials"
        reason = reason or f"neither a Gram tensor nor a certificate meets tol. Raise {advice}"
        warn(f"The sum-of-squares problem is undecided ({status}): {reason}.", ConvergenceWarning)
        return status

    def largest_shift(
        self, equations: Rows, f: np.ndarray, e: np.ndarray, cost: np.ndarray | float = 0.0
    ) -> Shift:
        """Solve for t, given coefficients f and e that the equations can both produce.

        Args:
            cost: flattened blocks, whose inner product with the solution counts against t.
        """
        # One equation defines t. Eliminating it leaves a problem in standard form.
        pivot = equations.independent[np.abs(e[equations.independent]).argmax()]
        others = equations.independent[equations.independent != pivot]
        objective, ratios = equations.matrix[[pivot]], e[others] / e[pivot]
        A = equations.matrix[others] - csr_array(ratios[:, None]) @ objective

        C = -objective.toarray()[0] - e[pivot] * cost
        y, sides = np.zeros(len(f)), f[others] - ratios * f[pivot]
        blocks, y[others], status = self._solve(equations, C, A, sides)
        is_ray = status == Status.infeasible
        y[pivot] = (0 if is_ray else 1) - ratios @ y[others]
        t = (f[pivot] - equations.coefficients(blocks)[pivot]) / e[pivot]
        t = math.inf if status == Status.unbounded else float(t)
        return Shift(t, blocks, y / (abs(e[pivot]) if is_ray else e[pivot]), is_ray)

    def least_trace(self, equations: Rows, f: np.ndarray) -> Shift:
        """Blocks that give f itself."""
        rows, y = equations.independent, np.zeros(len(f))
        C = -equations.identity()
        blocks, y[rows], status = self._solve(equations, C, equations.matrix[rows], f[rows])
        return Shift(0.0, blocks, y, status == Status.infeasible)

    def _solve(
        self, equations: Rows, objective: np.ndarray, rows: csr_array, sides: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Status]:
        """The blocks, y and the status."""
        if not len(sides):
            return np.zeros(equations.shape), sides, Status.optimal
        device, orders = self.problem.device, equations.orders
        dtype = precision.widest(torch.float32, device)
        C = [torch.tensor(each, dtype=dtype, device=device) for each in equations.split(objective)]
        A = [each.to(device, dtype) for each in _as_sparse(rows, orders)]
        b = torch.tensor(sides, dtype=dtype, device=device)
        began, limit = time.monotonic(), self.time_limit
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the caller judges the answer
            self.last = found = sdp.solve_blocks(
                sdp.BlockProblem(orders, C, A, b),
                tol=_MARGIN * self.problem.tol,
                method=self.method,
                max_iter=self.max_iter,
                time_limit=limit - self._seconds if limit and self._seconds else limit,
                warm_start=self._start_for(rows.shape),
                progress=self.progress,
                polish=self.polish,
                reduce=self.reduce,
            )
        self._seconds += time.monotonic() - began
        blocks = torch.cat([block.flatten() for block in found.X]).cpu().double().numpy()
        y = found.y.cpu().double().numpy()
        return blocks.reshape(equations.shape), y, Status(str(found.status))

    def _start_for(self, shape: tuple[int, int]) -> sdp.SDPResult | None:
        """The earlier solution, unless other centres have given this SDP another shape."""
        if self.warm_start is None or (start := self.warm_start._solution) is None:
            return None
        blocks = start.X if isinstance(start.X, tuple) else [start.X]  # as older results hold it
        if (len(start.y), sum(map(Tensor.numel, blocks))) == shape:
            return start
        if not self.problem.may_follow(self.warm_start.monomials):
            raise ValueError("warm_start must come from a problem with the same shapes as this one")
        return None


def _as_sparse(rows: csr_array, orders: list[int]) -> Iterator[Tensor]:
    """Rows over flattened blocks as constraints `(m, n, n)` on each."""
    columns, first = rows.tocsc(), 0
    for n in orders:
        entries = columns[:, first : first + n * n].tocoo()
        yield torch.sparse_coo_tensor(
            torch.from_numpy(np.stack([entries.row, *divmod(entries.col, n)]).astype(np.int64)),
            torch.from_numpy(entries.data),
            (rows.shape[0], n, n),
            device="cpu",
            check_invariants=True,
        ).coalesce()
        first += n * n
