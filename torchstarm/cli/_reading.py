"""The options that say what to read, and the tensor, holes and transform that they lead to."""

import math
import re
from argparse import Namespace

import torch
from torch import Tensor

import torchstarm as ts
from torchstarm._files import as_path
from torchstarm._inputs import as_floating
from torchstarm._streaming.mapped import computed_in
from torchstarm._warnings import warn
from torchstarm.io._load import load_mask
from torchstarm.io._no_data import is_typed_code
from torchstarm.transforms._transform import Transform, TransformLike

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


def tensor(arguments: Namespace) -> Tensor:
    target = device(arguments)
    return on_device(_load(arguments), target)


def tensor_with_holes(arguments: Namespace) -> Tensor:
    """The input, with NaN wherever a value is missing."""
    target = device(arguments)
    Y, has_code = as_floating(_load(arguments), "the input"), False
    if (missing := code(arguments)) is not None:
        coded = is_typed_code(Y, missing)
        Y, has_code = Y.masked_fill(coded, math.nan), bool(coded.any())
    if (observed := mask(arguments, Y.shape)) is not None:
        Y = Y.masked_fill(~observed, math.nan)
    check_holes(arguments, has_code, observed_share(Y))
    if Y.isinf().any():
        raise ValueError(f"{arguments.input} has infinite values; mark them with --missing inf")
    return on_device(Y, target)


def code(arguments: Namespace) -> float | None:
    return None if arguments.missing is None or math.isnan(arguments.missing) else arguments.missing


def mask(arguments: Namespace, shape: torch.Size) -> Tensor | None:
    if arguments.mask is not None:
        return load_mask(arguments.mask, arguments.mask_key, shape, arguments.order)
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


def transform(arguments: Namespace, Y: Tensor) -> TransformLike:
    return stated_transform(arguments, Y.device) or ts.transforms.from_data(Y)


def stated_transform(arguments: Namespace, target: torch.device) -> str | Transform | None:
    """None if the transform is to be fitted to the data."""
    name = arguments.transform or "dct"
    if name.lower() in _TRANSFORMS:
        return name.lower()
    if name.lower() == "data":
        return None
    if not as_path(name).exists():
        raise ValueError(f"--transform must be {', '.join(_TRANSFORMS)}, data or a file: {name!r}")
    return ts.transforms.from_matrix(on_device(ts.io.load(name).squeeze(-1), target))


def _load(arguments: Namespace) -> Tensor:
    shape = None
    if arguments.shape is not None:
        sizes = re.split(r"[\s,x×]+", " ".join(arguments.shape).strip("()[] "))
        if len(sizes) not in (2, 3) or not all(size.isdecimal() for size in sizes):
            raise ValueError(f"--shape takes HEIGHT WIDTH [FRAMES], got {' '.join(sizes)}")
        shape = [int(size) for size in sizes]
    return ts.io.load(
        arguments.input, arguments.key, shape=shape, order=arguments.order, colour=arguments.colour
    )
