"""TIFF stacks, and maps or ImageJ stacks in the layout of their original."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchstarm.io import _geotiff
from torchstarm.io._images import ORIENTATION_TAG, upright
from torchstarm.io._source import Source
from torchstarm.io._variable import require
from torchstarm.io._writers.geotiff import LARGEST_PLAIN, resolution, write_map
from torchstarm.io._writers.request import Request, Writer, other_grid, wrong_axes

_MOST_AXES = 6
_SIDECARS = (".tfw", ".tifw", ".wld", ".prj")
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")


def _write(request: Request, array: np.ndarray, path: Path, *copies: Path) -> None:
    array = np.atleast_3d(array)
    for sidecar, copy in zip(_sidecars(request.like), copies, strict=True):
        shutil.copyfile(sidecar, copy)
    if request.like is None:
        return _write_stack(array, path)
    with _series(request.like) as series:
        page = series.keyframe
        if _geotiff.is_map(page):
            return write_map(request, array, path, series)
        is_same = array.shape[:2] == (page.imagelength, page.imagewidth)
        if _is_calibrated(series) and is_same and array.size == series.size and array.dtype == "f4":
            return _write_imagej(array, path, series)
    return _write_stack(array, path)


def _write_stack(array: np.ndarray, path: Path) -> None:
    pages = np.moveaxis(array, (0, 1), (-2, -1))
    one_block = array.dtype != bool  # tifffile would keep only the first of such bilevel pages
    with require("tifffile", path).TiffWriter(path, bigtiff=array.nbytes > LARGEST_PLAIN) as tiff:
        if array.ndim > 3:
            tiff.write(pages if one_block else pages.astype(np.uint8), photometric="minisblack")
            return
        for page in pages:
            tiff.write(page, photometric="minisblack", metadata=None, contiguous=one_block)


def _write_imagej(array: np.ndarray, path: Path, series: Any) -> None:
    pages = np.moveaxis(array, (0, 1), (-2, -1)).reshape(series.shape)
    notes = {k: v for k, v in series.parent.imagej_metadata.items() if k not in _IMAGEJ_LAYOUT}
    require("tifffile", path).imwrite(
        path,
        pages,
        imagej=True,
        metadata=notes | {"axes": series.axes},
        **resolution(series.keyframe),
    )


def _is_calibrated(series: Any) -> bool:
    return series.kind == "imagej" and set(series.axes) <= set("TZCYX")


@contextlib.contextmanager
def _series(like: Source) -> Iterator[Any]:
    with require("tifffile", like.path).TiffFile(like.path) as tiff:
        full = [one for one in tiff.series if not one.keyframe.is_reduced] or tiff.series
        yield tiff.series[int(like.name)] if like.name else full[0]


def _sidecars(like: Source | None) -> list[Path]:
    """A world file and a projection, which place a TIFF from beside it."""
    suffixes = (*_SIDECARS, *map(str.upper, _SIDECARS))
    found = [like.path.with_suffix(suffix) for suffix in suffixes] if like else []
    return list({path.suffix.lower(): path for path in found[::-1] if path.is_file()}.values())


def _files(request: Request) -> list[Path]:
    return [
        request.path,
        *(request.path.with_suffix(one.suffix) for one in _sidecars(request.like)),
    ]


def _obstacle(request: Request, array: np.ndarray) -> str | None:
    if request.like is not None:
        with _series(request.like) as series:
            page = series.keyframe
            grid = upright(
                np.broadcast_to(0, (page.imagelength, page.imagewidth)),
                page.tags.valueof(ORIENTATION_TAG),
            ).shape
            if (_geotiff.is_map(page) or _sidecars(request.like)) and array.shape[:2] != grid:
                return other_grid(request.like, array, grid)
    return wrong_axes(array, _MOST_AXES)


def _is_map(like: Source) -> bool:
    with _series(like) as series:
        return _geotiff.is_map(series.keyframe)


def _keeps(like: Source) -> str:
    with _series(like) as series:
        if _geotiff.is_map(series.keyframe):
            return "georeferencing, no-data value and bands"
        if _sidecars(like):
            return "world file"
        return "axes and calibration" if _is_calibrated(series) else ""


TIFF = Writer((".tif", ".tiff"), _write, "tifffile", _obstacle, _keeps, _is_map, _files)
