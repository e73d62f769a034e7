"""What every kind of labelled data gives the solvers, and how it takes their answer back."""

import abc
import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Request:
    """What a call asks of the labels.

    Attributes:
        mask: true where a value is observed, in the form of the data.
        first, last: the names of the axes to put there.
        may_share: whether two rows of a table may share a place in the tensor.
    """

    mask: Any = None
    first: Sequence[Hashable] = ()
    last: Sequence[Hashable] | None = None
    may_share: bool = False


class Labels(abc.ABC):
    """Labelled data as an array.

    Attributes:
        values: the array, with NaN in its holes.
        axes: the name of each of its axes.
        time_axes: those along which time runs, or else the last.
        has_features: whether the slices along axis 0 are in units of their own.
        absent: where the array has a place that the data has not. It broadcasts.
    """

    values: np.ndarray
    axes: tuple[Hashable, ...]
    time_axes: tuple[int, ...]
    has_features: bool = False
    absent: np.ndarray | None = None

    @abc.abstractmethod
    def fold(self, other: Any, name: str) -> np.ndarray:
        """Other data with the same labels, laid out like `values`."""

    @abc.abstractmethod
    def unfold(self, X: np.ndarray) -> Any:
        """An array laid out like `values`, as the kind of object that the data was."""

    def axes_named(self, name: Hashable, argument: str) -> tuple[int, ...]:
        if name not in self.axes:
            raise ValueError(f"{argument} names {name!r}, but the axes are {list(self.axes)}")
        return (self.axes.index(name),)


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def is_xarray(value: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def as_booleans(mask: np.ndarray) -> np.ndarray:
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold booleans, or only 0 and 1, for every value of Y")
    return mask.astype(bool)


def narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest values that `dtype` holds."""
    if dtype.kind == "f":
        return np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    if dtype.kind not in "iu":
        return values.astype(dtype)
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    highest = float(most) if float(most) <= most else np.nextafter(float(most), 0)
    return np.clip(np.round(values.astype(float)), least, highest).astype(dtype)
