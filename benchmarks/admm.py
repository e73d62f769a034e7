"""`complete` on masks of entries, beside the customary ADMM stopped at the same objective."""

import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch

import torchstarm as ts
from benchmarks.completion import HEADER, SHARES, dct_slices, nuclear_norm, our_cells
from benchmarks.harness import best_in_turn, escalator, print_table, ratio, timed

ROUNDS = 2
_FIRST_PENALTY, _GROWTH, _LEAST_CHANGE, _MOST_STEPS = 1e-4, 1.1, 1e-8, 500


class Stop(NamedTuple):
    steps: int
    objective: float


def run(device: torch.device) -> None:
    video = escalator()
    cases = [("Escalator", video[33:97, 48:112, :128], share) for share in SHARES]
    cases.append(("Tall, from the escalator", video[:, :, :32].reshape(-1, 16, 32)[:1000], 0.25))
    print_table(
        "Masks of entries, beside the customary ADMM stopped at our objective",
        [*HEADER, "Its seconds", "Its objective", "Its steps", "Ratio"],
        (row(*case, device) for case in cases),
    )


def row(name: str, Y: np.ndarray, share: float, device: torch.device) -> list[object]:
    Y, mask = np.ascontiguousarray(Y), np.random.default_rng(0).random(Y.shape) < share
    complete = partial(ts.complete, torch.from_numpy(Y).to(device), mask, "dct", progress=False)
    result = complete()
    target = float(result.objective)
    trials = [partial(timed, complete, device), partial(time_to_reach, target, Y, mask)]
    (ours, _), (theirs, stop) = best_in_turn(trials, ROUNDS)
    found = f"{stop.objective:.6g}" + ("" if stop.objective <= target else ", not reached")
    cells = our_cells(name, share, ours, result, complete)
    return [*cells, theirs, found, stop.steps, ratio(theirs, ours)]


def time_to_reach(target: float, Y: np.ndarray, mask: np.ndarray) -> tuple[float, Stop]:
    """The time up to the first answer as good as `target`. Judging the answers is not timed."""
    seconds, start = 0.0, time.perf_counter()
    for steps, X in enumerate(customary_admm(Y, mask), 1):
        seconds += time.perf_counter() - start
        stop = Stop(steps, nuclear_norm(dct_slices(np.where(mask, Y, X))))
        if stop.objective <= target:
            break
        start = time.perf_counter()
    return seconds, stop


def customary_admm(Y: np.ndarray, mask: np.ndarray) -> Iterator[np.ndarray]:
    """The iterates of ADMM with a full SVD per slice and a growing penalty, until they settle."""
    Y = Y * mask
    X, holes, multiplier, penalty = Y, np.zeros_like(Y), np.zeros_like(Y), _FIRST_PENALTY
    for _ in range(_MOST_STEPS):
        U, values, Vh = np.linalg.svd(dct_slices(Y - holes + multiplier / penalty), False)
        shrunk = (U * np.maximum(values - 1 / penalty, 0)[:, None]) @ Vh
        before = X, holes
        X = scipy.fft.idct(np.moveaxis(shrunk, 0, -1), norm="ortho")
        yield X
        holes = (Y - X + multiplier / penalty) * ~mask
        residual = Y - X - holes
        changes = X - before[0], holes - before[1], residual
        if max(np.abs(change).max() for change in changes) < _LEAST_CHANGE:
            return
        multiplier, penalty = multiplier + penalty * residual, _GROWTH * penalty
