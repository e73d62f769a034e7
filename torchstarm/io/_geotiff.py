"""The tags that make a TIFF a map: GeoTIFF's own, and those that GDAL adds."""

from decimal import Decimal
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchstarm.io._no_data import parse_code

# Pixel size, tie points, matrix, the three parts of the coordinate system, and a camera model.
PLACEMENT_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
METADATA_TAG = 42112  # XML with the names, units and gains of the bands
NO_DATA_TAG = 42113


def is_map(page: Any) -> bool:
    return any(tag in page.tags for tag in (*PLACEMENT_TAGS, METADATA_TAG, NO_DATA_TAG))


def no_data(page: Any) -> Decimal | None:
    return parse_code(str(page.tags.valueof(NO_DATA_TAG)))


def mask_of(series: Any) -> int | None:
    """The number of the series that says which pixels of this one are valid, if there is one."""
    size = series.keyframe.imagelength, series.keyframe.imagewidth
    for number, other in enumerate(series.parent.series):
        if other.keyframe.is_mask and other is not series and other.shape == size:
            return number
    return None


def metadata(page: Any) -> ElementTree.Element:
    """Its items; none if it is absent or no XML."""
    try:
        return ElementTree.fromstring(page.tags.valueof(METADATA_TAG) or "")
    except ElementTree.ParseError:
        return ElementTree.Element("GDALMetadata")


def gain_items(page: Any) -> list[ElementTree.Element]:
    return [item for item in metadata(page) if item.get("role") in ("scale", "offset")]


def gains(items: list[ElementTree.Element], bands: int) -> tuple[np.ndarray, np.ndarray]:
    """The factor and the offset of each band."""
    factors, offsets = np.ones(bands), np.zeros(bands)
    for item in items:
        if (band := int(item.get("sample", 0))) < bands:
            (factors if item.get("role") == "scale" else offsets)[band] = float(item.text or "")
    return factors, offsets
