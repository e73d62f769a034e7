"""NetCDF 3 and 4. xarray tells the data from its coordinates."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchstarm.io import _cf
from torchstarm.io._variable import Variable, Variables, is_numeric, require, truncated

# Times stay numbers, so any calendar will do. `_cf` unpacks, because xarray ignores valid ranges.
_UNDECODED = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}


def open_netcdf(path: Path) -> Variables:
    def read(group: str, name: str) -> np.ndarray:
        with _groups(path) as groups:
            array = groups[group][name].variable
            attributes = with_default_fill(path, array.dtype, array.attrs)
            return _cf.decode(array.values, attributes, f"{path}, {name}")

    variables = {}
    with _groups(path) as groups:
        _check_whole(path)
        for group, dataset in groups.items():
            for name, array in dataset.data_vars.items():
                if is_numeric(array.dtype):
                    variables[key_of(group, name)] = Variable(
                        array.shape,
                        _cf.decoded_dtype(array.dtype, array.attrs),
                        functools.partial(read, group, name),
                        dims=array.dims,
                        time=next((dim for dim in array.dims if _is_time(array[dim])), None),
                    )
    return variables


def times_of(path: Path, key: str, dim: str) -> Any:
    """Dates with the spacing of a variable's times, in any calendar; None if it has no times."""
    xarray = require("xarray", path)
    with _groups(path) as groups, warnings.catch_warnings(action="ignore"):
        dataset = next(
            one for group, one in groups.items() if any(key_of(group, name) == key for name in one)
        )
        try:
            times = xarray.decode_cf(dataset[dim].coords.to_dataset()).indexes[dim]
            if isinstance(times, xarray.CFTimeIndex):  # 30 February is no date
                times = np.datetime64("2001-01-01", "us") + (times - times[0])
        except (KeyError, ValueError, OverflowError):
            return None
    return times if times.dtype.kind == "M" and times.is_unique and not times.hasnans else None


def key_of(group: str, name: str) -> str:
    return f"{group}/{name}".strip("/").replace("/", ".")


def with_default_fill(path: Path, dtype: np.dtype, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """What was never written holds the default fill value of its type, which bytes do not have."""
    default = require("netCDF4", path).default_fillvals.get(dtype.str[1:])
    if "_FillValue" in attributes or default is None or dtype.itemsize == 1:
        return dict(attributes)
    if "_Unsigned" in attributes:  # there the default is in the middle of the range
        return dict(attributes)
    marks = [*np.ravel(attributes.get("missing_value", [])), dtype.type(default)]
    return {**attributes, "missing_value": np.array(marks, object)}


@contextlib.contextmanager
def _groups(path: Path) -> Iterator[dict[str, Any]]:
    xarray, _ = require("xarray", path), require("netCDF4", path)
    # Its warnings are about metadata that is only passed on, such as bounds in another file.
    with warnings.catch_warnings(action="ignore"):
        groups = xarray.open_groups(
            path.resolve(), engine="netcdf4", decode_coords="all", cache=False, **_UNDECODED
        )
    try:
        yield groups
    finally:
        for dataset in groups.values():
            dataset.close()


def _is_time(coordinate: Any) -> bool:
    labels = (coordinate.name, *map(coordinate.attrs.get, ("axis", "standard_name")))
    is_named = any(str(label).lower() in ("t", "time") for label in labels)
    return is_named or " since " in str(coordinate.attrs.get("units"))


def _check_whole(path: Path) -> None:
    """The library reads zeros past the end of a NetCDF 3 file. This is the least that one takes."""

    def padded(size: int) -> int:
        return 4 * math.ceil(size / 4)

    def attributes(owner: Any) -> int:
        return 8 + sum(
            12
            + padded(len(name))
            + padded(len(value) if isinstance(value, str | bytes) else value.nbytes)
            for name, value in vars(owner).items()
        )

    with require("netCDF4", path).Dataset(path.resolve()) as file:
        if not file.data_model.startswith("NETCDF3"):
            return
        least = 24 + attributes(file) + sum(8 + padded(len(name)) for name in file.dimensions)
        for name, array in file.variables.items():
            least += 20 + padded(len(name)) + 4 * array.ndim + attributes(array)
            least += math.prod(array.shape) * array.dtype.itemsize
    if (size := path.stat().st_size) < least:
        raise truncated(path, f"at least {least} bytes", f"{size}")
