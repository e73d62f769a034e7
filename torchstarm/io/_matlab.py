"""MATLAB files. Version 7.3 is HDF5; the older ones are read by SciPy."""

import functools
import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchstarm.io._hdf5 import open_hdf5
from torchstarm.io._variable import MATLAB_DTYPES, Variable, Variables, is_numeric, truncated

_HDF5_SIGNATURE = b"\x89HDF"
_HDF5_OFFSET = 512  # MATLAB's own header comes first
# From the MAT-file format, level 5: a header, then each variable behind a tag of type and size.
_HEADER_BYTES, _TAG_BYTES = 128, 8
_COMPRESSED, _OPAQUE_CLASS = 15, 17
_DESCRIPTION_BYTES = 4096  # enough for the class, shape and name that start a variable


def open_mat(path: Path, key: str | None) -> Variables:
    with path.open("rb") as file:
        start = file.read(_HDF5_OFFSET + len(_HDF5_SIGNATURE))
    if start.startswith(b"MATLAB 7.3") or start[_HDF5_OFFSET:] == _HDF5_SIGNATURE:
        return open_hdf5(path, key, from_matlab=True)
    return open_hdf5(path, key) if start.startswith(_HDF5_SIGNATURE) else _open_classic(path, key)


def _open_classic(path: Path, key: str | None) -> Variables:
    from scipy.io import loadmat, matlab, whosmat

    def read(name: str, kind: str) -> np.ndarray:
        with path.open("rb") as file:
            array = _dense(loadmat(file, variable_names=[name])[name])
        return array.astype(bool) if kind == "logical" else array

    with path.open("rb") as file:
        is_level_4 = matlab.matfile_version(file)[0] == 0
        parts = [file] if is_level_4 else _descriptions(path, file, whole=key is None)
        listing = [entry for part in parts for entry in whosmat(part)]
    variables: Variables = {}
    for name, shape, kind in listing:
        if kind in ("struct", "cell"):
            variables.update(_nested(name, read(name, kind)))
        elif kind in MATLAB_DTYPES and not name.startswith("__"):
            reader = functools.partial(read, name, kind)
            variables[name] = Variable(shape, MATLAB_DTYPES[kind], reader, "F")
    return variables


def _descriptions(path: Path, file: IO[bytes], *, whole: bool) -> Iterator[IO[bytes]]:
    """The start of each variable as a file of its own, but for objects, which SciPy cannot list.

    Tables, datetimes, maps and strings are such objects. With `whole`, a cut file is refused,
    because the array that would have been chosen may be the one that is lost.
    """
    file.seek(0)
    header, size = file.read(_HEADER_BYTES), path.stat().st_size
    order = "<" if header.endswith(b"IM") else ">"
    while tag := file.read(_TAG_BYTES):
        kind, length = struct.unpack(f"{order}II", tag)
        end = file.tell() + length
        if whole and end > size:
            raise truncated(path, f"at least {end} bytes", f"{size}")
        start = file.read(min(length, _DESCRIPTION_BYTES))
        matrix = zlib.decompressobj().decompress(start, 64) if kind == _COMPRESSED else tag + start
        (flags,) = struct.unpack_from(f"{order}I", matrix, 2 * _TAG_BYTES)
        if flags & 0xFF != _OPAQUE_CLASS:
            yield io.BytesIO(header + tag + start)
        file.seek(end)


def _dense(value: Any) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else value.toarray()


def _nested(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The arrays inside structs and cells, named like `scan.cube` and `frames.0`."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque
    from scipy.sparse import issparse

    if isinstance(value, MatlabOpaque | MatlabFunction):
        return  # their numbers are MATLAB's bookkeeping
    if not (isinstance(value, np.ndarray) or issparse(value)):
        return
    if is_numeric(value.dtype):
        yield name, Variable(value.shape, value.dtype, functools.partial(_dense, value), "F")
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _nested(f"{name}.{field}", value[field].item())
    elif value.dtype.hasobject:
        items = value.ravel(order="F")
        for index in range(items.size):
            item = items[index : index + 1] if value.dtype.names else items[index]
            yield from _nested(f"{name}.{index}", item)
