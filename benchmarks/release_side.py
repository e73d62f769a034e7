"""One side of `benchmarks.release`: a process that holds one version of the library and one job.

Nothing here imports torchstarm before `start` has said where it is.
"""

import importlib
import math
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.counting import counted
from benchmarks.harness import timed

_STATUS, _PEAK_RESET = Path("/proc/self/status"), Path("/proc/self/clear_refs")


class Job(NamedTuple):
    """`build(ts, *data)` returns the call to time, and a function that describes its result."""

    build: Callable[..., tuple[Callable[[], Any], Callable[[Any], str]]]
    data: list[np.ndarray]


class Side:
    def __init__(self, ts: ModuleType, job: Job, device: torch.device) -> None:
        self.device = device
        self.data = [torch.from_numpy(array).to(device) for array in job.data]
        self.work, self.describe = job.build(ts, *self.data)
        self.result = None

    def seconds(self) -> float:
        self.result = None
        seconds, self.result = timed(self.work, self.device)
        return seconds

    def seconds_and_peak(self) -> tuple[float, float]:
        """The peak is that of resident memory, beyond what was there, over the input's size."""
        if self.device.type != "cpu" or not _PEAK_RESET.exists():
            return self.seconds(), math.nan
        _PEAK_RESET.write_text("5")
        before, seconds = _resident("VmRSS"), self.seconds()
        return seconds, (_resident("VmHWM") - before) / self.data[0].nbytes

    def outcome(self) -> str:
        return self.describe(self.result)

    def counts(self) -> tuple[int, int, int]:
        """Operators, views and waits."""
        counts = counted(self.work)
        return counts.calls.total(), counts.views, counts.waits


_side: Side


def start(folder: Path, job: Job, device: torch.device) -> None:
    global _side
    sys.path.insert(0, str(folder))
    ts = importlib.import_module("torchstarm")
    if not Path(ts.__file__).is_relative_to(folder):
        raise RuntimeError(f"torchstarm came from {ts.__file__}, not from {folder}")
    scene = ts.datasets.generated_scene(32, 32, 8).to(device)
    ts.complete(scene, torch.rand(32, 32) < 0.5)  # loads the libraries and starts the threads
    _side = Side(ts, job, device)


def ask(method: Callable[[Side], Any]) -> Any:
    return method(_side)


def sdp(ts: ModuleType, C: Tensor, A: Tensor, b: Tensor) -> tuple[Callable, Callable]:
    solve = partial(ts.sdp.solve, C, A, b, "dct", tol=1e-6, progress=False)
    return solve, lambda result: _verdict(result, result.value)


def completion(ts: ModuleType, Y: Tensor, mask: Tensor) -> tuple[Callable, Callable]:
    solve = partial(ts.complete, Y, mask, "dct", tol=1e-3, progress=False)
    return solve, lambda result: _verdict(result, result.objective)


def imputation(ts: ModuleType, Y: Tensor, mask: Tensor) -> tuple[Callable, Callable]:
    fill = partial(ts.impute, Y * mask[..., None], mask, progress=False)
    return fill, lambda result: f"error {(result.X - Y).norm() / Y.norm():.5f}"


def sdp_layer(
    ts: ModuleType, C: Tensor, A: Tensor, b: Tensor, weights: Tensor
) -> tuple[Callable, Callable]:
    def step(tol: float = 1e-6) -> tuple[Tensor, Tensor]:
        X = ts.nn.SDP("dct", tol=tol)(C, A, b)
        return ts.inner(C, X).detach(), torch.autograd.grad(X, C, weights)[0]

    C.requires_grad_()
    return step, lambda found: _accuracy("value", *found, step(1e-8)[1])


def completion_layer(ts: ModuleType, Y: Tensor, mask: Tensor) -> tuple[Callable, Callable]:
    M = ts.nn.LearnableTransform("dct", n3=Y.shape[-1]).to(Y)

    def step(tol: float = 1e-3) -> tuple[Tensor, Tensor]:
        loss = (ts.nn.Completion(M, tol=tol)(Y, mask) - Y).square().sum()
        return loss.detach(), torch.autograd.grad(loss, list(M.parameters()))[0]

    return step, lambda found: _accuracy("loss", *found, step(1e-5)[1])


def _verdict(result: Any, value: Tensor) -> str:
    statuses = Counter(map(str, np.ravel(result.status)))
    ended = ", ".join(f"{count} {status}" for status, count in statuses.items())
    worst = f"gap {float(result.gap.max()):.1e}, {int(result.iterations.max())} iterations"
    return f"{ended}, {float(value.sum()):.8g}, {worst}"


def _accuracy(name: str, value: Tensor, gradient: Tensor, tighter: Tensor) -> str:
    error = (gradient - tighter).norm() / tighter.norm()
    return f"{name} {float(value.sum()):.8g}, gradient {gradient.norm():.5g} off by {error:.1e}"


def _resident(field: str) -> int:
    return 1024 * int(_STATUS.read_text().partition(f"{field}:")[2].split()[0])
