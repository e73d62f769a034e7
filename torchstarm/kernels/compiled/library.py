"""Whether to use the compiled kernels, and calling them."""

import contextlib
import ctypes
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchstarm._warnings import warn
from torchstarm.kernels import tracing
from torchstarm.kernels.compiled import builder
from torchstarm.kernels.compiled.source import ENTRY_POINTS, LANES
from torchstarm.kernels.threads import stop_if_abandoned

_SWITCH = "TORCHSTARM_COMPILED"
# Seconds of work on the torch path that repay loading the code from the cache, and compiling it.
_WORTH_LOADING, _WORTH_COMPILING = 0.05, 0.5

# Held while code is loaded. A fork waits for it, so that no child finds LLVM in mid-call.
_loading = threading.RLock()


class Library:
    """The kernels for real entries, or for complex ones."""

    def __init__(self, entries: str) -> None:
        self._entries, self._work, self._fault = entries, 0.0, ""
        self._addresses: dict[str, int] = {}
        self.builder: builder.Builder | None = None

    def is_ready(self, seconds: float, waits: bool) -> bool:
        """Whether the kernels can run now. The torch path would take about these `seconds`."""
        self._work += seconds
        while not (self._addresses or self._fault) and (waits or self._work >= _WORTH_LOADING):
            with _loading:
                try:
                    self._try_to_load(waits)
                except Exception as error:  # whatever is wrong with Numba, torch can do the work
                    self._fault = f"{type(error).__name__}: {error}"
            if self._addresses or not waits:
                break
            stop_if_abandoned()
            time.sleep(0.05)
        if waits and self._fault:
            warn(f"the compiled kernels are not available, so torch does their work. {self._fault}")
        return bool(self._addresses)

    def run(self, name: str, *arguments: Tensor | int) -> int:
        """Call an entry point, without the GIL. Tensors are passed by `address`."""
        function = _function_at(self._addresses[name], len(arguments) + 4)
        words = [address(each) if isinstance(each, Tensor) else each for each in arguments]
        # Numba's convention starts with where to put the result, and an exception.
        result, unused = ctypes.c_int64(), ctypes.c_int64()
        outputs = ctypes.addressof(result), ctypes.addressof(unused)
        function(*outputs, 0, 0, *words)  # with no workspace, it only says how much it needs
        room = -result.value
        work = workspace(room)
        function(*outputs, address(work), room, *words)
        return result.value

    def _try_to_load(self, is_urgent: bool) -> None:
        if self._addresses or self._fault:
            return
        from torchstarm.kernels.compiled.source import machine

        if code := self.builder.result() if self.builder else builder.cached(self._entries):
            self._engine, self.builder = machine.load(code), None
            self._addresses = {
                name: self._engine.get_function_address(name) for name in ENTRY_POINTS
            }
        elif not self.builder and (
            is_urgent or (self._work >= _WORTH_COMPILING and builder.claim(self._entries))
        ):
            self.builder = builder.Builder(self._entries)


_LIBRARIES = {False: Library("real"), True: Library("complex")}


def library_for(like: Tensor, is_complex: bool, seconds: float) -> Library | None:
    """The kernels, if they are to do work on this tensor that would take torch about `seconds`."""
    if not like.is_cpu or not tracing.has_values(like) or tracing.is_transformed():
        return None
    setting = os.environ.get(_SWITCH) or "auto"
    if setting not in ("0", "1", "auto"):
        raise ValueError(f"{_SWITCH} must be 0, 1 or auto, got {setting!r}")
    # A mode or a subclass expects to see every operator.
    if setting == "0" or torch._C._len_torch_dispatch_stack() or type(like) is not Tensor:
        return None
    # The two routes round differently, so a change of route would show.
    if setting == "auto" and torch.are_deterministic_algorithms_enabled():
        return None
    library = _LIBRARIES[is_complex]
    return library if library.is_ready(seconds, waits=setting == "1") else None


@contextlib.contextmanager
def forced(is_on: bool) -> Iterator[None]:
    """Within this, the whole process always uses the kernels, or never does."""
    before, os.environ[_SWITCH] = os.environ.get(_SWITCH, ""), str(int(is_on))
    try:
        yield
    finally:
        os.environ[_SWITCH] = before


def workspace(vectors: int) -> Tensor:
    return torch.empty(vectors, LANES, dtype=torch.float64, device="cpu")


def plain(tensor: Tensor) -> Tensor:
    """The same numbers, laid out as the kernels read them."""
    return tensor.detach().resolve_conj().resolve_neg().contiguous()


def address(tensor: Tensor) -> int:
    is_wide = tensor.dtype in (torch.float64, torch.complex128, torch.int64)
    if not (is_wide and tensor.is_cpu and tensor.is_contiguous()):
        raise TypeError("the compiled kernels take contiguous 64-bit numbers on the CPU")
    return tensor.data_ptr()


@functools.cache
def _function_at(place: int, words: int) -> Callable[..., int]:
    return ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_int64] * words)(place)


def _after_fork() -> None:
    """A child cannot wait for its parent's builder, and finds the code in the cache instead."""
    for library in _LIBRARIES.values():
        library.builder = None
    _loading.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_after_fork
    )
