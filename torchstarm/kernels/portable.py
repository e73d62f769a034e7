"""Operators that some device lacks or gets wrong, in forms that every device can run."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag
from torch.utils._pytree import tree_map_only


def kind(device: torch.device) -> str:
    """Whose limits hold on a device. Tests replace this, to take each route on the CPU."""
    return device.type


def on_host(routine: Callable[..., Any], *tensors: Tensor) -> Any:
    """`routine(*tensors)` on the CPU, with its tensors brought back."""
    results = routine(*(tensor.cpu() for tensor in tensors))
    return tree_map_only(Tensor, lambda result: result.to(tensors[0].device), results)


def off_mps(routine: Callable[..., Any], *tensors: Tensor) -> Any:
    """`routine(*tensors)`, on the host if the tensors are on MPS."""
    return on_host(routine, *tensors) if kind(tensors[0].device) == "mps" else routine(*tensors)


def qr(matrices: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """`torch.linalg.qr`, which MPS lacks in torch 2.9."""
    Q, R = off_mps(lambda part: tuple(torch.linalg.qr(part, mode)), matrices)
    return Q, R


def median(values: Tensor, axis: int = -1) -> Tensor:
    """The lower median. CUDA refuses `torch.median` along an axis if it must be deterministic."""
    return values.sort(axis).values.select(axis, (values.shape[axis] - 1) // 2)


def cumsum(values: Tensor) -> Tensor:
    """Along the last axis. CUDA refuses it in floating point if it must be deterministic."""
    if kind(values.device) == "cuda" and torch.are_deterministic_algorithms_enabled():
        return on_host(lambda part: part.cumsum(-1), values)
    return values.cumsum(-1)


def weighted_sums(rows: Tensor, chosen: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
    """A sparse matrix times dense `rows`, by `embedding_bag`, which MPS lacks in torch 2.9."""

    def sums(rows: Tensor, chosen: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
        return embedding_bag(chosen, rows, starts, mode="sum", per_sample_weights=weights)

    return off_mps(sums, rows, chosen, starts, weights)


def irfft(spectrum: Tensor, n: int) -> Tensor:
    """`torch.fft.irfft`. cuFFT does not always ignore imaginary parts at zero and at Nyquist."""
    if kind(spectrum.device) != "cpu":
        turns = torch.arange(0, 2 * spectrum.shape[-1], 2, device=spectrum.device)
        spectrum = torch.complex(spectrum.real, spectrum.imag.where(turns % n != 0, 0))
    return torch.fft.irfft(spectrum, n)


def real_dot(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩ over all entries, without the `vdot` that MPS lacks in torch 2.9."""
    first, second = (
        torch.view_as_real(each.resolve_conj()) if each.is_complex() else each
        for each in (first, second)
    )
    return torch.dot(first.flatten(), second.flatten())
