"""`complete` on masks of tubes, beside the paper's cvxpy loop."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft
import torch

import torchstarm as ts
from benchmarks import limit
from benchmarks.harness import print_table, ratio, timed
from experiments.baselines.paper import paper_slice

HEADER = ("Work", "Seconds", "Objective", "Gap", *limit.HEADER)
SHARES = (0.25, 0.1, 0.6)
# The loop is timed on this many evenly spaced slices, and scaled up to all of them.
SAMPLED = {0.25: 8, 0.1: 4, 0.6: 4}


def run(device: torch.device) -> None:
    cube = ts.datasets.indian_pines().double().numpy()
    cases = [("Indian Pines", cube, share) for share in SHARES]
    cases.append(("Tall, from Indian Pines", cube[:20].reshape(-1, 10, 200)[:280, :, ::4], 0.6))
    print_table(
        "Masks of tubes, beside the paper's loop",
        [*HEADER, "Loop's seconds, scaled up", "Its objective", "Estimated ratio"],
        (row(*case, device) for case in cases),
    )


def row(name: str, data: np.ndarray, share: float, device: torch.device) -> list[object]:
    Y, n3 = data / np.linalg.norm(data), data.shape[-1]
    mask = np.random.default_rng(0).random(Y.shape[:2]) < share
    complete = partial(ts.complete, torch.from_numpy(Y).to(device), mask, "dct", progress=False)
    ours, result = timed(complete, device, repeats=3)
    count = SAMPLED[share]
    sample = (2 * np.arange(count) + 1) * n3 // (2 * count)
    runs = [timed(partial(paper_slice, part, mask)) for part in dct_slices(Y)[sample]]
    theirs = sum(seconds for seconds, _ in runs) * n3 / count
    sampled = nuclear_norm(dct_slices(result.X.cpu().numpy())[sample])
    excess = nuclear_norm(np.stack([X for _, X in runs])) / sampled - 1
    found = f"{excess:+.2%} on {count} slices"
    return [*our_cells(name, share, ours, result, complete), theirs, found, ratio(theirs, ours)]


def our_cells(
    name: str,
    share: float,
    seconds: float,
    result: ts.CompletionResult,
    complete: Callable[[], object],
) -> list[object]:
    """The cells under `HEADER`."""
    title = f"{name} {'×'.join(map(str, result.X.shape))}, {share:.0%}"
    certificate = f"{float(result.objective):.6g}", f"{float(result.gap):.1e}"
    return [title, seconds, *certificate, *limit.cells(complete, seconds, result.X.device)]


def dct_slices(A: np.ndarray) -> np.ndarray:
    return np.moveaxis(scipy.fft.dct(A, norm="ortho"), -1, 0)


def nuclear_norm(slices: np.ndarray) -> float:
    return float(np.linalg.svd(slices, compute_uv=False).sum())
