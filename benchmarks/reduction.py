"""Automatic reduction at 1e-6: symmetric graphs beside CSDP, and the cost without symmetry."""

import gzip
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
import scipy.optimize
import torch

import torchstarm as ts
from benchmarks.harness import best_in_turn, data_path, print_table, ratio, timed
from benchmarks.programs import with_csdp
from benchmarks.sdp import dense_problems
from benchmarks.sdplib import with_torchstarm

TOLERANCE = 1e-6
# Without symmetry, the two settings take turns for this many seconds, and at least so many rounds.
_SECONDS, _ROUNDS = 6.0, 6
_ASYMMETRIC = ("control1", "control2", "gpp100", "mcp250-1", "theta1", "theta2", "truss2", "truss5")


def run(device: torch.device) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "hamming_9_8.dat-s")
        path.write_bytes(gzip.decompress(data_path("race/hamming_9_8.dat-s.gz").read_bytes()))
        trials = [partial(with_torchstarm, path, device, TOLERANCE)]
        if shutil.which("csdp"):
            trials.append(partial(with_csdp, path, TOLERANCE, torch.get_num_threads()))
        else:
            print("\nThe ratios are missing: `csdp` is not installed.")
        (ours, answer), *peers = best_in_turn(trials, 3)
    peer = peers[0][0] if peers else math.nan
    row = ["hamming_9_8", answer.status, f"{answer.value:.7g}", ours, peer, ratio(peer, ours)]
    header = ["Problem", "Status", "Value", "Seconds", "CSDP", "Ratio"]
    print_table("From the file to the answer", header, [row])
    header = ["Graph", "Vertices", "Edges", "Status", "Error", "Seconds", "Share of CSDP's above"]
    print_table("Lovász's ϑ of shuffled graphs", header, _theta_rows(peer, device))
    header = ["Problem", "Seconds with reduce=False", "Our time over that"]
    print_table("Problems with no symmetry", header, _overhead_rows(device))


def _graphs() -> Iterator[tuple[str, np.ndarray, float]]:
    """With ϑ from a closed form, or from Delsarte's linear program."""
    words = np.array(list(product(range(10), repeat=3)))
    yield "Hamming H(3, 10)", (words[:, None] != words).sum(2) == 1, 100
    yield "Johnson J(12, 6)", _overlaps(12, 6) == 5, math.comb(12, 6) / 7
    yield "Kneser K(14, 4)", _overlaps(14, 4) == 0, math.comb(13, 3)
    for n, count in ((400, 70), (1000, 100)):
        steps = np.random.default_rng(n).choice(np.arange(1, n // 2), count, replace=False)
        apart = np.subtract.outer(range(n), range(n)) % n
        waves, first = np.cos(2 * np.pi * np.outer([0, *steps], range(n)) / n), np.eye(n)[0]
        value = -n * scipy.optimize.linprog(-first, A_eq=waves, b_eq=first[: count + 1]).fun
        yield (
            f"Circulant, {count} random steps",
            np.isin(np.minimum(apart, n - apart), steps),
            value,
        )


def _overlaps(points: int, size: int) -> np.ndarray:
    """How many points each two subsets of this size share."""
    sets = np.array([np.isin(range(points), s) for s in combinations(range(points), size)], int)
    return sets @ sets.T


def _regular_cut(n: int) -> ts.sdp.BlockProblem:
    """Max-cut of two random cycles with no common edge: only far off do its vertices differ."""
    rng, cycle = np.random.default_rng(n), np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)
    graph = 2 * cycle
    while graph.max() > 1:
        order = rng.permutation(n)
        graph = cycle + cycle[np.ix_(order, order)]
    ones = torch.ones(n, dtype=torch.float64)
    A = torch.sparse_coo_tensor([range(n)] * 3, ones, check_invariants=True)
    return ts.sdp.BlockProblem([n], [torch.tensor(np.eye(n) - graph / 4)], [A], ones)


def _theta(graph: np.ndarray) -> ts.sdp.BlockProblem:
    n, (i, j) = len(graph), np.nonzero(np.triu(graph))
    places = np.hstack([[[0] * n, range(n), range(n)], [1 + np.arange(len(i)), i, j]])
    A = torch.sparse_coo_tensor(
        places, np.ones(n + len(i)), (len(i) + 1, n, n), check_invariants=True
    )
    b = torch.zeros(len(A), dtype=torch.float64)
    b[0] = 1
    return ts.sdp.BlockProblem([n], [b.new_ones(n, n)], [A], b)


def _solver(problem: ts.sdp.BlockProblem, device: torch.device) -> Callable[..., ts.sdp.SDPResult]:
    C, A = ([block.to(device) for block in blocks] for blocks in (problem.C, problem.A))
    moved = replace(problem, C=C, A=A, b=problem.b.to(device))
    return partial(ts.sdp.solve_blocks, moved, tol=TOLERANCE, progress=False)


def _theta_rows(peer: float, device: torch.device) -> Iterator[list[object]]:
    for name, graph, value in _graphs():
        order = np.random.default_rng(0).permutation(len(graph))
        seconds, result = timed(_solver(_theta(graph[np.ix_(order, order)]), device), device, 2)
        error, share = f"{abs(float(result.value) / value - 1):.0e}", f"{seconds / peer:.2f}"
        yield [name, len(graph), int(graph.sum()) // 2, result.status, error, seconds, share]


def _overhead_rows(device: torch.device) -> Iterator[list[object]]:
    solvers = {
        name: _solver(ts.sdp.read_sdpa(data_path(f"sdplib/{name}.dat-s")), device)
        for name in _ASYMMETRIC
    }
    for n in (20, 300):
        solvers[f"Max-cut, 4-regular on {n} vertices"] = _solver(_regular_cut(n), device)
    for items in (1, 256):
        data = [tensor.to(device) for tensor in dense_problems(items, 8, 4, 10)]
        solve = partial(ts.sdp.solve, *data, "dct", tol=TOLERANCE, progress=False)
        solvers[f"{items} dense, n = 8, n3 = 4, m = 10"] = solve
    shares = []
    for name, solver in solvers.items():
        pairs: list[list[float]] = []
        while len(pairs) < _ROUNDS or np.sum(pairs) < _SECONDS:
            turn = 1 if len(pairs) % 2 else -1  # each goes first as often as the other
            times = [
                timed(partial(solver, reduce=how), device)[0] for how in ("auto", False)[::turn]
            ]
            pairs.append(times[::turn])
        shares.append(median(ours / plain for ours, plain in pairs))
        yield [name, min(plain for _, plain in pairs), f"{shares[-1]:.3f}"]
    yield ["Geometric mean", "", f"{geometric_mean(shares):.3f}"]
