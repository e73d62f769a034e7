"""Photographs and animations."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._netpbm import MAGIC_NUMBERS, open_netpbm
from torchstarm.io._variable import UnreadableError, Variables, pictures, require

ORIENTATION_TAG = 274  # in TIFF and EXIF alike
_PNG_DEPTH, _PNG_COLOUR_TYPE = 24, 25  # offsets in the file
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_JPEG_EXIF, _JPEG_SCAN = 0xE1, 0xDA


def open_image(path: Path) -> Variables:
    with path.open("rb") as file:
        start = file.read(_PNG_COLOUR_TYPE + 1)
    if start.startswith(MAGIC_NUMBERS):
        return open_netpbm(path)
    if start.startswith(b"\xff\xd8") and (deep := _open_deep_jpeg(path)):
        return deep
    pillow = require("PIL.Image", path)
    with pillow.open(path) as image:
        # Cameras append previews and depth maps to a JPEG.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        bits = start[_PNG_DEPTH] if image.format == "PNG" else None
        is_grey = image.mode in ("1", "L", "LA", "F") or image.mode.startswith("I")
        is_grey = is_grey or (bits == 16 and start[_PNG_COLOUR_TYPE] == 4)
        shape = (image.height, image.width, count, 1 if is_grey else 3)
        dtype = np.dtype(bool if image.mode == "1" else np.uint16 if bits == 16 else np.uint8)

    def read() -> np.ndarray:
        # Given a name, Pillow maps a plain TIFF into memory, and then turns it wrongly.
        with path.open("rb") as file, pillow.open(file) as image:
            if bits == 16:  # Pillow would keep only 8 of them
                frames = require("imagecodecs", path).apng_decode(path.read_bytes())
                frames = frames.reshape(count, *shape[:2], -1)[..., : shape[3]]
            else:
                frames = np.stack([_frame(image, index, is_grey) for index in range(count)])
            if is_grey and bits in (2, 4):
                frames //= 255 // (2**bits - 1)  # Pillow has stretched them to 8 bits
            if image.format == "GIF" and count > 1:
                _check_trailer(path)
            return upright(np.moveaxis(frames, 0, 2), image.getexif().get(ORIENTATION_TAG))

    return {"": pictures(shape, dtype, read, colour=not is_grey)}


def upright(picture: np.ndarray, orientation: int | None) -> np.ndarray:
    """Turn and mirror rows and columns as one of EXIF's eight orientations asks."""
    if orientation in (5, 6, 7, 8):
        picture = picture.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        picture = picture[::-1]
    return picture[:, ::-1] if orientation in (2, 3, 6, 7) else picture


def _frame(image: Any, index: int, is_grey: bool) -> np.ndarray:
    """Transparency is dropped, and palettes and other colour spaces become RGB."""
    image.seek(index)
    if is_grey:
        return np.atleast_3d(np.asarray(image))[..., :1]
    return np.asarray(image.convert("RGBA" if image.mode == "P" else "RGB"))[..., :3]


def _check_trailer(path: Path) -> None:
    """A GIF does not count its frames, so only its last byte shows that all are there."""
    if not path.read_bytes().rstrip(b"\0\r\n").endswith(b"\0;"):
        warn(f"{path} does not end as a GIF does. Is it truncated?")


def _open_deep_jpeg(path: Path) -> Variables:
    """Nothing for the usual 8 bits, which are all that Pillow reads."""
    content, position = path.read_bytes(), 2
    segments: dict[int, bytes] = {}
    marker = re.compile(rb"\xff+(.)(..)", re.DOTALL)
    while _JPEG_SCAN not in segments and (match := marker.match(content, position)):
        position = match.start(2) + int.from_bytes(match[2])
        segments.setdefault(match[1][0], content[match.end() : position])
    frame = next((segments[kind] for kind in segments.keys() & _JPEG_FRAMES), None)
    if frame is None or frame[0] == 8:
        return {}
    shape = (int.from_bytes(frame[1:3]), int.from_bytes(frame[3:5]), frame[5])

    def read() -> np.ndarray:
        if content.find(b"\xff\xd9", position) < 0:
            raise UnreadableError(f"{path} is truncated: it ends inside the picture")
        exif = require("PIL.Image", path).Exif()
        if segments.get(_JPEG_EXIF, b"").startswith(b"Exif"):
            exif.load(segments[_JPEG_EXIF])
        picture = require("imagecodecs", path).jpeg_decode(content)
        return upright(picture, exif.get(ORIENTATION_TAG))

    return {"": pictures(shape, np.dtype(np.uint16), read, colour=shape[2] == 3)}
