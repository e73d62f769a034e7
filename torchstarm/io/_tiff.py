"""TIFF pictures, stacks and bands."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io import _geotiff
from torchstarm.io._geotiff import NO_DATA_TAG
from torchstarm.io._images import ORIENTATION_TAG, open_image, upright
from torchstarm.io._no_data import is_code, parse_code
from torchstarm.io._variable import Variable, Variables, pictures, require, truncated

# The codes of TIFF 6.0: photometric interpretations, then compressions.
_WHITE_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 2, 3, 5, 6, 8
_UNCOMPRESSED, _OLD_JPEG, _JPEG = 1, 6, 7
_PHOTOMETRIC_TAG = 262


def open_tiff(path: Path) -> Variables:
    tifffile = require("tifffile", path)

    def read(numbers: list[int], channels: int) -> np.ndarray:
        with _logged_errors_raised(), tifffile.TiffFile(path) as tiff:
            return np.ma.stack([_read_series(path, tiff.series[n], channels) for n in numbers], 2)

    def in_channels(series: Any, numbers: list[int], channels: int) -> Variable:
        height, width, *pages, _ = _shape(series)
        shape = (height, width, len(numbers), *pages, channels)
        reader = functools.partial(read, numbers, channels)
        variable = pictures(
            shape, series.dtype, reader, colour=channels == 3 and has_colour(series)
        )
        if items := _geotiff.gain_items(series.keyframe):
            return replace(variable, gains=functools.partial(_geotiff.gains, items, channels))
        return variable

    def describe(series: Any, numbers: list[int]) -> Variable:
        variable = in_channels(series, numbers, _channels(series))
        # GDAL calls any fourth band of bytes opacity. A no-data value shows that it is not.
        if _has_opacity(series) and NO_DATA_TAG in series.keyframe.tags:
            return replace(variable, whole=in_channels(series, numbers, _shape(series)[-1]))
        if (mask := _geotiff.mask_of(series)) is not None and variable.whole is None:
            whole = replace(variable, read=functools.partial(masked, variable.read, mask))
            return replace(variable, whole=whole)
        return variable

    def masked(read_values: Callable[[], np.ndarray], mask: int) -> np.ndarray:
        values, valid = read_values(), read([mask], 1)
        missing = (valid == 0).reshape(*values.shape[:2], *[1] * (values.ndim - 2))
        return np.ma.masked_array(values, np.broadcast_to(missing, values.shape))

    with _logged_errors_raised(), tifffile.TiffFile(path) as tiff:
        # A preview must not be taken for the picture.
        full = {n: one for n, one in enumerate(tiff.series) if not one.keyframe.is_reduced}
        series = full or dict(enumerate(tiff.series))
        first = next(iter(series.values()))
        if _is_for_pillow(first.keyframe, tifffile.TIFF.DECOMPRESSORS):
            return open_image(path)
        # Pages that were appended one at a time are a series each, but are meant as one stack.
        kinds = {(one.shape, one.dtype, _channels(one)) for one in series.values()}
        if len(kinds) == 1 and len(first) == 1:
            return {"": describe(first, list(series))}
        return {str(number): describe(one, [number]) for number, one in series.items()}


def _is_for_pillow(page: Any, decompressors: Any) -> bool:
    """Whether it is a plain picture in a colour space or compression that tifffile leaves be."""
    if page.bitspersample not in (1, 8):
        return False
    if page.compression == _OLD_JPEG or page.compression not in decompressors:
        return True
    if page.photometric == _YCBCR:
        return page.compression != _JPEG
    return (page.photometric, page.samplesperpixel) in ((_CMYK, 4), (_LAB, 3))


def _read_series(path: Path, series: Any, channels: int) -> np.ndarray:
    page = series.keyframe
    if page.compression != _UNCOMPRESSED:
        _check_whole(path, series)
    try:
        stored = arranged(series, series.asarray())
    except (ValueError, NotImplementedError) as error:
        if "imagecodecs" in str(error):
            require("imagecodecs", path)
        raise
    stored = stored[..., : 1 if _has_palette(series) else channels]
    values = stored
    if _has_palette(series):
        values = _coloured(stored[..., 0], series)
    elif page.tags.valueof(_PHOTOMETRIC_TAG) == _WHITE_IS_ZERO:
        values = _inverted(path, stored, page.bitspersample)
    if text := page.tags.valueof(NO_DATA_TAG):
        if (code := parse_code(str(text))) is None:
            warn(f"{path}: its no-data value is {text!r}, no number, and is ignored")
        else:
            missing = np.broadcast_to(is_code(stored, code), values.shape)
            values = np.ma.masked_array(values, missing)
    return upright(values, page.tags.valueof(ORIENTATION_TAG))


def arranged(series: Any, stored: np.ndarray) -> np.ndarray:
    """Rows, columns, whatever numbers the pages, and last the samples of a pixel."""
    axes = series.axes.ljust(2, "Q") + ("" if "S" in series.axes else "S")
    order = sorted(range(len(axes)), key=lambda axis: {"Y": 0, "X": 1, "S": 3}.get(axes[axis], 2))
    return stored.reshape(series.shape + (1,) * (len(axes) - series.ndim)).transpose(order)


def _shape(series: Any) -> tuple[int, ...]:
    return arranged(series, np.broadcast_to(False, series.shape)).shape


def _channels(series: Any) -> int:
    if has_colour(series):
        return 3
    page, samples = series.keyframe, _shape(series)[-1]
    return 1 if page.samplesperpixel == 2 and _has_opacity(series) else samples


def _has_opacity(series: Any) -> bool:
    # Writers label a further band, such as infrared, as opacity; believe it only of plain pictures.
    page = series.keyframe
    return page.dtype == np.uint8 and series.axes.endswith("S") and any(page.extrasamples)


def has_colour(series: Any) -> bool:
    """Whether a pixel is red, green, blue and perhaps opacity, and not so many bands."""
    page = series.keyframe
    is_rgb = page.photometric == _RGB or (page.photometric, page.compression) == (_YCBCR, _JPEG)
    return _has_palette(series) or (is_rgb and page.samplesperpixel == 3 + _has_opacity(series))


def _has_palette(series: Any) -> bool:
    page = series.keyframe
    # The palette of an ImageJ stack only says how its measurements are shown.
    is_display = series.kind == "imagej" and series.size > page.size
    return page.photometric == _PALETTE and page.colormap is not None and not is_display


def _coloured(indices: np.ndarray, series: Any) -> np.ndarray:
    """Each page in the colours of its own palette."""
    planes = indices.reshape(*indices.shape[:2], -1)
    planes = planes.view(np.uint8) if planes.dtype == bool else planes
    pages = series if len(series) == planes.shape[2] else [series.keyframe] * planes.shape[2]
    palettes = np.stack([page.aspage().colormap.T for page in pages])
    # A palette has 16 bits. Writers widen 8 by a factor of 256 or 257, or not at all.
    if ((palettes % 256 == 0) | (palettes % 257 == 0)).all():
        palettes = (palettes >> 8).astype(np.uint8)
    return palettes[np.arange(len(palettes)), planes].reshape(*indices.shape, 3)


def _inverted(path: Path, stored: np.ndarray, bits: int) -> np.ndarray:
    if stored.dtype.kind in "bu":
        return stored ^ stored.dtype.type(2**bits - 1)
    warn(f"{path} has white as zero, but {stored.dtype} has no value for black; read as stored")
    return stored


def _check_whole(path: Path, series: Any) -> None:
    """Some decoders make up the rest of a strip that is cut short."""
    for page in filter(None, series):
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)), default=0)
        if end > (size := page.parent.filehandle.size):
            raise truncated(path, f"at least {end} bytes", f"{size}")


@contextlib.contextmanager
def _logged_errors_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and returns those before the break."""
    errors = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        yield
    finally:
        logger.removeFilter(intercept)
    if errors:
        raise OSError(errors[0])
