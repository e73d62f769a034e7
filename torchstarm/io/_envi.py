"""ENVI cubes: a text header beside a file of raw values."""

import functools
import gzip
import os
from pathlib import Path

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._envi_header import Header
from torchstarm.io._no_data import is_code
from torchstarm.io._variable import UnreadableError, Variable, Variables, require, truncated

DATA_SUFFIXES = ("", ".raw", ".img", ".dat", ".bin", ".bsq", ".bil", ".bip", ".envi", ".hyspex")
# The axes of the data file from slowest to fastest: lines, samples and bands.
LAYOUTS = {"bsq": "bls", "bil": "lbs", "bip": "lsb"}


def open_envi(path: Path) -> Variables:
    """`path` is the header, or a data file that has one beside it."""
    envi = require("spectral.io.envi", path)
    header = Header(header_of(path) or path, envi)
    data = _data_of(path) if path == header.path else path
    sizes = {field[0]: header.integer(field) for field in ("lines", "samples", "bands")}
    layout = header.choice("interleave", LAYOUTS)
    dtype = np.dtype(header.choice("data type", envi.envi_to_dtype))
    dtype = dtype.newbyteorder(header.choice("byte order", {"0": "<", "1": ">"}))
    is_gzipped = header.choice("file compression", {"0": False, "1": True})
    offset, ignored = header.integer("header offset"), header.code("data ignore value")

    # A minor frame is one run of the fastest axis, and a major frame one step of the slowest.
    shape = [sizes[axis] for axis in layout]
    minor, major = header.padding("minor frame offsets"), header.padding("major frame offsets")
    minor_bytes = shape[2] * dtype.itemsize + sum(minor)
    major_bytes = shape[1] * minor_bytes + sum(major)

    def read() -> np.ndarray:
        content = _content(data, offset + shape[0] * major_bytes, is_gzipped)
        strides = (major_bytes, minor_bytes, dtype.itemsize)
        stored = np.ndarray(shape, dtype, content, offset + major[0] + minor[0], strides)
        cube = stored.transpose([layout.index(axis) for axis in "lsb"]).copy()
        return cube if ignored is None else np.ma.masked_array(cube, is_code(cube, ignored))

    gains = functools.partial(header.gains, sizes["b"]) if header.has_gains else None
    return {"": Variable(tuple(sizes.values()), dtype, read, gains=gains)}


def header_of(data: Path) -> Path | None:
    """`cube.raw.hdr` or `cube.hdr` for `cube.raw`."""
    if data.suffix.lower() == ".hdr":
        return data
    if data.suffix.lower() in DATA_SUFFIXES:
        return next(iter(_beside(data, data.name, ".hdr") + _beside(data, data.stem, ".hdr")), None)
    return next(iter(_beside(data, data.name, ".hdr")), None)


def data_files_of(header: Path) -> list[Path]:
    return _beside(header, header.stem, *DATA_SUFFIXES)


def _data_of(header: Path) -> Path:
    found = data_files_of(header)
    if not found:
        raise UnreadableError(f"{header} has no data file beside it, such as {header.stem}.raw")
    if len(found) > 1:
        names = " or ".join(file.name for file in found)
        raise UnreadableError(f"{header} could describe {names}; give that file in its place")
    return found[0]


def _beside(path: Path, stem: str, *suffixes: str) -> list[Path]:
    names = {(stem + suffix).casefold() for suffix in suffixes}
    found = [f for f in path.parent.iterdir() if f.name.casefold() in names and f.is_file()]
    return sorted([file for file in found if file.name.startswith(stem)] or found)


def _content(data: Path, declared: int, is_gzipped: bool) -> bytes:
    with gzip.open(data) if is_gzipped else data.open("rb") as file:
        present = file.seek(0, os.SEEK_END)
        if present < declared:
            raise truncated(data, f"{declared} bytes", f"{present}")
        if present > declared:
            warn(
                f"{data} holds {present} bytes, but its header describes {declared}. If the sizes, "
                "the data type or the offsets in the header are wrong, so are the values read"
            )
        file.seek(0)
        return file.read(declared)
