"""Which floating-point type to compute in, whatever the user's global settings are."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from torchstarm.kernels import tracing

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_REAL_OF = {
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}


def real_of(dtype: torch.dtype) -> torch.dtype:
    return _REAL_OF.get(dtype, dtype)


def complex_of(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if real_of(dtype) == torch.float64 else torch.complex64


def epsilon(dtype: torch.dtype) -> float:
    return torch.finfo(real_of(dtype)).eps


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def widest(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Double precision of the kind of `dtype`, or single where the device has no double."""
    real = torch.float64 if has_float64(device) else torch.float32
    return complex_of(real) if dtype.is_complex else real


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    if real_of(dtype).itemsize >= 4:
        return dtype
    return torch.complex64 if dtype.is_complex else torch.float32


def reliable(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The cheapest type whose matrix products are as accurate as `dtype`, and at least single.

    With TF32 or bfloat16 products turned on, that is double: the switch is global, so turning it
    off for one call would change the results of the user's other threads.
    """
    if real_of(dtype) != torch.float64 and _rounds_products(device.type):
        return widest(dtype, device)
    return at_least_single(dtype)


def fastest(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Reliable single precision of the kind of `dtype`."""
    return reliable(torch.complex64 if dtype.is_complex else torch.float32, device)


@tracing.constant
def _rounds_products(kind: str) -> bool:
    backend = torch.backends.cuda if kind == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def without_autocast(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` in the precision of its inputs, even inside an autocast region."""

    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        for kind in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(kind):
                with torch.autocast(kind, enabled=False):
                    return guarded(*args, **kwargs)
        return function(*args, **kwargs)

    # torch.compile counts recompilations by code object, which all these would otherwise share.
    guarded.__code__ = guarded.__code__.replace(co_name=function.__name__)
    return functools.wraps(function)(guarded)
