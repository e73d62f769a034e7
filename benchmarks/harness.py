"""Timing, data and tables for the benchmarks."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.io
import torch

_Result = TypeVar("_Result")


class MissingDataError(Exception):
    """A benchmark needs a file that is not there."""


def timed(
    work: Callable[[], _Result], device: torch.device | None = None, repeats: int = 1
) -> tuple[float, _Result]:
    """The best wall time of `repeats` calls, with queued device work included, and a result."""
    best = float("inf")
    for _ in range(repeats):
        _synchronise(device)
        start = time.perf_counter()
        result = work()
        _synchronise(device)
        best = min(best, time.perf_counter() - start)
    return best, result


def best_in_turn(
    trials: Sequence[Callable[[], tuple[float, Any]]], rounds: int
) -> list[tuple[float, Any]]:
    """The quickest run of each trial. They take turns, so that a slow spell hits all alike."""
    runs = [[trial() for trial in trials] for _ in range(rounds)]
    return [min(column, key=lambda run: run[0]) for column in zip(*runs, strict=True)]


def timed_in_turn(
    works: Sequence[Callable[[], object]], device: torch.device | None, rounds: int
) -> list[float]:
    """As `best_in_turn`, for calls that do not time themselves. Their results are not kept."""

    def trial(work: Callable[[], object]) -> tuple[float, None]:
        return timed(work, device)[0], None

    return [seconds for seconds, _ in best_in_turn([partial(trial, w) for w in works], rounds)]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def ratio(baseline: float, ours: float) -> str:
    times = baseline / ours
    return f"{times:.0f}×" if times > 20 else f"{times:.1f}×" if times >= 1 else f"{times:.2g}×"


def data_path(name: str) -> Path:
    if "TORCHSTARM_DATA" not in os.environ:
        raise MissingDataError(f"set TORCHSTARM_DATA to the folder that holds {name}")
    path = Path(os.environ["TORCHSTARM_DATA"]) / name
    if not path.exists():
        raise MissingDataError(f"{path} is missing, and docs/benchmarks.md says where to get it")
    return path


def escalator() -> np.ndarray:
    """The escalator video, 130×160×200, in [0, 1]."""
    frames = scipy.io.loadmat(data_path("escalator_data.mat"))["X"]
    return frames.reshape(130, 160, 200, order="F") / 255


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 1000 else f"{rounded:g}"


def _synchronise(device: torch.device | None) -> None:
    if device is not None and device.type != "cpu":
        torch.accelerator.synchronize(device)
