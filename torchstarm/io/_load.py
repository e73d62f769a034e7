"""From a file to a tensor."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchstarm._files import PathLike
from torchstarm._inputs import as_array, check_choice
from torchstarm.io._axes import all_axes, check_unambiguous, fold, frame_shape, three_axes
from torchstarm.io._source import Source
from torchstarm.io._variable import Order

_EXACT_IN_FLOAT32 = 2**24


def load(
    path: PathLike,
    key: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    order: Order | None = None,
    colour: bool = False,
    keep_axes: bool = False,
    gains: bool = False,
) -> Tensor:
    """Read a file, or a folder of frames, as a CPU tensor `(height, width, bands or frames)`.

    The formats are `.npy`, `.npz`, `.pt`, MATLAB, HDF5, NetCDF, ENVI, TIFF, images, video and
    NIfTI. Values keep their scale at any bit depth, and packed ones are unpacked. Integers become
    torch's default float, or float64 where that would round them; booleans stay. What the file
    itself marks as missing becomes NaN.

    Args:
        path: The file or folder. Its extension, in any case, gives the format.
        key: Which array, such as `"scan.cube"` for a field of a struct. Needed only if the file
            has several that could be meant.
        shape: `(height, width)` or `(height, width, frames)`, to fold a matrix that has one frame
            in each column or row, or to join the last axes of an array that has more than three.
        order: How those frames were unfolded: `"F"` by columns or `"C"` by rows. By default it
            is `"F"` for MATLAB files and `"C"` for others.
        colour: Keep the colour of a video or other sequence of frames, as the slices red, green
            and blue of each frame in turn. A single image always keeps its colour.
        keep_axes: Give the array all the axes that it has: `(x, y, z, time)` for a series of scans,
            and `(height, width, frames, 3)` for a colour video.
        gains: Apply the gains and offsets in an ENVI header or a GeoTIFF, which gives float64.

    Raises:
        ValueError: If the file is ambiguous, damaged or too large for memory.
        ImportError: If the format needs the extra `io`, and it is not installed.
    """
    if order is not None:
        check_choice(order, "order", ("C", "F"))
    if keep_axes and shape is not None:
        raise ValueError("keep_axes=True takes the shape from the file; leave out shape")
    source = Source.open(path, key, colour=colour)
    if keep_axes:
        return to_tensor(all_axes(values_of(source.whole(), gains)))
    if shape is None:
        check_unambiguous(source)
    array = values_of(source, gains)
    if shape is not None:
        array = fold(array, frame_shape(shape), order or source.variable.order or "C", source.path)
    return to_tensor(three_axes(array))


def values_of(source: Source, gains: bool) -> np.ndarray:
    array = source.read()
    if not gains or source.variable.gains is None:
        return array
    factors, offsets = source.gains(array.shape[-1])
    with np.errstate(over="ignore", invalid="ignore"):  # a huge code is scaled with the rest
        return array * factors + offsets


def float_for(integers: np.ndarray) -> np.dtype:
    """torch's default float, or float64 where that would round these integers."""
    if torch.get_default_dtype() == torch.float64:
        return np.dtype(np.float64)
    is_exact = integers.itemsize <= 2 or (
        max(-int(integers.min() or 0), int(integers.max() or 0)) <= _EXACT_IN_FLOAT32
    )
    return np.dtype(np.float32 if is_exact else np.float64)


def to_tensor(array: np.ndarray) -> Tensor:
    values, missing = np.ma.getdata(array), np.ma.getmask(array)
    if values.dtype.kind in "iu" or (values.dtype == bool and missing.any()):
        values = values.astype(float_for(array), order="C")
    tensor = as_array(values, "the file's array").contiguous()
    if missing.any():
        tensor = tensor.masked_fill(as_array(missing, "mask"), math.nan)
    return tensor
