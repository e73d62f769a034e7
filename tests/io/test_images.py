import os
import struct
import zlib

import numpy as np
import pytest

import torchstarm as ts
from tests.io.helpers import assert_loads_as, levels

Image, ImageOps, imagecodecs = map(
    pytest.importorskip, ("PIL.Image", "PIL.ImageOps", "imagecodecs")
)

COLOURS = levels(8, 5, 7, 3)


def exif_with(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    return exif


def write_png(path, values, bits, **chunks):
    height, width, channels = values.shape
    digits = values[..., None] >> np.arange(bits)[::-1] & 1
    rows = b"".join(b"\0" + bytes(np.packbits(row)) for row in digits)
    kind = 3 if "PLTE" in chunks else {1: 0, 2: 4, 3: 2, 4: 6}[channels]
    header = struct.pack(">IIBB3x", width, height, bits, kind)
    content = b"\x89PNG\r\n\x1a\n"
    for name, data in {"IHDR": header, **chunks, "IDAT": zlib.compress(rows), "IEND": b""}.items():
        chunk = name.encode() + data
        content += len(data).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("bits", "channels"), [(1, 1), (2, 1), (4, 1)] + [(b, c) for b in (8, 16) for c in (1, 2, 3, 4)]
)
@pytest.mark.parametrize("height", [1, 5])
def test_a_png_keeps_its_values_at_every_depth(tmp_path, bits, channels, height):
    values = levels(bits, height, 7, channels)
    chunks = {"tRNS": bytes(2 * channels)} if channels in (1, 3) and height == 1 else {}
    write_png(tmp_path / "a.png", values, bits, gAMA=(45455).to_bytes(4), **chunks)
    assert_loads_as(values[..., : 1 if channels < 3 else 3], tmp_path / "a.png")


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_a_palette_of_any_depth_gives_its_colours(tmp_path, bits):
    indices, palette = levels(bits, 5, 7, 1), levels(8, 2**bits, 3)
    write_png(tmp_path / "a.png", indices, bits, PLTE=bytes(palette), tRNS=b"\x10\x80")
    assert_loads_as(palette[indices[..., 0]], tmp_path / "a.png")


@pytest.mark.parametrize("channels", [1, 3])
def test_a_deep_animation_keeps_its_values(tmp_path, channels):
    frames = levels(16, 4, 5, 7, channels)
    (tmp_path / "a.png").write_bytes(imagecodecs.apng_encode(frames.squeeze()))
    assert_loads_as(np.dstack(list(frames)), tmp_path / "a.png", colour=True)


@pytest.mark.parametrize("bits", [12, 16])
def test_a_deep_jpeg_keeps_its_values(tmp_path, bits):
    values = levels(bits, 5, 7)
    content = imagecodecs.jpeg8_encode(values, lossless=True, bitspersample=bits)
    exif = exif_with(6).tobytes()
    content = content[:2] + b"\xff\xe1" + (len(exif) + 2).to_bytes(2) + exif + content[2:]
    (tmp_path / "a.jpg").write_bytes(content)
    assert_loads_as(np.rot90(values, -1), tmp_path / "a.jpg")
    os.truncate(tmp_path / "a.jpg", len(content) - 9)
    with pytest.raises(ValueError, match="truncated"):
        ts.io.load(tmp_path / "a.jpg")


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("name", "mode"),
    [("a.png", mode) for mode in ("P", "L", "RGB")]
    + [("a.tif", mode) for mode in ("P", "L", "CMYK")]
    + [("a.webp", "RGB"), ("a.jpg", "RGB")],
)
def test_a_picture_is_turned_upright(tmp_path, name, mode, orientation):
    picture = Image.fromarray(COLOURS).convert(mode)
    picture.save(tmp_path / f"plain {name}")
    picture.save(tmp_path / name, exif=exif_with(orientation))
    with Image.open(tmp_path / f"plain {name}") as plain:
        expected = plain.convert("L" if mode == "L" else "RGB")
    expected.getexif()[274] = orientation
    assert_loads_as(ImageOps.exif_transpose(expected), tmp_path / name)


def test_a_deep_picture_is_turned_upright(tmp_path):
    values = levels(16, 5, 7, 3)
    write_png(tmp_path / "a.png", values, 16, eXIf=exif_with(8).tobytes()[6:])
    assert_loads_as(np.rot90(values), tmp_path / "a.png")


def test_an_animation_cut_between_frames_is_reported(tmp_path):
    first, *rest = (Image.fromarray(COLOURS[..., channel]) for channel in range(3))
    first.save(tmp_path / "a.gif", save_all=True, append_images=rest)
    os.truncate(tmp_path / "a.gif", (tmp_path / "a.gif").stat().st_size - 1)
    with pytest.warns(UserWarning, match="truncated"):
        ts.io.load(tmp_path / "a.gif")


def netpbm(magic, values, peak, end="\n"):
    header = f"P{magic}{end}# 3 4{end}7 5 # rows{end}{peak}{end}".encode()
    if magic in (2, 3):
        return header + " ".join(map(str, values.flat)).encode()
    return header + values.astype(">u2" if peak > 255 else "u1").tobytes()


@pytest.mark.parametrize("magic", [2, 3, 5, 6])
@pytest.mark.parametrize("bits", [1, 4, 8, 10, 16])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_netpbm_keeps_its_values(tmp_path, magic, bits, end):
    values = levels(bits, 5, 7, 3 if magic in (3, 6) else 1)
    values.flat[0] = min(ord("\n"), values.max())
    (tmp_path / "a.ppm").write_bytes(netpbm(magic, values, 2**bits - 1, end))
    assert_loads_as(values, tmp_path / "a.ppm")
    os.truncate(tmp_path / "a.ppm", (tmp_path / "a.ppm").stat().st_size - 8)
    with pytest.raises(ValueError, match="truncated"):
        ts.io.load(tmp_path / "a.ppm")


def test_netpbm_pictures_in_one_file_are_frames(tmp_path):
    content = b"".join(netpbm(5, COLOURS[..., channel], 255) for channel in range(3))
    (tmp_path / "a.pgm").write_bytes(content)
    assert_loads_as(COLOURS, tmp_path / "a.pgm")
    (tmp_path / "a.pgm").write_bytes(content + b"P5 7")
    with pytest.warns(UserWarning, match="4 bytes after its pictures"):
        ts.io.load(tmp_path / "a.pgm")


def test_white_is_true_in_a_bitmap(tmp_path):
    (tmp_path / "a.pbm").write_text("P1 2 1\n0 1\n")
    assert_loads_as([[True, False]], tmp_path / "a.pbm")
