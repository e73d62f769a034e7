"""The solver layers, forward plus backward, beside cvxpylayers called directly at its defaults.

Building the cvxpy problem is not timed. A gradient's error is that of its slopes along a few random
directions, relative to central differences of solves at a far tighter tolerance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import torchstarm as ts
from benchmarks import limit
from benchmarks.harness import print_table, ratio, timed

Solver = Callable[[Tensor], Tensor]

DIRECTIONS, STEP = 4, 1e-5


def run(device: torch.device) -> None:
    print_table(
        "Solver layers, forward plus backward",
        [
            "Work",
            "cvxpylayers (s)",
            "Ours (s)",
            "Speed-up",
            "Its gradient error",
            "Ours",
            *limit.HEADER,
        ],
        (row(device) for row in (sdp_row, completion_row)),
    )


def sdp_row(device: torch.device, batch: int = 32, n: int = 8, m: int = 20) -> list[object]:
    generator, M = torch.Generator().manual_seed(0), ts.transforms.dct(n)
    C, A = gaussian(generator, batch, n, n, n), gaussian(generator, batch, m, n, n, n)
    C, A = C + C.transpose(-3, -2), A + A.transpose(-3, -2)
    A[:, 0] = ts.eye(n, n, M)
    root = gaussian(generator, batch, 1, n, n, n)
    b = ts.inner(A, ts.product(root, ts.adjoint(root, M), M) / n + ts.eye(n, n, M))

    slices = [cp.Variable((n, n), symmetric=True) for _ in range(n)]
    x = cp.hstack([cp.vec(matrix, "C") for matrix in slices])
    cost, rows, bounds = cp.Parameter(x.size), cp.Parameter((m, x.size)), cp.Parameter(m)
    constraints = [rows @ x == bounds, *(matrix >> 0 for matrix in slices)]
    layer = CvxpyLayer(cp.Problem(cp.Maximize(cost @ x), constraints), [cost, rows, bounds], slices)

    def direct(C: Tensor) -> Tensor:
        flat = [M(tensor).movedim(-1, -3).flatten(-3) for tensor in (C, A)]
        return M.inverse(torch.stack(layer(*flat, b), -1))

    def native(**options: Any) -> Solver:
        ours, constraints = ts.nn.SDP("dct", **options), (A.to(device), b.to(device))
        return lambda C: ours(C.to(device), *constraints).cpu()

    work = f"{batch} M-SDPs, n = n3 = {n}, {m} constraints, default tol"
    return [
        work,
        *compare(direct, native(), native(method="admm", tol=1e-12), C, generator, device),
    ]


def completion_row(device: torch.device, n: int = 32, n3: int = 8) -> list[object]:
    generator, M = torch.Generator().manual_seed(0), ts.transforms.dct(n3)
    Y = ts.product(gaussian(generator, n, 3, n3), gaussian(generator, 3, n, n3), M)
    Y += 0.1 * gaussian(generator, n, n, n3)
    mask = torch.rand(n, n, generator=generator) < 0.4

    X, observed = cp.Variable((n, n)), cp.Parameter(int(mask.sum()))
    problem = cp.Problem(cp.Minimize(cp.normNuc(X)), [X[mask.numpy()] == observed])
    layer = CvxpyLayer(problem, [observed], [X])

    def direct(Y: Tensor) -> Tensor:
        return M.inverse(layer(M(Y)[mask].mT)[0].movedim(0, -1))

    def native(**options: Any) -> Solver:
        ours = ts.nn.Completion("dct", **options)
        return lambda Y: ours(Y.to(device), mask).cpu()

    work = f"Completion of {n}×{n}×{n3}, 40% of tubes, default tol"
    accurate = native(tol=1e-12, max_iter=100_000)
    return [work, *compare(direct, native(), accurate, Y, generator, device)]


def compare(
    baseline: Solver,
    ours: Solver,
    accurate: Solver,
    data: Tensor,
    generator: torch.Generator,
    device: torch.device,
) -> list[object]:
    """Both times, their ratio, both errors in the gradient of ⟨weights, X⟩, and our share."""
    weights = gaussian(generator, *data.shape)
    directions = gaussian(generator, DIRECTIONS, *data.shape)
    changes = [accurate(data + STEP * move) - accurate(data - STEP * move) for move in directions]
    slopes = (torch.stack(changes) * weights).flatten(1).sum(1) / (2 * STEP)
    leaf = data.clone().requires_grad_()

    def step(solver: Solver) -> Tensor:
        return torch.autograd.grad(solver(leaf), leaf, weights)[0]

    def measure(solver: Solver, repeats: int) -> tuple[float, str]:
        seconds, gradient = timed(partial(step, solver), repeats=repeats)
        error = (directions * gradient).flatten(1).sum(1) - slopes
        return seconds, f"{error.norm() / slopes.norm():.1e}"

    (slow, its_error), (fast, our_error) = measure(baseline, 3), measure(ours, 10)
    share = limit.cells(partial(step, ours), fast, device)
    return [slow, fast, ratio(slow, fast), its_error, our_error, *share]


def gaussian(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)
