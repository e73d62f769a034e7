"""`complete` beside the paper's cvxpy loop and the customary ADMM."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
import torch

import torchstarm as ts
from benchmarks.harness import escalator, print_table, ratio, timed
from experiments.baselines.paper import paper_slice

HEADER = ["Work", "Seconds", "Objective", "Gap", "Baseline seconds", "Its objective", "Ratio"]
SHARES = (0.25, 0.1, 0.6)
# The loop is timed on this many evenly spaced slices, and scaled up to all of them.
SAMPLED = {0.25: 8, 0.1: 4, 0.6: 4}


def run(device: torch.device) -> None:
    print_table("Masks of tubes, beside the paper's loop", HEADER, _tube_rows(device))
    print_table("Masks of entries, beside the customary ADMM", HEADER, _entry_rows(device))


def customary_admm(Y: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A full SVD per slice, a penalty from 1e-4 growing 1.1× a step, and a stop at 1e-8."""
    Y = Y * mask
    X, holes, multiplier, penalty = Y, np.zeros_like(Y), np.zeros_like(Y), 1e-4
    for _ in range(500):
        U, values, Vh = np.linalg.svd(_slices(Y - holes + multiplier / penalty), False)
        shrunk = (U * np.maximum(values - 1 / penalty, 0)[:, None]) @ Vh
        before = X, holes
        X = scipy.fft.idct(np.moveaxis(shrunk, 0, -1), norm="ortho")
        holes = (Y - X + multiplier / penalty) * ~mask
        residual = Y - X - holes
        if (
            max(np.abs(change).max() for change in (X - before[0], holes - before[1], residual))
            < 1e-8
        ):
            break
        multiplier, penalty = multiplier + penalty * residual, 1.1 * penalty
    return np.where(mask, Y, X)


def _tube_rows(device: torch.device) -> Iterator[tuple[object, ...]]:
    cube = ts.datasets.indian_pines().double().numpy()
    cases = [("Indian Pines", cube, share) for share in SHARES]
    tall = cube[:20].reshape(-1, 10, 200)[:280, :, ::4]
    for name, data, share in [*cases, ("Tall, from Indian Pines", tall, 0.6)]:
        Y, n3 = data / np.linalg.norm(data), data.shape[-1]
        mask = np.random.default_rng(0).random(Y.shape[:2]) < share
        ours, result = _complete(Y, mask, device)
        count = SAMPLED[share]
        sample = (2 * np.arange(count) + 1) * n3 // (2 * count)
        runs = [timed(partial(paper_slice, part, mask)) for part in _slices(Y)[sample]]
        theirs = sum(seconds for seconds, _ in runs) * n3 / count
        sampled = _norm(_slices(result.X.cpu().numpy())[sample])
        excess = _norm(np.stack([X for _, X in runs])) / sampled - 1
        found = f"{excess:+.2%} on {count} slices"
        yield _title(name, Y, share), ours, *_bounds(result), theirs, found, ratio(theirs, ours)


def _entry_rows(device: torch.device) -> Iterator[tuple[object, ...]]:
    video = escalator()
    cases = [("Escalator", video[33:97, 48:112, :128], share) for share in SHARES]
    tall = video[:, :, :32].reshape(-1, 16, 32)[:1000]
    for name, Y, share in [*cases, ("Tall, from the escalator", tall, 0.25)]:
        Y, mask = np.ascontiguousarray(Y), np.random.default_rng(0).random(Y.shape) < share
        ours, result = _complete(Y, mask, device)
        theirs, X = timed(partial(customary_admm, Y, mask))
        found = f"{_norm(_slices(X)):.6g}"
        yield _title(name, Y, share), ours, *_bounds(result), theirs, found, ratio(theirs, ours)


def _complete(
    Y: np.ndarray, mask: np.ndarray, device: torch.device
) -> tuple[float, ts.CompletionResult]:
    data = torch.from_numpy(Y).to(device)
    return timed(lambda: ts.complete(data, mask, "dct", progress=False), device, repeats=3)


def _title(name: str, Y: np.ndarray, share: float) -> str:
    return f"{name} {'×'.join(map(str, Y.shape))}, {share:.0%}"


def _bounds(result: ts.CompletionResult) -> tuple[str, str]:
    return f"{float(result.objective):.6g}", f"{float(result.gap):.1e}"


def _slices(A: np.ndarray) -> np.ndarray:
    return np.moveaxis(scipy.fft.dct(A, norm="ortho"), -1, 0)


def _norm(slices: np.ndarray) -> float:
    return float(np.linalg.svd(slices, compute_uv=False).sum())
