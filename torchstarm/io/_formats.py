"""Which reader opens which file, and a folder of frames as one tensor."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchstarm.io._arrays import open_npy, open_npz, open_pt
from torchstarm.io._envi import header_of, open_envi
from torchstarm.io._hdf5 import open_hdf5
from torchstarm.io._images import open_image
from torchstarm.io._matlab import open_mat
from torchstarm.io._netcdf import open_netcdf
from torchstarm.io._nifti import open_nifti
from torchstarm.io._tiff import open_tiff
from torchstarm.io._variable import UnreadableError, Variable, Variables, reading
from torchstarm.io._video import open_video

_Reader = Callable[[Path], Variables]

_IMAGES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".pbm", ".pgm", ".ppm")
VIDEOS = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".y4m")
NETCDF = (".nc", ".nc4", ".nc3", ".cdf")
_FRAME_READERS: dict[str, _Reader] = {
    **dict.fromkeys(_IMAGES, open_image),
    **dict.fromkeys((".tif", ".tiff"), open_tiff),
}
_READERS: dict[str, _Reader] = {
    ".npy": open_npy,
    ".npz": open_npz,
    **dict.fromkeys((".pt", ".pth"), open_pt),
    ".hdr": open_envi,
    **dict.fromkeys((".nii", ".nii.gz"), open_nifti),
    **dict.fromkeys(NETCDF, open_netcdf),
    **_FRAME_READERS,
}
_KEYED_READERS: dict[str, Callable[[Path, str | None], Variables]] = {
    ".mat": open_mat,
    **dict.fromkeys((".h5", ".hdf5"), open_hdf5),
}
READ_BY_SUFFIX = (*_READERS, *_KEYED_READERS, *VIDEOS)
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)  # ITU-R BT.601, as in video


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def name_of(key: str) -> str:
    """The name of the variable that a user's `key`, such as `/scan/cube`, stands for."""
    return str(key).strip("/").replace("/", ".")


def open_variables(path: Path, key: str | None = None, *, colour: bool) -> Variables:
    """The arrays in a file or folder. Frames are grey, or with `colour` three slices each.

    Given the `key` that is wanted, a reader overlooks faults elsewhere in the file.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    with reading(path):
        variables = _open(path, None if key is None else name_of(key), colour)
    return {name: _in_slices(variable, colour) for name, variable in variables.items()}


def _open(path: Path, key: str | None, colour: bool) -> Variables:
    if path.is_dir():
        return _open_folder(path)
    if path.stat().st_size == 0:
        raise UnreadableError(f"{path} is empty")
    suffix = suffix_of(path)
    if suffix in VIDEOS:
        return open_video(path, colour=colour)
    if suffix in _KEYED_READERS:
        return _KEYED_READERS[suffix](path, key)
    if suffix in _READERS:
        return _READERS[suffix](path)
    if header_of(path):
        return open_envi(path)
    raise UnreadableError(
        f"{path} has no ENVI header beside it, and its extension is none of "
        f"{' '.join(READ_BY_SUFFIX)}"
    )


def _in_slices(variable: Variable, colour: bool) -> Variable:
    height_and_width, frames = variable.shape[:2], math.prod(variable.shape[2:-1])
    if not variable.colour_frames:
        return variable

    def read() -> np.ndarray:
        array = variable.read()
        if not colour:
            # Relative to green, so that a grey frame stored as colour keeps its exact values.
            values, missing = np.ma.getdata(array), np.ma.getmask(array)
            green = values[..., 1:2].astype(np.promote_types(array.dtype, np.float32))
            with np.errstate(over="ignore", invalid="ignore"):  # under the mask
                array = green + ((values - green) * _LUMA).sum(-1, keepdims=True)
            if missing.any():
                array = np.ma.masked_array(array, missing.any(-1, keepdims=True))
        return array.reshape(*array.shape[:2], -1)

    shape = (*height_and_width, frames * (3 if colour else 1))
    return Variable(shape, variable.dtype, read, whole=variable.whole or variable)


def _open_folder(folder: Path) -> Variables:
    """One variable for each extension, so that a stray picture is not taken for a frame."""
    groups: dict[str, list[Path]] = {}
    for file in sorted(folder.iterdir(), key=_natural_order):
        if suffix_of(file) in _FRAME_READERS and not file.name.startswith("."):
            kind = suffix_of(file)[1:].replace("jpeg", "jpg").replace("tiff", "tif")
            groups.setdefault(kind, []).append(file)
    if not groups:
        raise UnreadableError(f"{folder} is a folder with no images in it")
    return {kind: _stacked(files) for kind, files in groups.items()}


def _natural_order(file: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"(\d+)", file.stem.casefold())
    return [int(part) if part.isdecimal() else part for part in parts], file.name


def _stacked(files: list[Path]) -> Variable:
    first = _frame(files[0])
    channels = math.prod(first.shape[2:])

    def read() -> np.ndarray:
        frames: list[np.ndarray] = []
        for file in files:
            with reading(file):
                frame = _frame(file).read()
            frames.append(frame.reshape(*frame.shape[:2], -1))
            if frames[-1].shape != frames[0].shape:
                raise UnreadableError(
                    f"frames must have one shape, but {files[0]} has {frames[0].shape} and "
                    f"{file.name} has {frames[-1].shape}"
                )
        return np.ma.stack(frames, axis=2)

    shape = (*first.shape[:2], len(files), channels)
    return Variable(shape, first.dtype, read, colour_frames=channels == 3)


def _frame(file: Path) -> Variable:
    with reading(file):
        return next(iter(_FRAME_READERS[suffix_of(file)](file).values()))
