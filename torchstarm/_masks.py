"""Data with holes: the one reading of `(Y, mask)`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstarm._inputs import (
    as_array,
    as_tensor,
    check_finite,
    float_that_holds,
    is_floating,
    tube_shape_of,
)


def as_observed(Y: Any, mask: Any) -> tuple[Tensor, Tensor]:
    """`Y` with zeros in its holes, and a bool mask that is true where a value is observed.

    Both have the full batch shape. The mask is `(..., n1, n2, 1)` if it consists of whole tubes,
    however it was given, and `(..., n1, n2, n3)` otherwise.
    """
    data, observed = with_holes(Y, mask)
    return data, checked(data, observed)


def with_holes(Y: Any, mask: Any, axes: int = 1) -> tuple[Tensor, Tensor]:
    """The part of `as_observed` that can be traced. It leaves a mask of tubes as it was given.

    A tube has `axes` axes. The mask has all of them in full, or all of length 1.
    """
    known = None
    if isinstance(Y, np.ma.MaskedArray):
        Y, known = Y.data, as_array(~np.ma.getmaskarray(Y), "Y")
    given = as_array(Y, "Y")
    if axes > 1:
        tube_shape_of(given, "Y", axes)
    data = as_tensor(given, "Y")
    if mask is None:
        observed = ~data.isnan() if known is None else known & ~data.isnan()
    else:
        observed = _as_mask(mask, data, axes)
        observed = observed if known is None else known & observed
    data = torch.where(observed, data, 0)
    if not is_floating(given):  # a huge code in the holes is no reason for double precision
        data = data.to(float_that_holds(data))
    is_of_tubes = all(length == 1 for length in observed.shape[-axes:])
    return data, observed.expand((*data.shape[:-axes], *[1] * axes) if is_of_tubes else data.shape)


def checked(data: Tensor, observed: Tensor) -> Tensor:
    """The rest of `as_observed`, which reads the values. Returns the mask."""
    check_finite(data, "Y, where it is observed,")
    is_of_tubes = observed.shape[-1] > 1 and torch.equal(observed.all(-1), observed.any(-1))
    return observed[..., :1] if is_of_tubes else observed


def _as_mask(mask: Any, data: Tensor, axes: int) -> Tensor:
    observed = as_array(mask, "mask", data.device)
    given = tuple(observed.shape)
    if observed.dtype != torch.bool:
        other = (observed != 0) & (observed != 1)
        if _has_values(other) and other.any():
            example = observed[tuple(other.nonzero()[0].tolist())].item()
            raise ValueError(f"mask must hold booleans, or only 0 and 1, but has {example}")
        observed = observed != 0
    observed = observed[(..., *[None] * axes)] if observed.ndim == 2 else torch.atleast_1d(observed)
    pairs = list(zip(observed.shape[::-1], data.shape[::-1], strict=False))
    fits = all(
        m == 1 or m == n or (n == 1 and axis > axes + 1) for axis, (m, n) in enumerate(pairs)
    )
    if not fits:
        grid = tuple(data.shape[-axes - 2 : -axes])
        raise ValueError(
            f"mask has shape {given}, but must be {grid} for whole tubes or "
            f"broadcast against Y's shape {tuple(data.shape)}"
        )
    return observed


def _has_values(tensor: Tensor) -> bool:
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    return not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
