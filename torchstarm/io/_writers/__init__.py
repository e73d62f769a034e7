"""Which writer makes which file. A new format is one `Writer`, named here."""

from pathlib import Path

from torchstarm.io._envi import header_of
from torchstarm.io._formats import READ_BY_SUFFIX, suffix_of
from torchstarm.io._writers import arrays, envi, netcdf, nifti, png, tiff, video
from torchstarm.io._writers.request import Writer

_WRITERS = (
    *(arrays.NPY, arrays.NPZ, arrays.PT, arrays.MAT),
    *(tiff.TIFF, png.PNG, nifti.NIFTI, netcdf.NETCDF, envi.ENVI, video.VIDEO),
)
_BY_SUFFIX = {suffix: writer for writer in _WRITERS for suffix in writer.suffixes}


def writer_for(path: Path) -> Writer:
    if suffix_of(path) not in _BY_SUFFIX:
        raise ValueError(
            f"cannot write {path}: its extension must be one of {' '.join(_BY_SUFFIX)}"
        )
    return _BY_SUFFIX[suffix_of(path)]


def writer_of(original: Path) -> Writer | None:
    """The one for the format of a file that exists."""
    if original.is_dir():
        return None
    if suffix_of(original) not in READ_BY_SUFFIX and header_of(original):
        return envi.ENVI
    return _BY_SUFFIX.get(suffix_of(original))
