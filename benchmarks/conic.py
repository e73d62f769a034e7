"""Block-diagonal SDPs handed directly to SCS and to moreau. Only their own calls are timed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scs
import torch

import torchstarm as ts
from benchmarks.harness import timed


@dataclass(frozen=True)
class Conic:
    """max c·x subject to Ax = b, where x lists nonnegative numbers and then scaled triangles."""

    c: np.ndarray
    A: scipy.sparse.csr_array
    b: np.ndarray
    linear: int
    orders: list[int]


def conic(problem: ts.sdp.BlockProblem, upper: bool = False) -> Conic:
    """Triangles run down the columns: SCS takes the lower one, and moreau the upper."""
    parts = []
    for j in np.argsort([size > 0 for size in problem.sizes], kind="stable"):
        n, both = (
            problem.sizes[j],
            torch.cat([problem.C[j][None].to_sparse(), problem.A[j].to_sparse()]),
        )
        both = both.coalesce().cpu()
        row, *place = both.indices().numpy()
        flat = np.ravel_multi_index(place, both.shape[1:])
        shape = (len(both), both.shape[1:].numel())
        matrix = scipy.sparse.csc_array((both.values().numpy(), (row, flat)), shape)
        if n > 0:
            first, second = np.tril_indices(n) if upper else np.triu_indices(n)
            matrix = matrix[:, first * n + second] * np.where(first == second, 1, 2**0.5)
        parts.append(matrix)
    rows = scipy.sparse.hstack(parts, format="csr")
    linear, orders = sum(-n for n in problem.sizes if n < 0), [n for n in problem.sizes if n > 0]
    return Conic(rows[:1].toarray()[0], rows[1:], problem.b.cpu().numpy(), linear, orders)


def with_scs(problem: Conic, tol: float, cap: float = 0) -> tuple[float, dict[str, Any]]:
    """Seconds and SCS's report. SCS gets the dual, which has the fewer variables."""
    data = {"A": scipy.sparse.csc_array(-problem.A.T), "b": -problem.c, "c": problem.b}
    settings = {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": cap, "verbose": False}
    cones = {"l": problem.linear, "s": problem.orders}
    return timed(lambda: scs.solve(data, cones, **settings)["info"])


def with_moreau(problems: list[Conic]) -> tuple[float, float]:
    """Seconds and the sum of the values, for one batch with dense constraints and PSD blocks."""
    import moreau

    size, m = len(problems[0].c), len(problems[0].b)
    values = np.stack([-problem.A.toarray().T.ravel() for problem in problems])
    q, b = np.stack([p.b for p in problems]), np.stack([-p.c for p in problems])

    def solve() -> float:
        solver = moreau.CompiledSolver(
            n=m,
            m=size,
            P_row_offsets=np.zeros(m + 1, int),
            P_col_indices=np.zeros(0, int),
            A_row_offsets=np.arange(size + 1) * m,
            A_col_indices=np.tile(np.arange(m), size),
            cones=moreau.Cones(psd_dims=problems[0].orders),
            settings=moreau.Settings(batch_size=len(problems)),
        )
        solver.setup(np.zeros((len(problems), 0)), values)
        return float((solver.solve(q, b).x * q).sum())

    return timed(solve)
