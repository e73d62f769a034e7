"""An xarray array, or the variables of a data set, as a tensor."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchstarm._labels.labels import Labels, Request, as_booleans, narrowed
from torchstarm._labels.tables import Table
from torchstarm._warnings import warn

_CODES = ("_FillValue", "missing_value")
_PACKING = ("dtype", "scale_factor", "add_offset", "_Unsigned", *_CODES)


def labels_of(data: xr.DataArray | xr.Dataset, request: Request) -> Labels:
    array = Array(data, request)
    is_series = len(array.axes) <= 2 and array.values.dtype.kind == "f" and not request.first
    time = array.axes[array.time_axes[0]]
    if is_series and isinstance(data.indexes.get(time), pd.DatetimeIndex):
        return Series(array, data.indexes[time], request)
    return array


class Array(Labels):
    """The dimensions in their own order, after a data set's variables."""

    def __init__(self, data: xr.DataArray | xr.Dataset, request: Request) -> None:
        self._data = data.copy(deep=True).load()
        self._names = _variables(self._data) if isinstance(self._data, xr.Dataset) else []
        like = self._arrays(self._data)[0]
        self._dims = _ordered(like.dims, request)
        self.has_features = len(self._names) > 1
        self.axes = ("variable",) * self.has_features + self._dims
        times = [dim for dim in self._dims if _is_time(like, dim)]
        self.time_axes = (self.axes.index(times[0]) if times else len(self.axes) - 1,)
        self.values = self._stacked([_with_holes(each) for each in self._arrays(self._data)])
        if request.mask is not None:
            self.values = np.where(
                as_booleans(self.fold(request.mask, "mask")), self.values, np.nan
            )

    def fold(self, other: Any, name: str) -> np.ndarray:
        likes = self._arrays(self._data)
        others = self._arrays(other) if isinstance(other, xr.Dataset) else [other] * len(likes)
        return self._stacked([_aligned(*pair, name) for pair in zip(others, likes, strict=True)])

    def unfold(self, X: np.ndarray) -> xr.DataArray | xr.Dataset:
        parts = zip(X, self.values, strict=True) if self.has_features else [(X, self.values)]
        arrays = [
            _restored(like.transpose(*self._dims), *part).transpose(*like.dims)
            for like, part in zip(self._arrays(self._data), parts, strict=True)
        ]
        if not self._names:
            return arrays[0]
        variables = {name: each.variable for name, each in zip(self._names, arrays, strict=True)}
        return self._data.copy(deep=True).assign(variables)

    def _arrays(self, data: Any) -> list[xr.DataArray]:
        return [data[name] for name in self._names] or [data]

    def _stacked(self, arrays: list[xr.DataArray]) -> np.ndarray:
        parts = [each.transpose(*self._dims).to_numpy() for each in arrays]
        return np.stack(parts) if self.has_features else parts[0]


class Series(Labels):
    """One series in time, or several side by side, which are folded as a wide table is."""

    def __init__(self, array: Array, times: pd.DatetimeIndex, request: Request) -> None:
        self._array, self._times = array, times
        table = self._table = Table(
            self._as_frame(array.values), Request(may_share=request.may_share)
        )
        others = [name for name in array.axes if name != times.name]
        self.values, self.axes = table.values, (*(others or ["column"]), *table.axes[1:])
        self.time_axes, self.has_features, self.absent = table.time_axes, True, table.absent

    def fold(self, other: Any, name: str) -> np.ndarray:
        return self._table.fold(self._as_frame(self._array.fold(other, name)), name)

    def unfold(self, X: np.ndarray) -> xr.DataArray | xr.Dataset:
        rows = self._table.unfold(X).to_numpy()
        rows = rows.T if self._array.time_axes[0] else rows
        return self._array.unfold(rows.reshape(self._array.values.shape))

    def axes_named(self, name: Hashable, argument: str) -> tuple[int, ...]:
        return self.time_axes if name == self._times.name else super().axes_named(name, argument)

    def _as_frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values.T if self._array.time_axes[0] else values, index=self._times)


def _variables(data: xr.Dataset) -> list[Hashable]:
    """The floating variables that have the dimensions of the largest."""
    floating = {name: each for name, each in data.data_vars.items() if each.dtype.kind == "f"}
    floating = {name: each for name, each in floating.items() if each.notnull().any()}
    if not floating:
        raise ValueError(f"the Dataset has no floating variable with values: {list(data)}")
    dims = set(max(floating.values(), key=lambda each: each.size).dims)
    names = [name for name, each in floating.items() if set(each.dims) == dims]
    if left := [name for name in floating if name not in names and data[name].isnull().any()]:
        warn(f"the variables {left} have other dimensions than {names}, so they keep their holes")
    return names


def _ordered(dims: tuple[Hashable, ...], request: Request) -> tuple[Hashable, ...]:
    first, last = tuple(request.first), tuple(request.last or ())
    if not dims:
        raise ValueError("Y must have at least one dimension")
    for argument, names in (("batch_dims", first), ("dims", last)):
        if unknown := [name for name in names if name not in dims]:
            raise ValueError(f"{argument} names {unknown[0]!r}, but Y has dimensions {list(dims)}")
    return (*first, *(dim for dim in dims if dim not in first + last), *last)


def _is_time(array: xr.DataArray, dim: Hashable) -> bool:
    if isinstance(array.indexes.get(dim), pd.DatetimeIndex | xr.CFTimeIndex):
        return True
    attrs = array[dim].attrs
    is_marked = attrs.get("axis") == "T" or " since " in str(attrs.get("units"))
    return is_marked or str(dim).lower() in ("t", "time")


def _with_holes(array: xr.DataArray) -> xr.DataArray:
    """Floats, with NaN for the code of a missing value that was not decoded."""
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Y must hold numbers, got dtype {array.dtype}")
    values = array.to_numpy()
    codes = [code for name in _CODES for code in np.ravel(array.attrs.get(name, ()))]
    floats = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    return array.copy(data=np.where(np.isin(values, codes), np.nan, floats) if codes else floats)


def _aligned(other: Any, like: xr.DataArray, name: str) -> xr.DataArray:
    if not isinstance(other, xr.DataArray):
        array = np.asarray(other)
        array = array[..., None] if array.ndim == 2 and like.ndim > 2 else array  # whole tubes
        try:
            return like.copy(data=np.broadcast_to(array, like.shape))
        except ValueError:
            raise ValueError(
                f"{name} has shape {np.shape(other)}, but Y has {like.shape}"
            ) from None
    if not set(other.dims) <= set(like.dims):
        raise ValueError(f"{name} has dimensions {other.dims}, but Y has {like.dims}")
    try:
        shared = {dim: like.indexes[dim] for dim in other.indexes if dim in like.indexes}
        other = other.sel({d: i for d, i in shared.items() if not i.equals(other.indexes[d])})
        return xr.align(other, like, join="exact")[0].broadcast_like(like)
    except (KeyError, ValueError) as error:
        raise ValueError(f"{name} must have the coordinates of Y: {error}") from None


def _restored(like: xr.DataArray, X: np.ndarray, known: np.ndarray) -> xr.DataArray:
    holes = np.isnan(known)
    keeps_observed = np.array_equal(X[~holes], known[~holes])
    if like.dtype.kind in "iu" and keeps_observed and not np.isnan(X).any():
        values = np.where(holes, narrowed(X, like.dtype), like.to_numpy())
    else:
        values = narrowed(X, like.dtype) if like.dtype.kind == X.dtype.kind else X.copy()
    restored = like.copy(deep=True, data=values)
    if not _fits_packing(values, restored.encoding):  # writing it would wrap round
        restored.encoding = {k: v for k, v in restored.encoding.items() if k not in _PACKING}
    return restored


def _fits_packing(values: np.ndarray, encoding: dict[Hashable, Any]) -> bool:
    dtype = np.dtype(encoding.get("dtype", float))
    if dtype.kind not in "iu":
        return True
    if str(encoding.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
    known = values[~np.isnan(values)]
    packed = np.round((known - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
    codes = [
        np.ravel(encoding[name]).astype(dtype) for name in _CODES if encoding.get(name) is not None
    ]
    in_range = (packed >= np.iinfo(dtype).min) & (packed <= np.iinfo(dtype).max)
    return bool(in_range.all()) and not any(np.isin(packed, code).any() for code in codes)
