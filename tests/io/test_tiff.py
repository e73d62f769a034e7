import os

import numpy as np
import pytest

import torchstarm as ts
from tests.io.helpers import assert_loads_as, levels

tifffile, Image, _ = map(pytest.importorskip, ("tifffile", "PIL.Image", "imagecodecs"))

COLOURS = levels(8, 16, 24, 3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("compression", ["lzw", "zlib", "packbits", "zstd", "lzma"])
@pytest.mark.parametrize("dtype", ["u2", ">i4", "f2", "f4", ">f8"])
@pytest.mark.parametrize("tile", [None, (16, 16)])
def test_compressions_and_predictors_lose_nothing(path, compression, dtype, tile):
    bands = (levels(16, 16, 24, 5) / 7).astype(dtype)
    options = {"photometric": "minisblack", "planarconfig": "contig", "tile": tile}
    tifffile.imwrite(path, bands, compression=compression, predictor=True, **options)
    assert_loads_as(bands, path)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", name) for name in ("group3", "group4", "tiff_ccitt", "packbits")]
    + [(mode, "jpeg") for mode in ("L", "RGB", "YCbCr")]
    + [(mode, "tiff_lzw") for mode in ("1", "P", "PA", "LA", "RGBA", "CMYK", "YCbCr")]
    + [(mode, "raw") for mode in ("1", "P", "LA", "CMYK", "YCbCr")],
)
def test_pictures_look_as_they_did_when_they_were_saved(path, mode, compression):
    if (mode, compression) == ("YCbCr", "raw"):
        pytest.importorskip("PIL", "13", reason="earlier versions of Pillow cannot decode this")
    picture = Image.fromarray(COLOURS).resize((2, 1)).resize((24, 16)).convert(mode)
    picture.save(path, compression=compression)
    expected = picture.convert({"1": "1", "L": "L", "LA": "L"}.get(mode, "RGB"))
    is_lossy = compression == "jpeg" or mode == "YCbCr"
    loaded, expected = ts.io.load(path).float(), np.atleast_3d(expected)
    assert loaded.shape == expected.shape
    np.testing.assert_allclose(loaded, expected, atol=4 * is_lossy)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 10, 12, 14, 16])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_white_is_the_largest_value_at_every_depth(path, bits, photometric):
    grey = levels(bits, 5, 7)
    stored = 2**bits - 1 - grey if photometric == "miniswhite" else grey
    rows = np.packbits((stored[..., None] >> np.arange(bits)[::-1] & 1).reshape(5, -1), axis=1)
    rows = stored.astype("<u2").view("u1") if bits == 16 else rows
    tifffile.imwrite(path, rows, photometric=photometric, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["ImageWidth"].overwrite(7)
        tiff.pages[0].tags["BitsPerSample"].overwrite(bits)
    assert_loads_as(grey, path)


def test_no_data_is_a_stored_value_not_a_shade(path):
    stored, tags = np.uint8([[0, 255]]), [(42113, "s", 0, "0")]
    tifffile.imwrite(path, stored, photometric="miniswhite", extratags=tags)
    assert_loads_as([[np.nan, 0]], path)
    tifffile.imwrite(path, stored, colormap=np.full((3, 256), 257 * 9, "u2"), extratags=tags)
    assert_loads_as([[[np.nan] * 3, [9] * 3]], path)


def test_floats_with_white_as_zero_are_reported(path):
    tifffile.imwrite(path, np.eye(2, dtype="f4"), photometric="miniswhite")
    with pytest.warns(UserWarning, match="white as zero"):
        assert_loads_as(np.eye(2), path)


@pytest.mark.parametrize(("bits", "factor"), [(8, 1), (8, 256), (8, 257), (16, 1)])
def test_a_palette_keeps_the_depth_of_its_colours(path, bits, factor):
    palette, indices = levels(bits, 256, 3), COLOURS[..., 0]
    tifffile.imwrite(path, indices, colormap=palette.T.astype("u2") * factor)
    assert_loads_as(palette[indices], path)


def test_each_page_has_its_own_palette(path):
    first, *rest = pages = [Image.fromarray(COLOURS // n).quantize(9) for n in range(1, 11)]
    first.save(path, save_all=True, append_images=rest)
    assert_loads_as(np.dstack([page.convert("RGB") for page in pages]), path, colour=True)


def test_an_imagej_stack_keeps_its_measurements(path):
    pages, palette = np.moveaxis(COLOURS, 2, 0), levels(16, 3, 256)
    tifffile.imwrite(path, pages, imagej=True, colormap=palette)
    assert_loads_as(COLOURS, path)


def test_a_single_row(path):
    tifffile.imwrite(path, COLOURS[0, :, 0])
    assert_loads_as(COLOURS[0, :, :1], path)


def test_a_preview_is_not_taken_for_the_picture(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(COLOURS[:5, :5], subfiletype=1, metadata=None)
        tiff.write(COLOURS[..., 0], metadata=None)
    assert_loads_as(COLOURS[..., 0], path)


def test_a_cut_jpeg_strip_is_refused(path):
    tifffile.imwrite(path, COLOURS, compression="jpeg")
    os.truncate(path, path.stat().st_size - 40)
    with pytest.raises(ValueError, match="truncated"):
        ts.io.load(path)
