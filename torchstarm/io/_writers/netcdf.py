"""NetCDF. The original is copied and one variable written over, so all else stays as it was."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchstarm.io import _cf
from torchstarm.io._formats import NETCDF as SUFFIXES
from torchstarm.io._netcdf import key_of, with_default_fill
from torchstarm.io._variable import require
from torchstarm.io._writers.request import Request, Writer, is_same_grid, other_grid

_OF_THE_STORED_TYPE = (
    *_cf.PACKING,
    *_cf.CODES,
    "_Unsigned",
    "valid_range",
    "valid_min",
    "valid_max",
)


def _write(request: Request, array: np.ndarray, path: Path) -> None:
    netcdf, like = require("netCDF4", path), request.like
    array = array.astype(np.uint8) if array.dtype == bool else array
    if like is None:
        with netcdf.Dataset(path, "w") as file:
            dims = [file.createDimension(f"dim_{axis}", n) for axis, n in enumerate(array.shape)]
            file.createVariable("tensor", array.dtype, dims)[...] = array
        return
    with netcdf.Dataset(like.path.resolve()) as original:
        variable = _find(original, like.name)
        dtype, array = variable.dtype, array.reshape(variable.shape)
        attributes = with_default_fill(path, dtype, vars(variable))
        empty = np.broadcast_to(np.zeros((), dtype), array.shape)
        storage = _cf.storage(empty, attributes, f"{like.path}, {like.name}")
        stored, is_as_stored = request.store(array, storage)
        if not is_as_stored:
            with netcdf.Dataset(path, "w", format=original.data_model) as file:
                floats = array.astype(stored.dtype)  # with NaN for its holes
                _copy(original, file, variable, floats)
            return
    shutil.copyfile(like.path, path)
    with netcdf.Dataset(path, "r+") as file:
        variable = _find(file, like.name)
        variable.set_auto_maskandscale(False)
        variable[...] = stored.view(dtype)


def _find(file: Any, key: str) -> Any:
    return next(one for one in _variables(file) if key_of(one.group().path, one.name) == key)


def _variables(group: Any) -> Iterator[Any]:
    yield from group.variables.values()
    for inner in group.groups.values():
        yield from _variables(inner)


def _copy(original: Any, group: Any, replaced: Any, floats: np.ndarray) -> None:
    """A variable cannot change its type, so the file is made anew around it."""
    group.setncatts(vars(original))
    for name, dimension in original.dimensions.items():
        group.createDimension(name, None if dimension.isunlimited() else len(dimension))
    for name, kind in original.cmptypes.items():
        group.createCompoundType(kind.dtype, name)
    for name, kind in original.vltypes.items():
        group.createVLType(kind.dtype, name)
    for name, kind in original.enumtypes.items():
        group.createEnumType(kind.dtype, name, kind.enum_dict)
    for name, variable in original.variables.items():
        attributes, kind = vars(variable), _type_in(group, variable)
        if variable is replaced:
            attributes = {k: v for k, v in attributes.items() if k not in _OF_THE_STORED_TYPE}
            attributes["_FillValue"], kind = np.nan, floats.dtype
        fill = attributes.pop("_FillValue", None)
        copy = group.createVariable(
            name, kind, variable.dimensions, fill_value=fill, **_layout(variable)
        )
        copy.setncatts(attributes)
    # Only now, because NetCDF 3 moves all its data whenever its header grows.
    for name, variable in original.variables.items():
        for one in (variable, group.variables[name]):
            one.set_auto_maskandscale(False)
            one.set_auto_chartostring(False)
        if variable.size:
            group.variables[name][...] = floats if variable is replaced else variable[...]
    for name, inner in original.groups.items():
        _copy(inner, group.createGroup(name), replaced, floats)


def _type_in(group: Any, variable: Any) -> Any:
    if isinstance(variable.datatype, np.dtype) or variable.dtype is str:
        return variable.dtype
    kinds = {**group.cmptypes, **group.vltypes, **group.enumtypes}
    return kinds.get(variable.datatype.name) or _type_in(group.parent, variable)


def _layout(variable: Any) -> dict[str, Any]:
    filters, chunks = variable.filters() or {}, variable.chunking()
    options = {name: filters[name] for name in ("zlib", "complevel", "shuffle") if name in filters}
    return options | ({"chunksizes": chunks} if isinstance(chunks, list) else {})


def _obstacle(request: Request, array: np.ndarray) -> str | None:
    if request.like is not None and not is_same_grid(array.shape, request.like.variable.shape):
        return other_grid(request.like, array, request.like.variable.shape)
    return "NetCDF holds only real values" if np.iscomplexobj(array) else None


NETCDF = Writer(
    SUFFIXES,
    _write,
    "netCDF4",
    _obstacle,
    lambda like: "coordinates, attributes and other variables",
    lambda like: True,
)
