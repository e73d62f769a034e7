"""Spread independent work over the CPU's cores.

torch walks a batch of factorisations serially, and small ones gain nothing from a threaded LAPACK.
Workers with one BLAS thread each do better. They limit themselves through the per-thread settings
of OpenMP and MKL, because `torch.set_num_threads` would also change the process-wide default.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

import torch
from torch import Tensor

from torchstarm.kernels import tracing

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A hand-over costs about as much as factorising this many matrix entries.
_ENTRIES_WORTH_A_HANDOVER = 8192
# Parts of a batch are no larger than this, so that their results stay in cache until copied.
_LARGEST_PART = 2**17

_worker = threading.local()


def worker_count(device: torch.device) -> int:
    """How many pieces of work can usefully run at once: torch's thread count, on the CPU."""
    if tracing.is_tracing() or tracing.is_transformed():  # other threads would not see either
        return 1
    if device.type != "cpu" or hasattr(_worker, "abandoned") or not _thread_limiters():
        return 1
    return torch.get_num_threads()


def parallel_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], device: torch.device
) -> list[_Result]:
    """`[function(item) for item in items]` without autograd, in parallel where that helps."""
    workers = worker_count(device)
    if workers == 1 or len(items) < 2:
        with torch.no_grad():
            return [function(item) for item in items]
    abandoned = threading.Event()
    inference = torch.is_inference_mode_enabled()

    def run(item: _Item) -> _Result:
        _worker.abandoned = abandoned
        with torch.inference_mode(inference), torch.no_grad():
            return function(item)

    futures = [_pool(workers, os.getpid()).submit(run, item) for item in items]
    try:
        return [future.result() for future in futures]
    except BaseException:
        abandoned.set()
        wait([future for future in futures if not future.cancel()])
        raise


def stop_if_abandoned() -> None:
    """Long loops call this, so that Ctrl-C or a failure elsewhere ends a worker promptly."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


def map_matrices(
    function: Callable[..., Sequence[Tensor]], matrices: Tensor, *others: Tensor
) -> tuple[Tensor, ...]:
    """Apply `function` to a batch `(..., p, q)` in parallel parts, without autograd.

    `others` have the same batch axes and are split alike. `function` returns a tuple of tensors,
    and must accept any batch shape.
    """
    batch = matrices.shape[:-2]
    parts = min(batch.numel(), matrices.numel() // _ENTRIES_WORTH_A_HANDOVER + 1)
    if parts < 2 or (workers := worker_count(matrices.device)) == 1:
        return tuple(function(matrices.detach(), *(other.detach() for other in others)))
    flat = [tensor.flatten(0, len(batch) - 1) for tensor in (matrices, *others)]
    rounds = -(-matrices.numel() // (workers * _LARGEST_PART))
    chunks = split_evenly(batch.numel(), min(parts, workers * rounds))
    results = parallel_cat(
        lambda chunk: function(*(T[chunk] for T in flat)), chunks, flat[0].device
    )
    return tuple(result.unflatten(0, batch) for result in results)


def split_evenly(length: int, count: int) -> list[slice]:
    return [slice(length * part // count, length * (part + 1) // count) for part in range(count)]


def parallel_cat(
    function: Callable[[slice], Sequence[Tensor]], chunks: list[slice], device: torch.device
) -> list[Tensor]:
    """Join each of `function`'s results over consecutive chunks of axis 0.

    They are written into the whole as they finish, so that no second copy builds up.
    """
    wholes: list[Tensor] = []
    lock = threading.Lock()

    def fill(chunk: slice) -> None:
        parts = function(chunk)
        with lock:
            if not wholes:
                wholes.extend(part.new_empty(chunks[-1].stop, *part.shape[1:]) for part in parts)
        for whole, part in zip(wholes, parts, strict=True):
            whole[chunk] = part

    parallel_map(fill, chunks, device)
    return wholes


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool per size and process: threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "torchstarm", initializer=_use_one_thread)


def _use_one_thread() -> None:
    torch.get_num_threads()  # torch sets up a thread on first use, which would undo the limits
    for limit in _thread_limiters():
        limit(1)


@functools.cache
def _thread_limiters() -> tuple[Callable[[int], object], ...]:
    """The per-thread setters of the libraries that torch is linked to; none if out of reach."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
        openmp = library.omp_set_num_threads
    except (OSError, AttributeError):
        return ()
    mkl = getattr(library, "MKL_Set_Num_Threads_Local", None)
    return (openmp,) if mkl is None else (openmp, mkl)
