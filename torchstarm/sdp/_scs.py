"""The same program handed to SCS, one item at a time, as an independent check."""

import time
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchstarm.sdp._dense import Group
from torchstarm.sdp._monitor import Monitor
from torchstarm.sdp._program import Point, Scaled

MAX_ITER = 100_000

# SCS stops on other norms than ours, so it resumes with a tighter tolerance until ours is met.
_TIGHTENINGS = (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_TIGHTEST = 1e-13


def run(
    program: Scaled, monitor: Monitor, index: Tensor, start: Point | None, max_iter: int
) -> None:
    embedding, cones = _embedding(program.groups)
    for item in range(len(index)):
        one = slice(item, item + 1)
        first = None if start is None else start.select(one)
        _run_one(program.select(one), monitor, index[one], first, max_iter, embedding, cones)


def _run_one(
    program: Scaled,
    monitor: Monitor,
    index: Tensor,
    start: Point | None,
    max_iter: int,
    embedding: scipy.sparse.csr_array,
    cones: dict[str, Any],
) -> None:
    import scs

    def embedded(vector: Tensor) -> np.ndarray:
        return embedding @ _to_numpy(vector)

    def tensor(vector: np.ndarray) -> Tensor:
        return torch.from_numpy(np.nan_to_num(vector))[None].to(program.c.dtype).to(index.device)

    # Our dual is SCS's primal. It needs a variable, so a program with m = 0 gets an idle one.
    idle = int(program.m == 0)
    matrix = scipy.sparse.csc_matrix(-embedding @ program.to_scipy().T)
    matrix.resize(matrix.shape[0], program.m + idle)
    data = {"A": matrix, "b": -embedded(program.c), "c": np.pad(_to_numpy(program.b), (0, idle))}
    guess = {}
    if start is not None:
        y = np.pad(_to_numpy(start.y), (0, idle))
        guess = {"x": y, "y": embedded(start.x), "s": embedded(start.s)}

    for tightening in _TIGHTENINGS:
        eps = max(monitor.budget.tol * tightening, _TIGHTEST)
        seconds = float(np.clip(monitor.budget.deadline - time.monotonic(), 1e-6, 1e9))
        limits = {"max_iters": max_iter, "time_limit_secs": seconds, "verbose": False}
        tolerances = {"eps_abs": eps / 1000, "eps_rel": eps, "eps_infeas": 1e-9 * tightening}
        found = scs.SCS(data, cones, **limits, **tolerances).solve(warm_start=bool(guess), **guess)
        guess = {name: np.nan_to_num(found[name]) for name in "xys"}
        x, s = (tensor(embedding.T @ guess[name]) for name in "ys")
        point = Point(x, tensor(guess["x"][: program.m]), s)
        Ax, Aty = program.apply(point.x), program.adjoint(point.y)
        error = monitor.offer(index, program, point, Ax, Aty)
        done = (error <= monitor.budget.tol) | monitor.offer_rays(index, program, point, Ax, Aty)
        max_iter -= found["info"]["iter"]
        spent = max_iter <= 0 or monitor.budget.is_late()
        if len(monitor.advance(index, found["info"]["iter"], error, done, spent)) == 0:
            return


def _to_numpy(vector: Tensor) -> np.ndarray:
    return vector[0].cpu().double().numpy()


def _embedding(groups: list[Group]) -> tuple[scipy.sparse.csr_array, dict[str, Any]]:
    """An isometry from our vector to SCS's, which lists 1×1 blocks first, and SCS's cones."""
    parts = [scipy.sparse.kron(scipy.sparse.eye_array(g.count), _triangle(g)) for g in groups]
    orders = [group.order * (1 + group.is_complex) for group in groups]
    is_linear = np.repeat([order == 1 for order in orders], [part.shape[0] for part in parts])
    matrix = scipy.sparse.block_diag(parts, format="csr")[np.argsort(~is_linear, kind="stable")]
    sizes = np.repeat(orders, [group.count for group in groups])
    return matrix, {"l": int(is_linear.sum()), "s": sizes[sizes > 1].tolist()}


def _triangle(group: Group) -> scipy.sparse.coo_array:
    """One block to its scaled lower triangle. A + iB stands as [[A, −B], [B, A]]/√2."""
    n, parts = group.order, 1 + group.is_complex
    column, row = np.triu_indices(n * parts)
    is_imaginary = (row >= n) & (column < n)
    weight = np.where(row == column, 1, 2**0.5) / parts**0.5 / 2
    row, column = row % n, column % n
    places = np.concatenate([row * n + column, column * n + row]) * parts + np.tile(is_imaginary, 2)
    values = np.concatenate([weight, np.where(is_imaginary, -weight, weight)])
    entries = np.tile(np.arange(len(row)), 2)
    return scipy.sparse.coo_array((values, (entries, places)), (len(row), group.block_size))
