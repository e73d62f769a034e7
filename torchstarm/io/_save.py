"""Write a tensor in the format that the file's extension names."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchstarm._files import PathLike, as_path, atomic_writes
from torchstarm._inputs import TensorLike, as_array
from torchstarm._warnings import warn
from torchstarm.io._arrays import to_numpy
from torchstarm.io._source import Source
from torchstarm.io._variable import require
from torchstarm.io._writers import writer_for, writer_of
from torchstarm.io._writers.request import Request


def save(
    path: PathLike,
    tensor: TensorLike,
    *,
    overwrite: bool = False,
    like: PathLike | None = None,
    key: str | None = None,
    exact: bool = False,
    gains: bool = False,
) -> None:
    """Write a tensor `(height, width, bands or frames)`, or one of more axes, whole or not at all.

    `.npy`, `.npz`, `.pt`, `.mat`, `.tif` (a page for each slice), `.nii`, `.nii.gz`, `.nc` and
    ENVI's `.hdr` keep every value. `.png` takes 1 or 3 slices and rounds them: data from 0 to 1 is
    scaled to 8 bits, and other data keeps its values, in 8 or 16 bits. So does video, which is
    grey or `(height, width, frames, 3)`, and lossless as `.mkv` or `.avi`.

    Args:
        path: The file. Its extension, in any case, gives the format.
        tensor: The values, on any device. NaN means missing.
        overwrite: Whether to replace a file that exists.
        like: The file that the values came from, in the same format. The new one takes its NIfTI
            header, GeoTIFF georeferencing, ENVI header, NetCDF coordinates and other variables, or
            frame rate and sound. It also takes its type, packing and no-data value. Values are
            rounded to those, and clipped with a warning if they overshoot a little; if that would
            spoil them they are stored as floats, with a warning.
        key: Which array of `like` the values are, as for `load`.
        exact: Store floats, and not the type of `like`. For video, use no lossy codec.
        gains: Undo the gains and offsets of `like`, which `load(gains=True)` applied.

    Raises:
        FileExistsError: If the file exists and `overwrite` is false.
        ValueError: If the format is unknown or cannot hold this tensor, or `like` has another grid.
    """
    path, array = as_path(path), to_numpy(as_array(tensor, "tensor"))
    if like is None and (key is not None or gains):
        raise ValueError(
            f"{'gains' if gains else 'key'} describes the file `like`, which is missing"
        )
    source = None if like is None else Source.open(like, key)
    if source is not None and not can_imitate(path, source):
        if writer_for(path) is not writer_of(source.path):
            warn(f"{path} takes nothing from {source.path}, which has another format")
        source = None
    write([(Request(path, source, exact, gains), array)], overwrite=overwrite)


def can_imitate(path: Path, source: Source) -> bool:
    writer = writer_for(path)
    return writer.keeps is not None and writer is writer_of(source.path)


def check_savable(request: Request, array: np.ndarray) -> None:
    """Raise unless the format can be written, and can hold an array such as this."""
    writer = writer_for(request.path)
    if writer.library:
        require(writer.library, request.path)
    if reason := writer.obstacle(request, array):
        raise ValueError(f"cannot write {request.path}: {reason}; use .npy")


def write(contents: Sequence[tuple[Request, np.ndarray]], *, overwrite: bool) -> None:
    """All of the files, or none."""
    for request, array in contents:
        check_savable(request, array)
    files = [writer_for(request.path).files(request) for request, _ in contents]
    with atomic_writes([path for own in files for path in own], overwrite=overwrite) as temporaries:
        places = iter(temporaries)
        for (request, array), own in zip(contents, files, strict=True):
            writer = writer_for(request.path)
            writer.write(request, _without_gains(request, array), *(next(places) for _ in own))


def _without_gains(request: Request, array: np.ndarray) -> np.ndarray:
    if not request.gains or request.like is None or request.like.variable.gains is None:
        return array
    array, whole = np.atleast_3d(array), request.like.whole()
    source = whole if array.shape[-1] == whole.variable.shape[-1] else request.like
    factors, offsets = source.gains(array.shape[-1])
    return (array - (0 if request.is_difference else offsets)) / factors
