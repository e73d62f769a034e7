"""One `CvxpyLayer`, forward plus backward, with its default solver and with ours.

Building the layer is not timed. Gradients are checked as in `benchmarks.layers`.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer

import torchstarm as ts
from benchmarks import limit
from benchmarks.harness import print_table
from benchmarks.layers import Solver, compare, gaussian

Objective = Callable[[cp.Variable, cp.Parameter], Any]

BATCH = 64
# Each is over the correlation matrices of an order.
ROWS: dict[str, tuple[int, Objective]] = {
    "max-cut relaxations": (20, lambda X, C: cp.Maximize(cp.trace(C @ X))),
    "nearest-correlation problems": (10, lambda X, C: cp.Minimize(cp.sum_squares(X - C))),
}


def run(device: torch.device) -> None:
    header = ["Work", "Default (s)", "Ours (s)", "Speed-up", "Its gradient error", "Ours"]
    print_table(
        "A CvxpyLayer, forward plus backward",
        [*header, *limit.HEADER],
        (row(name, *problem, device) for name, problem in ROWS.items()),
    )


def row(name: str, n: int, objective: Objective, device: torch.device) -> list[object]:
    generator = torch.Generator().manual_seed(0)
    X, C = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    problem = cp.Problem(objective(X, C), [X >> 0, cp.diag(X) == 1])

    def layer(solver: Any, place: torch.device) -> Solver:
        built = CvxpyLayer(problem, [C], [X], solver=solver)
        return lambda data: built(data.to(place))[0].cpu()

    data = gaussian(generator, BATCH, n, n)
    solvers = [
        layer(None, data.device),
        layer(ts.sdp.CvxpylayersSolver(), device),
        layer(ts.sdp.CvxpylayersSolver(tol=1e-9), device),
    ]
    cells = compare(*solvers, (data + data.mT) / 2, generator, device)
    return [f"{BATCH} {name} of order {n}", *cells]
