"""A call's share of the machine's limit, which is the rate of a large matrix product."""

from collections.abc import Callable
from functools import partial
from unittest import mock

import torch

from benchmarks.counting import counted
from benchmarks.harness import timed
from torchstarm.kernels import paths

HEADER = ("GFLOP", "Share of the limit")
# Operations a second, measured when a precision is first needed.
RATES: dict[torch.dtype, float] = {}

_ORDER_ON_CPU, _ORDER_ELSEWHERE = 2048, 8192


def cells(work: Callable[[], object], seconds: float, device: torch.device) -> list[object]:
    """The cells under `HEADER`, for a call that took these seconds."""
    # Polynomials do many times the arithmetic of the eigenvalues that they stand in for.
    with mock.patch.object(paths, "_products_win", return_value=False):
        flops = counted(work).flops
    least = sum(count / _rate(dtype, device) for dtype, count in flops.items())
    return [flops.total() / 1e9, f"{least / seconds:.1%}"]


def _rate(dtype: torch.dtype, device: torch.device) -> float:
    if dtype not in RATES:
        order = _ORDER_ON_CPU if device.type == "cpu" else _ORDER_ELSEWHERE
        A, B, C = torch.full((3, order, order), 0.5, dtype=dtype, device=device)
        RATES[dtype] = 2 * order**3 / timed(partial(torch.mm, A, B, out=C), device, repeats=5)[0]
    return RATES[dtype]
