"""NIfTI volumes."""

from pathlib import Path

import numpy as np

from torchstarm.io._variable import Variable, Variables, require

_LONGEST_IN_VERSION_1 = 2**15 - 1


def open_nifti(path: Path) -> Variables:
    image = require("nibabel", path).load(path, mmap=False)
    return {"": Variable(image.shape, image.get_data_dtype(), lambda: np.asarray(image.dataobj))}


def write_nifti(path: Path, array: np.ndarray) -> None:
    """Version 1, which more programs read, unless an axis is too long for it."""
    nibabel = require("nibabel", path)
    array = array.astype(np.uint8) if array.dtype == bool else array
    image = nibabel.Nifti2Image if max(array.shape) > _LONGEST_IN_VERSION_1 else nibabel.Nifti1Image
    image(array, np.eye(4), dtype=array.dtype).to_filename(path)
