"""PNG pictures."""

from pathlib import Path

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._variable import require
from torchstarm.io._writers.request import Request, Writer, wrong_axes

# Estimates overshoot the range of their picture a little, which must not change the bit depth.
_OVERSHOOT = 1.5


def white_of(array: np.ndarray) -> int:
    """The value that stands for white in a picture."""
    room = 1 if (array % 1 == 0).all() else _OVERSHOOT
    scales = (255, 65535) if array.dtype.kind in "iu" else (1, 255, 65535)
    return next((scale for scale in scales if float(array.max()) <= room * scale), 65535)


def _write(request: Request, array: np.ndarray, path: Path) -> None:
    white = white_of(array)
    dtype = np.uint16 if white > 255 else np.uint8
    levels = np.rint(np.atleast_3d(array).astype(np.float64) * (255 if white == 1 else 1))
    pixels = levels.clip(0, np.iinfo(dtype).max)
    if clipped := np.count_nonzero(pixels != levels):
        warn(f"{clipped} values outside 0 to {white} were clipped in the PNG; .tif keeps them")
    pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
    require("imageio.v3", path).imwrite(path, pixels.astype(dtype), extension=".png")


def _obstacle(request: Request, array: np.ndarray) -> str | None:
    shape = array.shape
    if reason := wrong_axes(array, 3):
        return reason
    if shape[2:] not in ((), (1,), (3,)):
        return f"a PNG holds 1 or 3 slices, got {shape[2]}"
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        return "a PNG holds only real, finite values"
    largest = 255 if shape[2:] == (3,) else 65535
    if white_of(array) > largest or array.max() > _OVERSHOOT * largest:
        return f"this PNG holds values up to {largest}, got {array.max():g}"
    return None


PNG = Writer((".png",), _write, "imageio.v3", _obstacle)
