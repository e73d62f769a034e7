"""The device, the holes and the transform that the options lead to."""

import math
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import torchstarm as ts
from torchstarm._files import as_path
from torchstarm._inputs import as_floating
from torchstarm._streaming.mapped import computed_in
from torchstarm._warnings import warn
from torchstarm.io._mask import load_mask
from torchstarm.io._variable import show
from torchstarm.transforms._transform import Transform

_TRANSFORMS = ("dct", "dft", "haar", "identity")


def device(arguments: Namespace) -> torch.device:
    try:
        chosen = torch.device(arguments.device)
        torch.zeros(1, device=chosen).cpu()
    except Exception as error:  # each backend that is absent fails in a way of its own
        cause = re.split(r"\n|\. ", str(error))[0]
        raise ValueError(f"--device {arguments.device} is not available: {cause}") from None
    return chosen


def on_device(tensor: Tensor, target: torch.device) -> Tensor:
    tensor = as_floating(tensor, "the input")
    return tensor.to(computed_in(tensor.dtype, target)).to(target)


def code(arguments: Namespace) -> float | None:
    return None if arguments.missing is None or math.isnan(arguments.missing) else arguments.missing


def mask(arguments: Namespace, shape: Sequence[int], dims: Sequence[str] = ()) -> Tensor | None:
    if arguments.mask is not None:
        return load_mask(arguments.mask, arguments.mask_key, shape, arguments.order, dims)
    if arguments.mask_key is not None:
        raise ValueError("--mask-key needs --mask FILE, which may be the input itself")
    return None


def observed_share(Y: Tensor) -> float:
    return 1 - int(Y.isnan().count_nonzero()) / Y.numel()


def check_holes(arguments: Namespace, has_code: bool, observed: float) -> None:
    if code(arguments) is not None and not has_code:
        warn(f"no value in {arguments.input} equals --missing {arguments.missing:g}")
    if observed == 0:
        raise ValueError(f"every value of {arguments.input} is missing")


def warn_if_whole(arguments: Namespace, observed: float) -> None:
    if observed == 1 and not arguments.noise:
        warn(f"nothing is missing in {arguments.input}; mark the holes with --mask or --missing")


def has_missing_values(arguments: Namespace) -> ValueError:
    return ValueError(f"{arguments.input} has missing values; run 'torchstarm complete' first")


def transform_names(arguments: Namespace) -> list[str]:
    text = arguments.transform or "dct"
    return [text] if as_path(text).exists() else [name.strip() for name in text.split(",")]


def transform(arguments: Namespace, Y: Tensor, batch_dims: int = 0) -> Any:
    """M for a tensor with so many axes of a batch. One name stands for every axis of the tubes."""
    names, axes = transform_names(arguments), range(batch_dims + 2, Y.ndim)
    names = names * len(axes) if len(names) == 1 else names
    if len(names) != len(axes):
        raise ValueError(
            f"--transform names {len(names)} transforms, but the tensor is "
            f"{show(Y.shape[batch_dims:])}, and takes {len(axes)}: one for each axis after two"
        )
    factors = tuple(
        stated_transform(name, Y.device) or ts.transforms.from_data(Y.movedim(axis, -1))
        for name, axis in zip(names, axes, strict=True)
    )
    return factors if len(factors) > 1 else factors[0]


def stated_transform(name: str, target: torch.device) -> str | Transform | None:
    """None if the transform is to be fitted to the data."""
    if name.lower() in _TRANSFORMS:
        return name.lower()
    if name.lower() == "data":
        return None
    if not as_path(name).is_file():
        raise ValueError(f"--transform must be {', '.join(_TRANSFORMS)}, data or a file: {name!r}")
    return ts.transforms.from_matrix(on_device(ts.io.load(name).squeeze(-1), target))
