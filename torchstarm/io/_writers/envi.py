"""ENVI cubes. The original's header is copied as text, so fields of any name survive."""

import re
from pathlib import Path

import numpy as np

from torchstarm._files import decode_text
from torchstarm.io._envi import DATA_SUFFIXES, LAYOUTS, data_files_of, header_of
from torchstarm.io._envi_header import Header, squeezed
from torchstarm.io._storage import Storage
from torchstarm.io._variable import require
from torchstarm.io._writers.request import Request, Writer, other_grid, wrong_axes

_FIELD = re.compile(r"^[ \t]*([^=;#\n]+?)\s*=[ \t]*(?:\s*\{[^}]*\})?.*\n?", re.MULTILINE)
_TYPES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "c8": 6, "c16": 9}
_TYPES |= {"u2": 12, "u4": 13, "i8": 14, "u8": 15}
_PADDING = ("file compression", "major frame offsets", "minor frame offsets")
_OFFSETS = ("data offset values", "data reflectance offset values")
_PER_BAND = (
    *("wavelength", "fwhm", "band names", "bbl", "default bands", "solar irradiance"),
    *("data gain values", "data reflectance gain values", *_OFFSETS),
)


def _write(request: Request, array: np.ndarray, data: Path, header: Path) -> None:
    array = np.atleast_3d(array)
    text, interleave, stale = "file type = ENVI Standard\n", "bsq", [*_PADDING]
    if request.like is not None:
        original = Header(header_of(request.like.path) or header, require("spectral.io.envi", data))
        text = decode_text(original.path.read_bytes(), "surrogateescape")
        text = re.sub(r"(?im)^\s*envi\b", "", text, count=1).strip("\0\n") + "\n"
        interleave, code = original.text("interleave"), original.code("data ignore value")
        storage = Storage(request.like.variable.dtype, codes=() if code is None else (code,))
        array, _ = request.store(array, storage)
        stale += _PER_BAND if array.shape != request.like.variable.shape else ()
        stale += (*_OFFSETS, "data ignore value") if request.is_difference else ()
    elif array.dtype.str[1:] not in _TYPES:
        array = array.astype(np.uint8 if array.dtype == bool else np.int16)

    fields = {
        **dict(zip(("lines", "samples", "bands"), array.shape, strict=True)),
        "header offset": 0,
        "data type": _TYPES[array.dtype.str[1:]],
        "interleave": interleave,
        "byte order": int(array.dtype.str[0] == ">"),
    }
    dropped = set(map(squeezed, [*stale, *fields]))
    text = _FIELD.sub(lambda field: "" if squeezed(field[1].lower()) in dropped else field[0], text)
    layout = "".join(f"{name} = {value}\n" for name, value in fields.items())
    header.write_bytes(f"ENVI\n{layout}{text}".encode(errors="surrogateescape"))
    with data.open("wb") as file:
        for frame in array.transpose(["lsb".index(axis) for axis in LAYOUTS[interleave]]):
            file.write(frame.tobytes())


def _files(request: Request) -> list[Path]:
    """The data file and the header, of which the request names one."""
    path = request.path
    if not path.parent.is_dir():
        return [path]
    if path.suffix.lower() != ".hdr":
        header = header_of(path) or path.with_suffix(".hdr")
        if any(other != path for other in data_files_of(header)):
            header = path.with_name(f"{path.name}.hdr")  # the shorter name is another file's
        return [path, header]
    if path.exists() and len(described := data_files_of(path)) == 1:
        return [*described, path]
    if Path(path.stem).suffix.lower() in DATA_SUFFIXES[1:]:
        return [path.with_suffix(""), path]
    suffix = ".img"
    if request.like is not None:
        data = (data_files_of(request.like.path) or [request.like.path])[0]
        suffix = data.suffix if data.suffix.lower() in DATA_SUFFIXES[1:] else suffix
    return [path.with_suffix(suffix), path]


def _obstacle(request: Request, array: np.ndarray) -> str | None:
    if request.like is not None and array.shape[:2] != request.like.variable.shape[:2]:
        return other_grid(request.like, array, request.like.variable.shape)
    return wrong_axes(array, 3)


ENVI = Writer(
    (".hdr", *DATA_SUFFIXES[1:]),
    _write,
    obstacle=_obstacle,
    keeps=lambda like: "header, with any wavelengths and map information",
    has_codes=lambda like: True,
    files=_files,
)
