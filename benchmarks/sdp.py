"""Random M-SDPs, beside SCS and moreau."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import torch
from torch import Tensor

import torchstarm as ts
from benchmarks import limit
from benchmarks.conic import conic, with_moreau, with_scs
from benchmarks.harness import print_table, ratio, timed

Problem = tuple[Tensor, Tensor, Tensor]


def run(device: torch.device) -> None:
    if not find_spec("moreau"):
        print("\nmoreau is skipped: it is not installed.")
    header = [
        "Work",
        "Seconds",
        "Value",
        *limit.HEADER,
        "Peer",
        "Its seconds",
        "Its value",
        "Ratio",
    ]
    print_table("Random M-SDPs under the DCT", header, _random_rows(device))


def dense_problems(count: int, n: int, n3: int, m: int) -> Problem:
    """Symmetric Gaussian C and A, a trace constraint, and b from a positive definite point."""
    generator = torch.Generator().manual_seed(0)
    data = torch.randn(count, m + 2, n, n, n3, generator=generator, dtype=torch.float64)
    data = (data + data.transpose(-3, -2)) / 2
    identity = ts.eye(n, n3, "dct", dtype=torch.float64)
    X = ts.product(data[:, 0], data[:, 0], "dct") / n + identity
    A = torch.cat([data[:, 3:], identity.expand(count, 1, n, n, n3)], 1)
    return data[:, 1].clone(), A, ts.inner(A, X[:, None])


def fixed_diagonal(n: int, n3: int) -> Problem:
    """A tensor max-cut relaxation."""
    return dense_problems(1, n, n3, 1)[0], *diagonal_tubes(n, n3)


def diagonal_tubes(n: int, n3: int) -> tuple[Tensor, Tensor]:
    """A and b which say that the diagonal tubes are those of the identity."""
    i, k = torch.cartesian_prod(torch.arange(n), torch.arange(n3)).T
    places = torch.stack([0 * i, torch.arange(n * n3), i, i, k])
    ones, shape = torch.ones(n * n3, dtype=torch.float64), (1, n * n3, n, n, n3)
    A = torch.sparse_coo_tensor(places, ones, shape, check_invariants=True).coalesce()
    return A, ts.eye(1, n3, "dct", dtype=torch.float64)[:, 0, k]


def as_blocks(problem: Problem) -> Iterator[ts.sdp.BlockProblem]:
    """Each item in the transform domain, which is what the peers are given."""
    n, n3 = problem[0].shape[-2:]
    transform = ts.transforms.dct(n3)
    for C, A, b in zip(*problem, strict=True):
        parts = [
            transform(A.index_select(0, rows).to_dense()).to_sparse()
            for rows in torch.arange(len(b)).split(100)
        ]
        slices = torch.cat(parts).coalesce()
        blocks = [slices.select(-1, k) for k in range(n3)]
        yield ts.sdp.BlockProblem([n] * n3, transform(C).unbind(-1), blocks, b)


def _random_rows(device: torch.device) -> Iterator[tuple[object, ...]]:
    large = dense_problems(1, 32, 32, 100)
    for name, problem, method, tol in [
        ("n = n3 = 32, m = 100", large, "auto", 1e-6),
        ("64 problems, n = n3 = 8, m = 20", dense_problems(64, 8, 8, 20), "auto", 1e-6),
        ("n = n3 = 32, m = 100", large, "admm", 1e-4),
        ("n = 100, n3 = 16, diagonal tubes fixed", fixed_diagonal(100, 16), "admm", 1e-4),
    ]:
        data = [tensor.to(device) for tensor in problem]
        solve = partial(ts.sdp.solve, *data, "dct", method=method, tol=tol, progress=False)
        ours, result = timed(solve, device, repeats=5)
        row = f"{name}, `{method}`, {tol:g}", ours, f"{float(result.value.sum()):.7g}"
        row += tuple(limit.cells(solve, ours, device))
        blocks = list(as_blocks(problem))
        reports = [with_scs(conic(item), tol) for item in blocks]
        peers = {"SCS": (sum(r[0] for r in reports), sum(r[1]["pobj"] for r in reports))}
        if method == "auto" and find_spec("moreau"):
            peers["moreau"] = with_moreau([conic(item, upper=True) for item in blocks])
        for peer, (seconds, value) in peers.items():
            yield *row, peer, seconds, f"{value:.7g}", ratio(seconds, ours)
