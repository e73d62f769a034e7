"""A file that says which values of another are observed."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchstarm._files import PathLike
from torchstarm._inputs import as_array
from torchstarm.io._axes import fold, three_axes
from torchstarm.io._source import Source
from torchstarm.io._variable import Order, show


def load_mask(
    path: PathLike,
    key: str | None,
    shape: Sequence[int],
    order: Order | None,
    dims: Sequence[str] = (),
) -> Tensor:
    """True where the file is not zero, for data of `shape` whose axes may be named `dims`."""
    source = Source.open(path, key, mask=True)
    variable, shape = source.variable, tuple(shape)
    values = np.ma.filled(source.read(), 0)
    levels = np.unique(values[values != 0])
    if len(levels) > 1 or np.isnan(levels).any():
        raise ValueError(
            f"the mask {source.path} must hold 0 for missing and one other value for observed, but "
            f"has values from {levels[0]:g} to {levels[-1]:g}"
        )
    if dims:
        mask = _by_name(values != 0, variable.dims, shape, dims)
    else:
        values = three_axes(values)
        is_unfolded = values.shape[:2] != shape[:2] and values.size == math.prod(shape)
        if is_unfolded and variable.order:
            frames = (*shape[:2], math.prod(shape[2:]))
            values = fold(values, frames, order or variable.order, source.path)
        mask = _by_leading_axes(values != 0, shape)
    sizes = zip(mask.shape, shape, strict=False)
    if mask.ndim != len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        part = shape[1 : len(dims)][-2:] if dims else shape[:2]
        raise ValueError(
            f"the mask {source.path} is {show(values.shape)}, but must be {show(part)} or "
            f"{show(shape)} like the data"
        )
    return as_array(mask, "mask")


def _without_repeats(mask: np.ndarray) -> np.ndarray:
    """One slice for equal ones, as of a black and white picture that was saved in colour."""
    return mask[..., :1] if (mask == mask[..., :1]).all() else mask


def _by_leading_axes(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The slices of a mask may count the frames of a colour video, or the planes of a scan."""
    mask = _without_repeats(mask)
    for end in range(2, len(shape) + 1):
        if mask.shape[2] == math.prod(shape[2:end]):
            return mask.reshape(mask.shape[:2] + shape[2:end] + (1,) * (len(shape) - end))
    return mask


def _by_name(
    mask: np.ndarray, own: Sequence[str], shape: tuple[int, ...], dims: Sequence[str]
) -> np.ndarray:
    """A mask without these names has the last of the axes, which are those of a map."""
    if not own or {name for name, size in zip(own, mask.shape, strict=True) if size > 1} - {*dims}:
        if mask.ndim == 3 and mask.shape != shape:
            mask = _without_repeats(mask)
        mask = mask.squeeze()
        own = [name for name, size in zip(dims, shape, strict=False) if size > 1][-mask.ndim :]
        if len(own) != mask.ndim:
            return mask
    sizes = dict(zip(own, mask.shape, strict=True))
    places = [dims.index(name) if name in dims else -1 for name in own]
    padding = [1] * (len(shape) - len(dims))
    return mask.transpose(np.argsort(places)).reshape(
        [sizes.get(name, 1) for name in dims] + padding
    )
