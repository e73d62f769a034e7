"""NIfTI volumes."""

from pathlib import Path

import numpy as np

from torchstarm.io._variable import Variable, Variables, require


def open_nifti(path: Path) -> Variables:
    image = require("nibabel", path).load(path, mmap=False)
    return {"": Variable(image.shape, image.get_data_dtype(), lambda: np.asarray(image.dataobj))}
