"""The input as the tensor that a solver sees, and the way back to the layout of its file."""

import math
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstarm._inputs import as_floating
from torchstarm.cli import _reading
from torchstarm.cli._report import Report
from torchstarm.io import _axes
from torchstarm.io._arrays import to_numpy
from torchstarm.io._formats import VIDEOS, suffix_of
from torchstarm.io._load import to_tensor, values_of
from torchstarm.io._no_data import is_typed_code
from torchstarm.io._source import Source
from torchstarm.io._variable import long_axes, show
from torchstarm.io._writers import writer_of


class Data:
    """Reads `arguments.input`.

    Attributes:
        Y: the tensor. With `holes`, it has NaN wherever an option says that a value is missing.
        batch_dims: how many of its axes are a batch.
        names: those of its axes, if the file has them.
    """

    def __init__(self, arguments: Namespace, *, holes: bool) -> None:
        self._arguments, device = arguments, _reading.device(arguments)
        self._frames = _frames(arguments)
        source = Source.open(arguments.input, arguments.key, colour=arguments.colour)
        self._keeps_axes = self._frames is None and _keeps_axes(arguments, source)
        self.source = source.whole() if self._keeps_axes else source
        variable = self.source.variable
        is_named = self._keeps_axes and variable.dims
        dims = [variable.dims[axis] for axis in _axes.kept_axes(variable.shape)] if is_named else []

        Y = self._read(gains=arguments.gains)
        Y = self._with_holes(Y, dims) if holes else Y
        self._order = self._order_of(dims, Y.ndim) if holes else list(range(Y.ndim))
        self.names = [dims[axis] for axis in self._order if axis < len(dims)]
        self.Y = _reading.on_device(Y.permute(self._order).contiguous(), device)
        self.batch_dims = self._count_batch_dims()

    def restored(self, X: Tensor, as_stored: bool) -> np.ndarray:
        """A tensor like `Y` in the file's order of axes. With `as_stored`, `--shape` is undone."""
        array = to_numpy(X).transpose(np.argsort(self._order))
        if self._frames is None or not as_stored:
            return array
        places = self._folded(np.arange(array.size).reshape(self.source.variable.shape))
        return array.ravel()[np.argsort(places, axis=None)].reshape(self.source.variable.shape)

    def axis(self, name: int | str, option: str) -> int:
        """The number, after the batch, of an axis that `option` names."""
        count = self.Y.ndim - self.batch_dims
        if isinstance(name, int) and -count <= name < count:
            return name % count
        if name in (names := self.names[self.batch_dims :]):
            return names.index(str(name))
        choices = " ".join([*map(str, range(count)), *names])
        raise ValueError(f"{option} takes the axes {choices}, got {name}")

    def unobserved_along(self) -> tuple[int, ...]:
        """The axes of `Y` that `--leave-unobserved` means, if it is given."""
        given, time = self._arguments.leave_unobserved, self.source.variable.time
        if given is False:
            return ()
        if given is not True:
            return (self.batch_dims + self.axis(given, "--leave-unobserved"),)
        if time in self.names:
            return (self.names.index(time),)
        last = self.Y.ndim - 1
        return (last - 1, last) if self.source.variable.colour_frames else (last,)

    def left_alone(self) -> Tensor:
        """True at the cells that `--leave-unobserved` leaves, in a shape that broadcasts to `Y`."""
        axes = self.unobserved_along()
        return (
            self.Y.isnan().all(axes, keepdim=True)
            if axes
            else self.Y.new_zeros((), dtype=torch.bool)
        )

    def sample(self) -> Tensor:
        """A stand-in for the answer, to try the output's format with."""
        return self.Y.nan_to_num().masked_fill(self.left_alone(), math.nan)

    def keywords(self) -> dict[str, Any]:
        axes = self.unobserved_along()
        return {"leave_unobserved": axes} if axes else {}

    def left_report(self) -> Report:
        share = float(self.left_alone().float().mean())
        return {"left_alone": share} if self.unobserved_along() else {}

    def as_slices(self, X: Tensor) -> Tensor:
        """Three axes to draw: the first item of a batch, with its last axes joined."""
        return X[(0,) * self.batch_dims].flatten(2)

    def report(self) -> Report:
        return {
            "read": describe(self.source),
            "arranged": self._arrangement(),
            "shape": self.Y.shape,
        }

    def _read(self, *, gains: bool) -> Tensor:
        if not self._keeps_axes and self._frames is None:
            _axes.check_unambiguous(self.source)
        array = values_of(self.source, gains)
        array = array if self._frames is None else self._folded(array)
        array = _axes.all_axes(array) if self._keeps_axes else _axes.three_axes(array)
        return as_floating(to_tensor(array), "the input")

    def _folded(self, array: np.ndarray) -> np.ndarray:
        assert self._frames is not None
        order = self._arguments.order or self.source.variable.order or "C"
        return _axes.fold(array, self._frames, order, self.source.path)

    def _with_holes(self, Y: Tensor, dims: Sequence[str]) -> Tensor:
        arguments, has_code = self._arguments, False
        if (missing := _reading.code(arguments)) is not None:
            coded = is_typed_code(self._read(gains=False) if arguments.gains else Y, missing)
            Y, has_code = Y.masked_fill(coded, math.nan), bool(coded.any())
        # A mask may count the frames or planes that the last axis joins with something else.
        whole = long_axes(self.source.whole().variable.shape)
        shape = whole if whole[:2] == [*Y.shape[:2]] and math.prod(whole) == Y.numel() else Y.shape
        shape = shape if len(shape) > Y.ndim and self._frames is None else Y.shape
        if (observed := _reading.mask(arguments, shape, dims)) is not None:
            Y = Y.reshape(shape).masked_fill(~observed, math.nan).reshape(Y.shape)
        _reading.check_holes(arguments, has_code, _reading.observed_share(Y))
        if Y.isinf().any():
            raise ValueError(f"{arguments.input} has infinite values; mark them with --missing inf")
        return Y

    def _order_of(self, dims: Sequence[str], ndim: int) -> list[int]:
        """`--dims` last. By default the map comes first, which CF puts last, and time last."""
        last, time = self._arguments.dims or [], self.source.variable.time
        if last and not dims:
            raise ValueError(f"--dims takes names, but the axes of {self.source.path} have none")
        if not set(last) <= set(dims) or len(set(last)) < len(last):
            raise ValueError(f"--dims takes {' '.join(dims)}, each once, got {' '.join(last)}")
        if not last and len(dims) > 2:
            others = [name for name in dims if name != time]
            beyond = [*others[:-2], *([time] if time in dims else [])]
            count = max(self._arguments.batch_dims or 0, 0)
            last = [*beyond[:count], *others[-2:], *beyond[count:]]
        names = [*(name for name in dims if name not in last), *last]
        return [*map(dims.index, names), *range(len(dims), ndim)]

    def _count_batch_dims(self) -> int:
        count, most = self._arguments.batch_dims, self.Y.ndim - 3
        if count is None:
            transforms = len(_reading.transform_names(self._arguments))
            return max(most + 1 - transforms, 0) if transforms > 1 else 0
        if not 0 <= count <= most:
            raise ValueError(
                f"--batch-dims must be 0 to {most}, to leave 3 axes of {show(self.Y.shape)}, "
                f"got {count}"
            )
        return count

    def _arrangement(self) -> str:
        batch, shape = self.batch_dims, self.Y.shape
        words = f"{_sizes(shape[batch:], self.names[batch:])} as one tensor"
        if batch:
            return f"{words}, in a batch of {_sizes(shape[:batch], self.names[:batch])}"
        if self._frames is not None:
            return f"{words}, folded by --shape"
        whole = long_axes(self.source.whole().variable.shape)
        if math.prod(whole) > shape.numel():
            return f"{words}, without some channels; --batch-dims 0 keeps them"
        if len(whole) > len(shape):
            return f"{words}, its last axes joined; --batch-dims 0 keeps them apart"
        return words


def describe(source: Source) -> str:
    variable = source.whole().variable
    sizes = variable.shape if variable.dims or variable.order else long_axes(variable.shape)
    name = f"{source.name} in " if source.name else ""
    gains = ", with gains" if variable.gains else ""
    return f"{name}{source.path}: {_sizes(sizes, variable.dims)}{gains}"


def _sizes(shape: Sequence[int], names: Sequence[str]) -> str:
    words = [f"{size} {name}" for size, name in zip(shape, names, strict=False)]
    return " x ".join([*words, *map(str, shape[len(words) :])]) or "1"


def _keeps_axes(arguments: Namespace, source: Source) -> bool:
    """Plain options have always meant three axes, and grey frames."""
    if source.variable.dims or arguments.batch_dims is not None:
        return True
    if len(_reading.transform_names(arguments)) > 1:
        return True
    if getattr(arguments, "leave_unobserved", False) is not False:
        return True
    if arguments.colour or arguments.command == "compress":
        return False
    # What goes back into its own format loses no colour and no band.
    is_returned = writer_of(source.path) is writer_of(arguments.output)
    is_map = len(source.whole().variable.shape) == 3 and source.variable.whole is not None
    return suffix_of(arguments.output) in VIDEOS or (is_returned and is_map)


def _frames(arguments: Namespace) -> tuple[int, ...] | None:
    if arguments.shape is None:
        return None
    sizes = re.split(r"[\s,x×]+", " ".join(arguments.shape).strip("()[] "))
    if len(sizes) not in (2, 3) or not all(size.isdecimal() for size in sizes):
        raise ValueError(f"--shape takes HEIGHT WIDTH [FRAMES], got {' '.join(sizes)}")
    return _axes.frame_shape([int(size) for size in sizes])
