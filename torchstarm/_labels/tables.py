"""A pandas table as a tensor: wide ones folded by their period, long ones by their keys."""

import math
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from torchstarm._labels import columns
from torchstarm._labels.keys import Key, keys_of
from torchstarm._labels.labels import Labels, Request, as_booleans, is_pandas
from torchstarm._labels.periods import Axis, fold
from torchstarm._labels.units import Units
from torchstarm._memory import check_declared_size
from torchstarm._warnings import warn


class Table(Labels):
    """The numeric columns along axis 0, unless a long table has only one, and then the keys.

    Attributes:
        frame: a copy of the table.
        features: the positions of the columns that are in the tensor.
        keys: what places each row.
        ticks: the labels along each axis.
        rows: `(features, rows)`, the values before they were folded.
    """

    def __init__(self, data: pd.DataFrame | pd.Series, request: Request) -> None:
        self._is_series, self._series_name = data.ndim == 1, getattr(data, "name", None)
        self.frame = _checked(data.to_frame() if self._is_series else data).copy()
        self.frame.attrs = dict(data.attrs)
        self.keys = _reordered(keys_of(self.frame, request.last), request.first)
        self.features, self.rows = self._read(request.mask)
        axes = self._lay_out(request.may_share)
        names = self.frame.columns[self.features]
        self.has_features = len(names) > 1 or len(self.keys) == 1
        self.axes = ("column",) * self.has_features + tuple(axis.name for axis in axes)
        self.ticks = [names] * self.has_features + [axis.ticks for axis in axes]
        self.time_axes = tuple(axis + self.has_features for axis in self.time_axes)

        shape = tuple(map(len, self.ticks))
        sizes = " × ".join(f"{name} ({size})" for name, size in zip(self.axes, shape, strict=True))
        check_declared_size(8 * math.prod(shape), f"the table as a tensor of {sizes}")
        grid = shape[self.has_features :]
        self._places = np.ravel_multi_index([axis.places for axis in axes], grid)
        self._counts = np.bincount(self._places, minlength=math.prod(grid))
        self.absent = (self._counts == 0).reshape(grid)
        self.values = self._scattered(self.rows)

    @staticmethod
    def of(frame: pd.DataFrame, dims: Any = None) -> "Table":
        """With one axis for each key of a long table, even if it is a time with a period."""
        return Table(frame, Request(last=dims))

    def fold(self, other: Any, name: str) -> np.ndarray:
        return self._scattered(self._aligned(other, name, self.features))

    def unfold(self, X: np.ndarray) -> pd.DataFrame | pd.Series:
        X, known = (each.reshape(len(self.features), -1) for each in (X, self.values))
        keeps_observed = np.array_equal(X[~np.isnan(known)], known[~np.isnan(known)])
        frame = self.frame.copy()
        for n, row, values in zip(self.features, self.rows, X[:, self._places], strict=True):
            column = frame.iloc[:, n]
            if keeps_observed:
                frame.isetitem(n, columns.filled(column, np.isnan(row), values))
            else:
                frame.isetitem(n, columns.replaced(column, values))
        return frame.iloc[:, 0].rename(self._series_name) if self._is_series else frame

    def axes_named(self, name: Hashable, argument: str) -> tuple[int, ...]:
        if name not in self.axes and name == self.keys[-1].values.name:
            return self.time_axes  # it was folded into two
        return super().axes_named(name, argument)

    def _read(self, mask: Any) -> tuple[list[int], np.ndarray]:
        frame, keys = self.frame, {key.column for key in self.keys}
        others = [n for n in range(frame.shape[1]) if n not in keys]
        numeric = [n for n in others if columns.is_numeric(frame.iloc[:, n])]
        if not numeric:
            raise ValueError(f"the table has no column of numbers among {list(frame.columns)}")
        rows = columns.as_floats(frame.iloc[:, numeric])
        if mask is not None:
            rows[~as_booleans(self._aligned(mask, "mask", numeric))] = np.nan
        if np.isinf(rows).any():
            n, row = np.argwhere(np.isinf(rows))[0]
            raise ValueError(
                f"column {frame.columns[numeric[n]]!r} has {rows[n, row]} in row {row + 1}; "
                "values must be finite, or NaN where they are missing"
            )
        is_empty = np.isnan(rows).all(1)
        if is_empty.all():
            raise ValueError("nothing is observed: every number of the table is missing")
        if is_empty.any():
            names = list(frame.columns[numeric][is_empty])
            warn(f"nothing is observed in the columns {names}, so they are left as they are")
        return np.array(numeric)[~is_empty].tolist(), rows[~is_empty]

    def _lay_out(self, may_share: bool) -> list[Axis]:
        standard = Units.of(self.rows).standardise(self.rows)
        if len(self.keys) == 1:
            axes = fold(self.keys[0].values, standard, may_share=may_share)
            self.time_axes = tuple(range(len(axes)))
            return axes
        axes = [_axis_of(key, n) for n, key in enumerate(self.keys)]
        times = [n for n, key in enumerate(self.keys) if key.is_time]
        self.time_axes = (times[0] if times else len(axes) - 1,)
        if may_share and len(axes) == 2 and len(times) == 1:
            # Series side by side are a wide table in another form, and gain as much from a fold.
            other, time = axes[1 - times[0]], axes[times[0]]
            folded = fold(time.ticks, _side_by_side(standard[0], other, time), may_share=True)
            if folded[0].name == "time of day":
                self.keys, self.time_axes = [self.keys[1 - times[0]], self.keys[times[0]]], (1, 2)
                return [other, *(Axis(a.name, a.ticks, a.places[time.places]) for a in folded)]
        return axes

    def _scattered(self, rows: np.ndarray) -> np.ndarray:
        """Rows that share a place are averaged, and leave a hole if one of them has a hole."""
        sums = np.stack([np.bincount(self._places, row, len(self._counts)) for row in rows])
        means = sums / np.where(self._counts > 0, self._counts, np.nan)
        return means.reshape([len(ticks) for ticks in self.ticks])

    def _aligned(self, other: Any, name: str, wanted: list[int]) -> np.ndarray:
        """`(wanted, rows)`, from a table with these labels or an array of this shape."""
        frame = self.frame
        if is_pandas(other):
            if not other.index.equals(frame.index):
                if not (other.index.is_unique and frame.index.isin(other.index).all()):
                    raise ValueError(f"{name} must have the index of Y")
                other = other.reindex(frame.index)
            if other.ndim == 2:
                if lacking := [n for n in frame.columns[wanted] if n not in other.columns]:
                    raise ValueError(f"{name} lacks the columns {lacking} of Y")
                return columns.as_floats(other[frame.columns[wanted]])
        array = np.asarray(other, dtype=float)
        if array.shape == frame.shape:
            return array.T[wanted]
        if array.shape not in ((len(frame),), (len(frame), len(wanted))):
            raise ValueError(f"{name} has shape {array.shape}, but the table has {frame.shape}")
        return np.broadcast_to(array.T, (len(wanted), len(frame)))


def _checked(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.empty:
        raise ValueError(f"the table is empty: its shape is {frame.shape}")
    if not frame.columns.is_unique:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"duplicate column: more than one is named {name!r}")
    return frame


def _reordered(keys: list[Key], first: Any) -> list[Key]:
    return sorted(keys, key=lambda key: key.values.name not in first)


def _axis_of(key: Key, level: int) -> Axis:
    places, ticks = pd.factorize(key.values, sort=True)
    if not isinstance(ticks, pd.CategoricalIndex) and ticks.inferred_type == "string":
        order = np.array(sorted(range(len(ticks)), key=lambda n: _natural(ticks[n])))
        places, ticks = order.argsort()[places], ticks[order]
    name = f"level_{level}" if key.values.name is None else key.values.name
    return Axis(name, ticks.rename(key.values.name), places)


def _natural(text: str) -> list[Any]:
    """Puts "visit 2" before "visit 10"."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", text))]


def _side_by_side(values: np.ndarray, other: Axis, time: Axis) -> np.ndarray:
    shape = len(other.ticks), len(time.ticks)
    check_declared_size(8 * math.prod(shape), f"the table as a matrix of {shape[0]} × {shape[1]}")
    series = np.full(shape, np.nan)
    series[other.places, time.places] = values
    return series
