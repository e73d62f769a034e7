"""Video, at the frame rate and with the sound of its original."""

import io
from pathlib import Path

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._formats import VIDEOS
from torchstarm.io._source import Source
from torchstarm.io._variable import require, show
from torchstarm.io._writers.encoding import Playing, encode
from torchstarm.io._writers.png import white_of
from torchstarm.io._writers.request import Request, Writer


def _write(request: Request, array: np.ndarray, path: Path) -> None:
    playing, frames = Playing.of(request.like), _frames(request, array)
    frames = abs(frames) if request.is_difference else frames
    white = white_of(frames) if playing.depth is None else 2**playing.depth - 1
    depth = playing.depth or (16 if white > 255 else 8)
    levels = np.rint(frames * np.float32((2**depth - 1) / white))
    if clipped := np.count_nonzero((levels < 0) | (levels >= 2**depth)):
        warn(
            f"{clipped} values outside 0 to {white} were clipped in {request.path}; .tif keeps them"
        )
    pixels = levels.clip(0, 2**depth - 1).astype(np.uint8 if depth == 8 else np.uint16)
    with path.open("wb") as file:
        encode(request, pixels, depth, playing, file, with_sound=request.like is not None)


def _frames(request: Request, array: np.ndarray) -> np.ndarray:
    """`(frames, height, width, channels)`. Three times the original's slices are its colours."""
    array = np.atleast_3d(array)
    if array.ndim == 3:
        is_colour = request.like and array.shape[2] == 3 * request.like.whole().variable.shape[2]
        array = array.reshape(*array.shape[:2], -1, 3 if is_colour else 1)
    return np.moveaxis(array, 2, 0)


def _obstacle(request: Request, array: np.ndarray) -> str | None:
    if array.ndim < 2 or not array.size or array.shape[3:] not in ((), (1,), (3,)):
        return f"a video is (height, width, frames), or that and 3 colours, got {array.shape}"
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        return "a video holds only real, finite values"
    playing = Playing.of(request.like)
    depth = playing.depth or 8
    trial = np.zeros(_frames(request, array)[:1].shape, np.uint8 if depth == 8 else np.uint16)
    try:  # codecs have their own limits on sizes and rates
        encode(request, trial, depth, playing, io.BytesIO(), with_sound=False)
    except require("av", request.path).FFmpegError:
        return f"its codec refuses frames of {show(trial.shape[1:3])} at {playing.rate} a second"
    except ValueError as error:
        return str(error)
    return None


def _keeps(like: Source) -> str:
    return f"frame rate ({float(Playing.of(like).rate):.5g} a second) and any sound"


VIDEO = Writer(VIDEOS, _write, "av", _obstacle, _keeps)
