import gzip

import numpy as np
import pytest

import torchstarm as ts
from tests.io.helpers import assert_loads_as

pytest.importorskip("spectral")

CUBE = np.arange(24, dtype="<f4").reshape(2, 3, 4)
AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
HEADER = "ENVI\nlines = 2\nsamples = 3\nbands = 4\ndata type = 4\ninterleave = bip\n"


def write(folder, header, content):
    (folder / "a.hdr").write_text(header, encoding="utf-8")
    (folder / "a.img").write_bytes(content)
    return folder / "a.hdr"


def padded(parts, before, after):
    return b"".join(b"\xee" * before + part + b"\xdd" * after for part in parts)


@pytest.mark.parametrize("interleave", AXES)
@pytest.mark.parametrize("major", [(0, 0), (7, 2)])
@pytest.mark.parametrize("minor", [(0, 0), (1, 4)])
def test_frame_offsets_are_skipped(tmp_path, interleave, major, minor):
    frames = [padded(map(bytes, frame), *minor) for frame in CUBE.transpose(AXES[interleave])]
    header = HEADER.replace("bip", interleave) + "header offset = 3\n"
    for name, (before, after) in {"major": major, "minor": minor}.items():
        header += f"{name} frame offsets = {{{before},\n {after}}}\n"
    assert_loads_as(CUBE, write(tmp_path, header, b"top" + padded(frames, *major)))


def test_one_frame_offset_is_ambiguous(tmp_path):
    with pytest.raises(ValueError, match=r"'major frame offsets' must be \{bytes before"):
        ts.io.load(write(tmp_path, HEADER + "major frame offsets = 4", bytes(999)))


def test_a_data_file_of_another_size_is_reported(tmp_path):
    with pytest.raises(ValueError, match="declares 96 bytes, but holds 95"):
        ts.io.load(write(tmp_path, HEADER, bytes(CUBE)[:-1]))
    with pytest.warns(UserWarning, match="holds 97 bytes, but its header describes 96"):
        assert_loads_as(CUBE, write(tmp_path, HEADER, bytes(CUBE) + b"\0"))


def test_a_compressed_data_file(tmp_path):
    path = write(tmp_path, HEADER + "file compression = 1", gzip.compress(bytes(CUBE)))
    assert_loads_as(CUBE, path)


@pytest.mark.parametrize(
    "header",
    [
        "; Côte d'Azur\n" + HEADER + "header offset = 2",
        HEADER + "headeroffset = 2",
        HEADER + "Header_Offset\u00a0= 2 # checked",
        HEADER + 'header offset = "2"\0\0',
        HEADER + "band names = {\n#1, #2,\n#3, #4}\nheader offset = 2\nmajor frame offsets = 0",
    ],
)
def test_headers_as_people_type_them(tmp_path, header):
    assert_loads_as(CUBE, write(tmp_path, header, b".." + bytes(CUBE)))
