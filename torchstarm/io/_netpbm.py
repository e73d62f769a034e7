"""Netpbm's grey and colour pictures, whose values other readers stretch to 8 or 16 bits."""

import math
import re
from pathlib import Path

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._variable import UnreadableError, Variables, pictures, truncated

MAGIC_NUMBERS = (b"P2", b"P3", b"P5", b"P6")
_COMMENT = rb"#[^\r\n]*+"
_FIELD = rb"(?:\s|%b)++(\d++)" % _COMMENT
_HEADER = re.compile(rb"\s*P([2356])%b(?:%b)?\s" % (3 * _FIELD, _COMMENT))


def open_netpbm(path: Path) -> Variables:
    content = path.read_bytes()
    if not (header := _HEADER.match(content)):
        raise UnreadableError(f"{path} is truncated, or lacks a width, height and largest value")
    magic, width, height, peak = map(int, header.groups())
    shape = (height, width, 3 if magic in (3, 6) else 1)
    dtype = np.dtype(">u2" if peak > 255 else "u1")
    size = math.prod(shape) * dtype.itemsize
    is_text = magic in (2, 3)
    starts = [header.end()] if is_text else _raster_starts(content, header, size)

    def read() -> np.ndarray:
        if is_text:
            return _parse(path, content[header.end() :], math.prod(shape)).reshape(shape)
        if (end := starts[-1] + size) > len(content):
            raise truncated(path, f"{end} bytes", f"{len(content)}")
        if content[end:].strip():
            warn(f"{path} holds {len(content) - end} bytes after its pictures, which are not read")
        return np.stack([np.ndarray(shape, dtype, content, start) for start in starts], 2)

    stacked = (height, width, len(starts), shape[2])
    return {"": pictures(stacked, dtype, read, colour=shape[2] == 3)}


def _raster_starts(content: bytes, header: re.Match[bytes], size: int) -> list[int]:
    """A binary file may hold one picture after another."""
    starts = [header.end()]
    # One byte ends the header, but Windows programs may have made two of it.
    if content.startswith(b"\r\n", starts[0] - 1) and len(content) == starts[0] + size + 1:
        return [starts[0] + 1]
    while (more := _HEADER.match(content, starts[-1] + size)) and more.groups() == header.groups():
        starts.append(more.end())
    return starts


def _parse(path: Path, raster: bytes, count: int) -> np.ndarray:
    words = re.sub(_COMMENT, b"", raster).rstrip(b"\x1a").split()
    if len(words) < count:
        raise truncated(path, f"{count} values", f"{len(words)}")
    if len(words) > count:
        warn(f"{path} holds {len(words)} values, but its header describes {count}")
    return np.array(words[:count]).astype(np.int64)
