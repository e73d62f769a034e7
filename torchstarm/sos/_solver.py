"""The one SDP behind both questions: the largest t for which f − t·e is M-SOS.

With e = 1 that is the lower bound. With e = ξᵀξ, the polynomial of the identity, f is M-SOS if and
only if t ≥ 0. Asked that way the problem and its dual both have interior points, which the plain
feasibility problem lacks whenever f has a real zero.
"""

import time
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchstarm import sdp
from torchstarm._iterative.status import ConvergenceWarning, Status
from torchstarm.kernels import precision
from torchstarm.sos._equations import Equations
from torchstarm.sos._problem import Problem
from torchstarm.sos._results import Answer

# The solver aims this far below tol, so that its answer survives being recomputed.
_MARGIN = 1e-2


class Shift(NamedTuple):
    """An unverified answer: `blocks` give f − t·e, and y is a dual point or else a ray."""

    t: float
    blocks: np.ndarray
    y: np.ndarray
    is_ray: bool


@dataclass
class Solver:
    """Runs the SDPs of one call under the user's options. They share its `time_limit`.

    Attributes:
        last: the latest solution, from which a later call may start.
    """

    problem: Problem
    method: str
    max_iter: int | None
    time_limit: float | None
    warm_start: Answer | None
    progress: bool | None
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

    def largest_shift(self, equations: Equations, f: np.ndarray, e: np.ndarray) -> Shift:
        """Solve for t, given coefficients f and e that the equations can both produce."""
        # One equation defines t. Eliminating it leaves a problem in standard form.
        pivot = equations.independent[np.abs(e[equations.independent]).argmax()]
        others = equations.independent[equations.independent != pivot]
        objective, ratios = equations.matrix[[pivot]], e[others] / e[pivot]
        A = equations.matrix[others] - csr_array(ratios[:, None]) @ objective

        blocks, y, is_ray = np.zeros(equations.shape), np.zeros(len(f)), False
        if len(others):
            C = -objective.toarray().reshape(equations.shape)
            solution = self._solve(C, A, f[others] - ratios * f[pivot])
            blocks = solution.X.movedim(-1, 0).cpu().double().numpy()
            y[others] = solution.y.cpu().double().numpy()
            is_ray = solution.status == Status.infeasible
        y[pivot] = (0 if is_ray else 1) - ratios @ y[others]
        t = (f[pivot] - equations.coefficients(blocks)[pivot]) / e[pivot]
        return Shift(float(t), blocks, y / (abs(e[pivot]) if is_ray else e[pivot]), is_ray)

    def _solve(self, blocks: np.ndarray, rows: csr_array, sides: np.ndarray) -> sdp.SDPResult:
        device = self.problem.device
        dtype = precision.widest(torch.float32, device)
        C = torch.tensor(blocks, dtype=dtype, device=device).movedim(0, -1)
        A = _as_sparse(rows, blocks.shape).to(device, dtype)
        b = torch.tensor(sides, dtype=dtype, device=device)
        began, limit = time.monotonic(), self.time_limit
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the caller judges the answer
            self.last = sdp.solve(
                *(C, A, b, "identity"),
                tol=_MARGIN * self.problem.tol,
                method=self.method,
                max_iter=self.max_iter,
                time_limit=limit - self._seconds if limit and self._seconds else limit,
                warm_start=self._start_for(C, b),
                progress=self.progress,
            )
        self._seconds += time.monotonic() - began
        return self.last

    def _start_for(self, C: Tensor, b: Tensor) -> sdp.SDPResult | None:
        """The earlier solution, unless other centres have given this SDP another shape."""
        if self.warm_start is None or (start := self.warm_start._solution) is None:
            return None
        if (start.X.shape, start.y.shape) == (C.shape, b.shape):
            return start
        if len(self.warm_start.monomials) != len(self.problem.monomials):
            raise ValueError("warm_start must come from a problem with the same shapes as this one")
        return None


def _as_sparse(rows: csr_array, shape: tuple[int, ...]) -> Tensor:
    """Rows over blocks `(count, n, n)` as constraints `(m, n, n, count)`."""
    entries = rows.tocoo()
    block, i, j = np.unravel_index(entries.col, shape)
    return torch.sparse_coo_tensor(
        torch.from_numpy(np.stack([entries.row, i, j, block]).astype(np.int64)),
        torch.from_numpy(entries.data),
        (rows.shape[0], shape[1], shape[2], shape[0]),
        device="cpu",
        check_invariants=True,
    ).coalesce()
