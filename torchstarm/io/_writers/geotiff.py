"""A map, in the layout and with the tags of its original."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchstarm.io import _geotiff
from torchstarm.io._images import ORIENTATION_TAG, upright
from torchstarm.io._storage import Storage
from torchstarm.io._tiff import arranged, has_colour
from torchstarm.io._variable import require
from torchstarm.io._writers.request import Request

LARGEST_PLAIN = 2**31  # bytes, past which BigTIFF is needed
_UNDOING = {6: 8, 8: 6}  # every other orientation undoes itself
_DEFLATE = 8
_LOSSLESS = (1, 5, 8, 32773, 32946, 34925, 50000)  # none, LZW, Deflate, PackBits, LZMA, Zstandard
_NOTE_TAGS = (269, 306, 315, 33432)  # document, date, artist, copyright
_TEXT = 2  # the type of a tag


def write_map(request: Request, array: np.ndarray, path: Path, series: Any) -> None:
    page, code = series.keyframe, _geotiff.no_data(series.keyframe)
    orientation = page.tags.valueof(ORIENTATION_TAG)
    array = upright(array, _UNDOING.get(orientation, orientation))
    array = array.reshape(*array.shape[:2], -1)
    dtype = np.dtype(np.uint8) if series.dtype == bool else series.dtype
    array, is_as_stored = request.store(
        array, Storage(dtype, codes=() if code is None else (code,))
    )

    assert request.like is not None
    bands, samples = array.shape[2], page.samplesperpixel
    has_own_bands = bands in (
        request.like.variable.shape[2],
        request.like.whole().variable.shape[2],
    )
    if has_own_bands and len(series) == 1 and bands == samples - 1 and is_as_stored:
        opacity = arranged(series, series.asarray())[..., -1:]  # which is not read
        array, bands = np.concatenate([array, opacity.reshape(*array.shape[:2], 1)], 2), samples
    # A page for each date stays so. Anything else is one page, which is all that GDAL shows.
    is_paged = series.size > page.size or len(_full_pages(series)) > 1
    samples = samples if is_paged and bands % samples == 0 else bands
    is_rgb = page.photometric != 1 and samples >= 3 and (has_colour(series) or samples > 3)
    is_planar = samples > 1 and page.planarconfig == 2
    options = {
        "photometric": "rgb" if is_rgb else "minisblack",
        "planarconfig": None if samples == 1 else "separate" if is_planar else "contig",
        "extrasamples": _extra_samples(page, samples, is_rgb),
        "compression": page.compression if page.compression in _LOSSLESS else _DEFLATE,
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
        "description": None
        if page.is_shaped or page.is_ome or page.is_imagej
        else page.description.encode() or None,
        "extratags": list(_tags(request, page, has_own_bands)),
        **resolution(page),
    }
    # The tags are copied as bytes, so their order must stay.
    kind = {"bigtiff": array.nbytes > LARGEST_PLAIN, "byteorder": series.parent.byteorder}
    with require("tifffile", path).TiffWriter(path, **kind) as tiff:
        for picture in np.split(array, bands // samples, 2):
            picture = np.moveaxis(picture, 2, 0) if is_planar else picture
            tiff.write(picture[..., 0] if samples == 1 else picture, metadata=None, **options)


def _full_pages(series: Any) -> list[Any]:
    return [
        one
        for one in series.parent.series
        if one.shape == series.shape and not one.keyframe.is_mask
    ]


def _extra_samples(page: Any, samples: int, is_rgb: bool) -> tuple[int, ...] | None:
    count = samples - (3 if is_rgb else 1)
    return (page.extrasamples if len(page.extrasamples) == count else (0,) * count) or None


def _tags(request: Request, page: Any, has_own_bands: bool) -> Iterator[tuple[Any, ...]]:
    for number in (*_geotiff.PLACEMENT_TAGS, *_NOTE_TAGS, ORIENTATION_TAG):
        if tag := page.tags.get(number):
            yield tag.astuple()
    if text := page.tags.valueof(_geotiff.NO_DATA_TAG):
        yield _geotiff.NO_DATA_TAG, _TEXT, 0, "nan" if request.is_difference else text, False
    items = _geotiff.metadata(page)
    for item in list(items):
        if (
            item.get("name", "").startswith("STATISTICS_")
            or ("sample" in item.attrib and not has_own_bands)
            or (item.get("role") == "offset" and request.is_difference)
        ):
            items.remove(item)
    if len(items):
        yield (
            _geotiff.METADATA_TAG,
            _TEXT,
            0,
            ElementTree.tostring(items, "unicode").encode(),
            False,
        )


def resolution(page: Any) -> dict[str, Any]:
    ratios = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
    if not all(isinstance(ratio, tuple) and math.prod(ratio) for ratio in ratios):
        return {}
    return {"resolution": ratios, "resolutionunit": page.resolutionunit}
