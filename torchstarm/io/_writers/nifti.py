"""NIfTI volumes and series."""

from pathlib import Path

import numpy as np

from torchstarm.io._storage import Storage
from torchstarm.io._variable import require
from torchstarm.io._writers.request import Request, Writer, is_same_grid, other_grid, wrong_axes

_LONGEST_IN_VERSION_1 = 2**15 - 1
_MOST_AXES = 7


def _write(request: Request, array: np.ndarray, path: Path) -> None:
    nibabel = require("nibabel", path)
    array = array.astype(np.uint8) if array.dtype == bool else array
    if request.like is None:
        # More programs read version 1.
        is_long = max(array.shape) > _LONGEST_IN_VERSION_1
        kind = nibabel.Nifti2Image if is_long else nibabel.Nifti1Image
        kind(array, np.eye(4), dtype=array.dtype).to_filename(path)
        return
    original = nibabel.load(request.like.path, mmap=False)
    if not isinstance(original, nibabel.Nifti1Image):  # CIFTI, which is an extension of NIfTI-2
        original = nibabel.Nifti2Image.from_filename(request.like.path, mmap=False)
    if is_same_grid(array.shape, original.shape):
        array = array.reshape(original.shape)
    packing = float(original.dataobj.slope), float(original.dataobj.inter)
    stored, is_packed = request.store(array, Storage(original.get_data_dtype(), *packing))
    # With no affine given, the header keeps both of its own, and their codes.
    image = type(original)(stored, None, original.header, dtype=stored.dtype)
    image.header.set_slope_inter(*(packing if is_packed else (1, 0)))
    if request.is_difference:
        image.header["cal_min"] = image.header["cal_max"] = 0  # the range to display
    image.to_filename(path)


def _obstacle(request: Request, array: np.ndarray) -> str | None:
    if request.like is not None:
        stored = request.like.variable.shape
        if not is_same_grid(array.shape, stored) and array.shape[:3] != stored[:3]:
            return other_grid(request.like, array, stored)
    return wrong_axes(array, _MOST_AXES)


NIFTI = Writer(
    (".nii", ".nii.gz"),
    _write,
    "nibabel",
    _obstacle,
    lambda like: "affine and header",
    lambda like: True,
)
