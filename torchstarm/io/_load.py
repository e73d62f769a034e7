"""From the arrays in a file to one tensor: which array, and how its axes are meant."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchstarm._files import PathLike, as_path
from torchstarm._inputs import as_array, check_choice, check_count
from torchstarm._memory import check_declared_size
from torchstarm.io._formats import name_of, open_variables
from torchstarm.io._variable import Order, Variable, Variables, reading

_MOST_LISTED = 12
_EXACT_IN_FLOAT32 = 2**24
# A matrix this much longer than wide, with at least this many pixels a frame, is hardly a picture.
_UNFOLDED_ASPECT, _UNFOLDED_PIXELS = 8, 64


def load(
    path: PathLike,
    key: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    order: Order | None = None,
    colour: bool = False,
) -> Tensor:
    """Read a file, or a folder of frames, as a CPU tensor `(height, width, bands or frames)`.

    The formats are `.npy`, `.npz`, `.pt`, MATLAB, HDF5, ENVI, TIFF, images, video and NIfTI.
    Values keep their scale at any bit depth, and packed ones are unpacked. Integers become torch's
    default float, or float64 where that would round them; booleans stay. What the file itself marks
    as missing becomes NaN.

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

    Raises:
        ValueError: If the file is ambiguous, damaged or too large for memory.
        ImportError: If the format needs the extra `io`, and it is not installed.
    """
    if order is not None:
        check_choice(order, "order", ("C", "F"))
    path = as_path(path)
    variables = open_variables(path, key, colour=colour)
    variable = variables[_choose(path, variables, key, "--key (key= in Python)", boolean=False)]
    if shape is None:
        _check_unambiguous(path, variable, _without_aliases(variables))
    array = _read(path, variable)
    if shape is not None:
        array = _fold(array, _frame_shape(shape), order or variable.order or "C", path)
    return _to_tensor(_three_axes(array))


def load_mask(path: PathLike, key: str | None, shape: Sequence[int], order: Order | None) -> Tensor:
    """The mask in a file, for data of `shape`: true where the file is not zero."""
    path = as_path(path)
    variables = open_variables(path, key, colour=False)
    variable = variables[_choose(path, variables, key, "--mask-key", boolean=True)]
    values = _three_axes(np.ma.filled(_read(path, variable), 0))
    if values.shape[:2] != tuple(shape[:2]) and values.size == math.prod(shape) and variable.order:
        values = _fold(values, tuple(shape), order or variable.order, path)
    mask = values != 0
    levels = np.unique(values[mask])
    if len(levels) > 1 or np.isnan(levels).any():
        raise ValueError(
            f"the mask {path} must hold 0 for missing and one other value for observed, but has "
            f"values from {levels[0]:g} to {levels[-1]:g}"
        )
    if (mask == mask[..., :1]).all():
        mask = mask[..., :1]  # also a black and white picture that was saved in colour
    if any(size not in (1, wanted) for size, wanted in zip(mask.shape, shape, strict=True)):
        raise ValueError(
            f"the mask {path} is {_show(values.shape)}, but must be {_show(shape[:2])} or "
            f"{_show(shape)} like the data"
        )
    return as_array(mask, "mask")


def float_for(integers: np.ndarray) -> np.dtype:
    """torch's default float, or float64 where that would round these integers."""
    if torch.get_default_dtype() == torch.float64:
        return np.dtype(np.float64)
    is_exact = integers.itemsize <= 2 or (
        max(-int(integers.min() or 0), int(integers.max() or 0)) <= _EXACT_IN_FLOAT32
    )
    return np.dtype(np.float32 if is_exact else np.float64)


def _choose(path: Path, variables: Variables, key: str | None, flag: str, boolean: bool) -> str:
    """`key`, or the one array that is most like a tensor, or with `boolean` most like a mask."""

    def listing(names: Sequence[str]) -> str:
        shown = [f"{name} ({_show(variables[name].shape)})" for name in names[:_MOST_LISTED]]
        more = len(names) - len(shown)
        return ", ".join(shown) + (f" and {more} more" if more else "")

    def fitness(variable: Variable) -> tuple[int, ...]:
        axes, is_boolean = min(len(_long_axes(variable.shape)), 3), variable.dtype == bool
        return (is_boolean and axes > 1, axes > 1) if boolean else (axes, not is_boolean)

    if not variables:
        raise ValueError(f"{path} holds no array of numbers")
    if key is not None:
        name = name_of(key)
        if name in variables:
            return name
        if list(variables) == [""]:
            raise ValueError(f"{path} holds one array with no name; leave out {flag}")
        # The name of a struct narrows the choice to its fields.
        inside = {other: one for other, one in variables.items() if other.startswith(f"{name}.")}
        if not inside:
            raise ValueError(f"{path} has no array {key!r}; it has {listing(list(variables))}")
        variables = inside
    variables = _without_aliases(variables)
    best = max(map(fitness, variables.values()))
    names = [name for name, variable in variables.items() if fitness(variable) == best]
    if len(names) > 1:
        raise ValueError(f"{path} holds several arrays: {listing(names)}; choose one with {flag}")
    return names[0]


def _without_aliases(variables: Variables) -> Variables:
    first_names: dict[int, str] = {}
    for name, variable in variables.items():
        first_names.setdefault(id(variable), name)
    return {name: variables[name] for name in first_names.values()}


def _read(path: Path, variable: Variable) -> np.ndarray:
    count = math.prod(variable.shape)
    if count == 0:
        raise ValueError(f"{path} holds an empty array, of shape {_show(variable.shape)}")
    itemsize = max(variable.dtype.itemsize, torch.get_default_dtype().itemsize)
    check_declared_size(count * itemsize, f"{path}: an array of {_show(variable.shape)}")
    with reading(path):
        return variable.read()


def _check_unambiguous(path: Path, variable: Variable, variables: Variables) -> None:
    """Refuse an array that needs `shape`, and suggest what it could be."""
    sizes = _long_axes(variable.shape)
    start = f"{path} holds an array of {_show(variable.shape)}"
    if len(sizes) > 3 and variable.order is not None:
        raise ValueError(f"{start}, but a tensor has 3 axes; {_how_to_join(sizes)}")
    if len(variable.shape) != 2 or len(sizes) != 2 or variable.order is None:
        return
    frames, pixels = sorted(sizes)
    # Such files often keep the height and width of a frame as two more variables.
    scalars = [_read(path, v).item() for v in variables.values() if math.prod(v.shape) == 1]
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
    return f"join the last ones with --shape {joined} (shape= in Python)"


def _frame_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or len(shape) not in (2, 3):
        raise ValueError(f"shape must be (height, width) or (height, width, frames), got {shape}")
    return tuple(check_count(size, "each size in shape") for size in shape)


def _fold(array: np.ndarray, shape: tuple[int, ...], order: Order, path: Path) -> np.ndarray:
    pixels, sizes = shape[0] * shape[1], _long_axes(array.shape)
    wanted = (*shape[:2], shape[2] if len(shape) == 3 else array.size // pixels)
    if math.prod(wanted) == array.size:
        frame = _long_axes(shape[:2])
        if sizes[: len(frame)] == frame or sizes[0] == pixels or len(sizes) == 1:
            return array.reshape(wanted, order=order)
        if len(sizes) == 2 and sizes[1] == pixels:
            return array.squeeze().T.reshape(wanted, order=order)
    raise ValueError(
        f"{path} holds an array of {_show(array.shape)}, which is not frames of {_show(shape[:2])}"
        + (f", {shape[2]} of them" if len(shape) == 3 else "")
    )


def _three_axes(array: np.ndarray) -> np.ndarray:
    """Drop axes of length 1, the first first, then join the last axes or add to them."""
    while array.ndim > 3 and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    return array.reshape(*(*array.shape, 1, 1)[:2], -1)


def _to_tensor(array: np.ndarray) -> Tensor:
    values, missing = np.ma.getdata(array), np.ma.getmask(array)
    if values.dtype.kind in "iu" or (values.dtype == bool and missing.any()):
        values = values.astype(float_for(array), order="C")
    tensor = as_array(values, "the file's array").contiguous()
    if missing.any():
        tensor = tensor.masked_fill(as_array(missing, "mask"), math.nan)
    return tensor


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size > 1]


def _show(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "1"
