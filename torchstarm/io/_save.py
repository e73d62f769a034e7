"""Write a tensor in the format that the file's extension names."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from torchstarm._files import PathLike, as_path, atomic_write
from torchstarm._inputs import TensorLike, as_array
from torchstarm._memory import format_bytes
from torchstarm._warnings import warn
from torchstarm.io._arrays import to_numpy
from torchstarm.io._formats import suffix_of
from torchstarm.io._nifti import write_nifti
from torchstarm.io._variable import require

_LARGEST_MAT = 2**31
# Estimates overshoot the range of their picture a little, which must not change the bit depth.
_OVERSHOOT = 1.5


def save(path: PathLike, tensor: TensorLike, *, overwrite: bool = False) -> None:
    """Write a tensor `(height, width, bands or frames)`, whole or not at all.

    `.npy`, `.npz`, `.pt`, `.mat`, `.tif` (a page for each slice), `.nii` and `.nii.gz` keep every
    value. `.png` takes 1 or 3 slices and rounds them: data from 0 to 1 is scaled to 8 bits, and
    other data keeps its values, in 8 or 16 bits.

    Args:
        path: The file. Its extension, in any case, gives the format.
        tensor: The values, on any device.
        overwrite: Whether to replace a file that exists.

    Raises:
        FileExistsError: If the file exists and `overwrite` is false.
        ValueError: If the format is unknown, or cannot hold this tensor.
    """
    path = as_path(path)
    array = to_numpy(as_array(tensor, "tensor"))
    check_savable(path, array)
    with atomic_write(path, overwrite=overwrite) as temporary:
        _WRITERS[suffix_of(path)](temporary, array)


def check_savable(path: Path, like: TensorLike) -> None:
    """Raise unless the format of `path` can be written, and can hold a tensor such as `like`."""
    suffix = suffix_of(path)
    if suffix not in _WRITERS:
        raise ValueError(f"cannot write {path}: its extension must be one of {' '.join(_WRITERS)}")
    if suffix in _LIBRARIES:
        require(_LIBRARIES[suffix], path)
    if reason := _obstacle(suffix, as_array(like, "tensor")):
        raise ValueError(f"cannot write {path}: {reason}; use .npy")


def _obstacle(suffix: str, tensor: torch.Tensor) -> str | None:
    shape = tuple(tensor.shape)
    if suffix == ".mat" and tensor.nbytes >= _LARGEST_MAT:
        return f"a .mat file holds less than 2 GiB, got {format_bytes(tensor.nbytes)}"
    if suffix in _LIBRARIES and (len(shape) not in (2, 3) or 0 in shape):
        return f"the tensor must have shape (height, width, slices), got {shape}"
    if suffix != ".png":
        return None
    if shape[2:] not in ((), (1,), (3,)):
        return f"a PNG holds 1 or 3 slices, got {shape[2]}"
    array = to_numpy(tensor)
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        return "a PNG holds only real, finite values"
    largest = 255 if shape[2:] == (3,) else 65535
    if _white(array) > largest or array.max() > _OVERSHOOT * largest:
        return f"this PNG holds values up to {largest}, got {array.max():g}"
    return None


def _white(array: np.ndarray) -> int:
    """The value that stands for white in a picture."""
    room = 1 if (array % 1 == 0).all() else _OVERSHOOT
    scales = (255, 65535) if array.dtype.kind in "iu" else (1, 255, 65535)
    return next((scale for scale in scales if float(array.max()) <= room * scale), 65535)


def _write_png(path: Path, array: np.ndarray) -> None:
    white = _white(array)
    dtype = np.uint16 if white > 255 else np.uint8
    levels = np.rint(np.atleast_3d(array).astype(np.float64) * (255 if white == 1 else 1))
    pixels = levels.clip(0, np.iinfo(dtype).max)
    if clipped := np.count_nonzero(pixels != levels):
        warn(f"{clipped} values outside 0 to {white} were clipped in the PNG; .tif keeps them")
    pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
    require("imageio.v3", path).imwrite(path, pixels.astype(dtype), extension=".png")


def _write_tiff(path: Path, array: np.ndarray) -> None:
    pages = np.moveaxis(np.atleast_3d(array), -1, 0)
    one_block = array.dtype != bool  # tifffile would keep only the first of such bilevel pages
    with require("tifffile", path).TiffWriter(path, bigtiff=array.nbytes > 2**31) as tiff:
        for page in pages:
            tiff.write(page, photometric="minisblack", metadata=None, contiguous=one_block)


# Given a name, NumPy and SciPy would add their own extension to one in upper case.
def _write_npy(path: Path, array: np.ndarray) -> None:
    with path.open("wb") as file:
        np.save(file, array)


def _write_npz(path: Path, array: np.ndarray) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, tensor=array)


def _write_mat(path: Path, array: np.ndarray) -> None:
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, {"tensor": array})


def _write_pt(path: Path, array: np.ndarray) -> None:
    with path.open("wb") as file:
        torch.save(torch.from_numpy(array.copy()), file)


_WRITERS: dict[str, Callable[[Path, np.ndarray], None]] = {
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".pt": _write_pt,
    ".mat": _write_mat,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".png": _write_png,
    ".nii": write_nifti,
    ".nii.gz": write_nifti,
}
_LIBRARIES = {
    ".tif": "tifffile",
    ".tiff": "tifffile",
    ".png": "imageio.v3",
    ".nii": "nibabel",
    ".nii.gz": "nibabel",
}
