"""How the axes of a stored array are meant."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchstarm._inputs import check_count
from torchstarm.io._source import Source
from torchstarm.io._variable import Order, long_axes, show

# A matrix this much longer than wide, with at least this many pixels a frame, is hardly a picture.
_UNFOLDED_ASPECT, _UNFOLDED_PIXELS = 8, 64


def check_unambiguous(source: Source) -> None:
    """Refuse an array that needs `shape`, and suggest what it could be."""
    path, variable, variables = source.path, source.variable, source.variables
    sizes = long_axes(variable.shape)
    start = f"{path} holds an array of {show(variable.shape)}"
    if len(sizes) > 3 and (variable.order is not None or variable.dims):
        raise ValueError(f"{start}, but a tensor has 3 axes; {_how_to_join(sizes)}")
    if len(variable.shape) != 2 or len(sizes) != 2 or variable.order is None:
        return
    frames, pixels = sorted(sizes)
    # Such files often keep the height and width of a frame as two more variables.
    scalars = [source.read(v).item() for v in variables.values() if math.prod(v.shape) == 1]
    sides = [int(side.real) for side in scalars if side.real > 1 and side.real % 1 == 0]
    found = [pair for pair in itertools.permutations(sides, 2) if math.prod(pair) == pixels]
    if found or pixels >= max(_UNFOLDED_ASPECT * frames, _UNFOLDED_PIXELS):
        options = [f"--shape {h} {w} {frames}" for h, w in dict.fromkeys(found)]
        options = options or [f"--shape HEIGHT WIDTH {frames}"]
        raise ValueError(
            f"{start}, which looks like unfolded frames; fold it with {' or '.join(options)}, or "
            f"keep it as one slice with --shape {sizes[0]} {sizes[1]} 1 (shape= in Python)"
        )


def _how_to_join(sizes: Sequence[int]) -> str:
    joined = f"{sizes[0]} {sizes[1]} {math.prod(sizes[2:])}"
    return (
        f"join the last ones with --shape {joined} (shape= in Python), or keep them all with "
        "--batch-dims 0 or a transform for each, such as dct,dct (keep_axes=True in Python)"
    )


def frame_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or len(shape) not in (2, 3):
        raise ValueError(f"shape must be (height, width) or (height, width, frames), got {shape}")
    return tuple(check_count(size, "each size in shape") for size in shape)


def fold(array: np.ndarray, shape: tuple[int, ...], order: Order, path: Path) -> np.ndarray:
    pixels, sizes = shape[0] * shape[1], long_axes(array.shape)
    wanted = (*shape[:2], shape[2] if len(shape) == 3 else array.size // pixels)
    if math.prod(wanted) == array.size:
        frame = long_axes(shape[:2])
        if sizes[: len(frame)] == frame or sizes[0] == pixels or len(sizes) == 1:
            return array.reshape(wanted, order=order)
        if len(sizes) == 2 and sizes[1] == pixels:
            return array.squeeze().T.reshape(wanted, order=order)
    raise ValueError(
        f"{path} holds an array of {show(array.shape)}, which is not frames of {show(shape[:2])}"
        + (f", {shape[2]} of them" if len(shape) == 3 else "")
    )


def kept_axes(shape: Sequence[int]) -> list[int]:
    """Those that are left once axes of length 1 are dropped, the first first, down to three."""
    surplus = [axis for axis, size in enumerate(shape) if size == 1][: max(len(shape) - 3, 0)]
    return [axis for axis in range(len(shape)) if axis not in surplus]


def all_axes(array: np.ndarray) -> np.ndarray:
    """At least three axes, and no more than that of length 1."""
    sizes = [array.shape[axis] for axis in kept_axes(array.shape)]
    return array.reshape(sizes + [1] * (3 - len(sizes)))


def three_axes(array: np.ndarray) -> np.ndarray:
    return array.reshape(*all_axes(array).shape[:2], -1)
