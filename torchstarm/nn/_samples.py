"""The user's samples as a training set and a validation set, and random draws from them."""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstarm._inputs import as_tensor, check_finite, tube_shape_of


def gather(samples: Any, name: str, limit: int, order: int = 3) -> Tensor:
    """`(count, n1, n2, n3)` from that, or from an iterable of batches, read up to `limit`.

    Each sample has `order` axes.
    """
    if isinstance(samples, Tensor | np.ndarray):
        if samples.ndim != 1 + order:
            axes = ", ".join(f"n{axis + 1}" for axis in range(order))
            raise ValueError(
                f"{name} must have shape (count, {axes}), got {tuple(samples.shape)}; "
                "cut a single tensor into patches"
            )
        samples = [samples]
    elif isinstance(samples, str) or not _is_iterable(samples):
        raise TypeError(
            f"{name} must be a tensor or an iterable of batches, got {type(samples).__name__}"
        )
    batches: list[Tensor] = []
    count = 0
    for item in samples:
        is_labelled = isinstance(item, tuple | list) and getattr(item[0], "ndim", 0) >= 3
        batch = as_tensor(item[0] if is_labelled else item, name).detach()
        tube_shape_of(batch, name, order - 2)
        check_finite(batch, name)
        if batches and batch.shape[-order:] != batches[0].shape[1:]:
            raise ValueError(
                f"{name} must all have one shape, got {tuple(batches[0].shape[1:])} "
                f"and {tuple(batch.shape[-order:])}"
            )
        batches.append(batch.reshape(batch.shape[:-order].numel(), *batch.shape[-order:]))
        count += len(batches[-1])
        if count >= limit:
            break
    if count == 0:
        raise ValueError(f"{name} must hold at least one sample, but is empty")
    return batches[0] if len(batches) == 1 else torch.cat(batches)


def split(
    samples: Tensor, validation: Any, limit: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Samples to train on and to validate on. `validation` is a fraction, or samples."""
    if not isinstance(validation, Real):
        held_out = gather(validation, "validation", limit, samples.ndim - 1).to(samples)
        theirs, ours = ("×".join(map(str, each.shape[3:])) for each in (held_out, samples))
        if theirs != ours:
            raise ValueError(
                f"validation has tubes of length {theirs}, but samples of length {ours}"
            )
        return samples, held_out
    if not 0 < float(validation) < 1:
        raise ValueError(f"validation must be samples or a fraction in (0, 1), got {validation}")
    if len(samples) < 2:
        raise ValueError("samples must hold at least 2 tensors, so that one can be held out; got 1")
    count = min(max(round(float(validation) * len(samples)), 1), len(samples) - 1, limit)
    order = _shuffled(samples, generator)
    return samples[order[count:]], samples[order[:count]]


def batches(samples: Tensor, size: int, generator: torch.Generator | None) -> Iterator[Tensor]:
    """Batches without end, in a new order on every pass."""
    size = min(size, len(samples))
    while True:
        for chosen in _shuffled(samples, generator).split(size)[: len(samples) // size]:
            yield samples[chosen]


def random_mask(
    samples: Tensor, observed: float, masks: str, generator: torch.Generator | None
) -> Tensor:
    """For each sample its own mask, with at least one value observed and one hidden.

    Every row and column comes first in line for a value: no M could recover one that had none.
    """
    tube = torch.Size(length if masks == "entries" else 1 for length in samples.shape[3:])
    shape = (*samples.shape[:3], tube.numel())
    size = shape[1] * shape[2] * shape[3]
    draws = torch.rand(shape, generator=generator, device=_device_of(generator))
    leads = (draws == draws.amin((2, 3), True)) | (draws == draws.amin((1, 3), True))
    places = torch.where(leads, draws - 1, draws).flatten(1).argsort(1).argsort(1)
    mask = places < min(max(round(observed * size), 1), size - 1)
    return mask.reshape(*shape[:3], *tube).to(samples.device)


def _shuffled(samples: Tensor, generator: torch.Generator | None) -> Tensor:
    order = torch.randperm(len(samples), generator=generator, device=_device_of(generator))
    return order.to(samples.device)


def _device_of(generator: torch.Generator | None) -> torch.device:
    return torch.device("cpu") if generator is None else generator.device


def _is_iterable(value: Any) -> bool:
    return isinstance(value, Iterable) or hasattr(value, "__getitem__")  # a Dataset has only this
