"""Run one case on one device, and judge what comes out."""

import math
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstarm._iterative.status import ConvergenceWarning
from torchstarm.kernels.compiled import library

_ROUNDING = {torch.float32: 1e-4, torch.float64: 1e-10}
# Central differences with this step are good to the tolerance that a gradient is given.
_DIRECTIONS, _STEP, _DIFFERENCING = 6, 1e-6, 1e-6
_TIMING_SECONDS = 0.05


class Problem(NamedTuple):
    """`ours` maps the data, as tensors, to what `known` gives for them as arrays."""

    data: list[np.ndarray]
    ours: Callable[..., Tensor]
    known: Callable[..., np.ndarray]


class Case(NamedTuple):
    """A problem, and the relative error that its method may add to rounding."""

    problem: Callable[[], Problem]
    tolerance: float = 0.0
    backward: bool = True
    dtypes: tuple[torch.dtype, ...] = (torch.float32, torch.float64)
    is_cpu_only: bool = False
    runs_once: bool = False
    is_compiled: bool = False

    def limit(self, dtype: torch.dtype) -> float:
        return max(self.tolerance, _ROUNDING[dtype], _DIFFERENCING * self.backward)


class Outcome(NamedTuple):
    """The answer and the gradients, with their error; or the fault that left none."""

    found: tuple[np.ndarray, ...] = ()
    error: float = math.nan
    seconds: float = math.nan
    fault: str = ""
    device_survived: bool = True


def attempt(case: Case, device: torch.device, dtype: torch.dtype) -> Outcome:
    try:
        with warnings.catch_warnings(action="error", category=ConvergenceWarning):
            warnings.filterwarnings("error", "the compiled kernels")
            with library.forced(case.is_compiled):
                return _measure(case, device, dtype)
    except Exception as error:
        return Outcome(fault=_describe(error), device_survived=_responds(device))


def verdict(outcome: Outcome, on_cpu: Outcome | None, limit: float) -> dict[str, Any]:
    """The cells of a row. `on_cpu` is the CPU's outcome, if that passed and this is another."""
    from_cpu = None
    if outcome.fault:
        result, reason = "ERROR", outcome.fault
    else:
        if on_cpu is not None:
            from_cpu = max(map(_distance, outcome.found, on_cpu.found))
        distances = {"the known answer": outcome.error, "the CPU": from_cpu or 0}
        misses = [f"{far:.1e} from {what}" for what, far in distances.items() if far > limit]
        result, reason = "WRONG" if misses else "ok", " and ".join(misses)
    numbers = {
        "error": outcome.error,
        "from_cpu": from_cpu,
        "limit": limit,
        "ms": 1e3 * outcome.seconds,
    }
    finite = {
        name: x if x is not None and math.isfinite(x) else None for name, x in numbers.items()
    }
    return {"result": result, **finite, "reason": reason}


def _measure(case: Case, device: torch.device, dtype: torch.dtype) -> Outcome:
    problem, random = case.problem(), np.random.default_rng(1)
    expected = problem.known(*problem.data)
    weights = random.standard_normal(np.shape(expected))
    *inputs, cotangent = (
        torch.tensor(array, dtype=dtype).to(device) for array in (*problem.data, weights)
    )

    def work() -> list[Tensor]:
        if not case.backward:
            return [problem.ours(*inputs)]
        answer = problem.ours(*(tensor.requires_grad_() for tensor in inputs))
        return [answer, *torch.autograd.grad(answer, inputs, cotangent)]

    seconds, results = _timed(work, device)
    if strays := {str(T.device) for T in results if T.device != cotangent.device}:
        raise RuntimeError(f"a result is on {strays.pop()}")
    found = tuple(tensor.detach().cpu().double().numpy() for tensor in results)
    errors = [_distance(found[0], expected)]
    for index, gradient in enumerate(found[1:]):
        moves = random.standard_normal((_DIRECTIONS, *gradient.shape))
        slopes = [np.vdot(weights, _derivative(problem, index, move)) for move in moves]
        errors.append(_distance(np.tensordot(moves, gradient, gradient.ndim), np.array(slopes)))
    return Outcome(found, max(errors), seconds if case.runs_once else _best_time(work, device))


def _derivative(problem: Problem, index: int, move: np.ndarray) -> np.ndarray:
    """Of the known answer, as one of the data moves."""
    before, moved, after = problem.data[:index], problem.data[index], problem.data[index + 1 :]
    ahead, behind = (problem.known(*before, moved + h * move, *after) for h in (_STEP, -_STEP))
    return (ahead - behind) / (2 * _STEP)


def _distance(found: np.ndarray, expected: np.ndarray) -> float:
    """Relative, and infinite for a wrong shape or a NaN."""
    if found.shape != np.shape(expected) or not np.isfinite(found).all():
        return math.inf
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def _best_time(work: Callable[[], list[Tensor]], device: torch.device) -> float:
    times: list[float] = []
    while sum(times) < _TIMING_SECONDS:
        times.append(_timed(work, device)[0])
    return min(times)


def _timed(work: Callable[[], list[Tensor]], device: torch.device) -> tuple[float, list[Tensor]]:
    start, results = time.perf_counter(), work()
    _wait_for(device)
    return time.perf_counter() - start, results


def _wait_for(device: torch.device) -> None:
    if device.type == getattr(torch.accelerator.current_accelerator(), "type", None):
        torch.accelerator.synchronize(device)


def _describe(error: Exception) -> str:
    """One line, with no more of a path than tells which file it is."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    file, message = "/".join(Path(frame.filename).parts[-2:]), str(error).partition("\n")[0]
    return f"{type(error).__name__} at {file}:{frame.lineno}: {message[:300]}"


def _responds(device: torch.device) -> bool:
    """After some errors CUDA fails every later call of the process."""
    try:
        torch.ones(1, device=device).add_(1)
        _wait_for(device)
    except Exception:
        return False
    return True
