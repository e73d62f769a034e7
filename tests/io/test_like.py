"""`save(like=)` keeps what a file means. Other libraries write and read the files."""

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests.io import originals
from tests.io.originals import av, envi, field, holes, netCDF4, nibabel, rasterio

tifffile = pytest.importorskip("tifffile")

COUNTS = (200 * field(20, 18, 5)).round()


@pytest.mark.parametrize("keep_axes", [False, True])
@pytest.mark.parametrize("shape", [(5, 4, 3), (5, 4, 3, 6), (5, 1, 3, 6), (5, 4, 3, 1, 2)])
@pytest.mark.parametrize(
    ("kind", "order"), [(nibabel.Nifti1Image, ">"), (nibabel.Nifti2Image, "<")]
)
def test_nifti_keeps_its_whole_header(tmp_path, shape, kind, order, keep_axes):
    stored = (3000 * field(*shape)).astype("i2")
    source = originals.write_nifti(tmp_path / "a.nii", stored, kind, (0.25, -7), order)
    ts.io.save(tmp_path / "b.nii", ts.io.load(source, keep_axes=keep_axes), like=source)
    assert (tmp_path / "b.nii").read_bytes() == source.read_bytes()


def test_nifti_takes_another_count_of_volumes_but_no_other_grid(tmp_path):
    source = originals.write_nifti(tmp_path / "a.nii.gz", field(5, 4, 3, 6))
    series = ts.io.load(source, keep_axes=True)
    ts.io.save(tmp_path / "mean.nii", series.mean(-1), like=source)
    mean = nibabel.load(tmp_path / "mean.nii")
    np.testing.assert_array_equal(mean.affine, nibabel.load(source).affine)
    np.testing.assert_allclose(mean.get_fdata(), field(5, 4, 3, 6).mean(-1))
    with pytest.raises(ValueError, match="describes 5×4×3×6, but the tensor is 4×5×3×6"):
        ts.io.save(tmp_path / "b.nii", series.transpose(0, 1), like=source)


@pytest.mark.parametrize(
    ("dtype", "bands", "options"),
    [
        ("u2", 5, {"nodata": 0, "compress": "lzw", "predictor": 2}),
        ("i2", 5, {"nodata": -9999, "interleave": "band"}),
        ("f4", 1, {"nodata": float(np.finfo("f4").min)}),
        ("f8", 2, {"nodata": np.nan, "tiled": True, "blockxsize": 16, "blockysize": 16}),
        ("u1", 3, {"nodata": 255}),
        ("u1", 4, {"nodata": 0}),
        ("u1", 4, {}),
        ("u1", 2, {"alpha": "yes"}),
        ("u2", 5, {"nodata": 0, "endianness": "big", "bigtiff": "yes"}),
    ],
)
def test_a_geotiff_comes_back_as_it_was(tmp_path, dtype, bands, options):
    stored = np.where(holes(20, 18, 1), options.get("nodata", 9), COUNTS)[..., :bands].astype(dtype)
    source = originals.write_geotiff(tmp_path / "a.tif", stored, **options)
    ts.io.save(tmp_path / "b.tif", ts.io.load(source, keep_axes=True), like=source)
    with rasterio.open(source) as old, rasterio.open(tmp_path / "b.tif") as new:
        np.testing.assert_array_equal(new.read(), old.read())
        assert new.mask_flag_enums == old.mask_flag_enums
        for name in ("meta", "descriptions", "scales", "offsets", "colorinterp", "compression"):
            assert repr(getattr(new, name)) == repr(getattr(old, name))
        assert (new.tags()["sensor"], new.tags(1)) == ("a & b", {})


def test_one_band_on_the_grid_of_a_geotiff_has_its_place_but_not_its_gains(tmp_path):
    source = originals.write_geotiff(tmp_path / "a.tif", COUNTS.astype("u2"))
    ts.io.save(tmp_path / "b.tif", field(20, 18), like=source, exact=True)
    with rasterio.open(tmp_path / "b.tif") as new:
        assert (new.transform, new.scales) == (originals.PLACEMENT, (1,))
        np.testing.assert_array_equal(new.read(1), field(20, 18))
    with pytest.raises(ValueError, match="describes 20×18"):
        ts.io.save(tmp_path / "c.tif", COUNTS[1:], like=source)


def test_a_world_file_goes_with_its_picture(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS[..., 0])
    (tmp_path / "a.tfw").write_text("30\n0\n0\n-30\n515\n985\n")
    ts.io.save(tmp_path / "b.tif", COUNTS[..., 1], like=tmp_path / "a.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.transform == rasterio.Affine(30, 0, 500, 0, -30, 1000)


def test_a_map_with_a_page_for_each_date_keeps_its_pages(tmp_path):
    pages, tags = np.moveaxis(COUNTS, 2, 0).astype("u2"), [(33550, "d", 3, (30, 30, 0))]
    tifffile.imwrite(tmp_path / "a.tif", pages, extratags=tags)
    ts.io.save(tmp_path / "b.tif", ts.io.load(tmp_path / "a.tif"), like=tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), pages, strict=True)
        assert tiff.pages[0].tags.valueof(33550) == (30, 30, 0)


@pytest.mark.parametrize("keep_axes", [False, True])
def test_an_imagej_hyperstack_keeps_its_axes_and_calibration(tmp_path, keep_axes):
    stack, notes = (900 * field(6, 2, 9, 7)).astype("u2"), {"axes": "TZYX", "finterval": 0.5}
    source = tmp_path / "a.tif"
    tifffile.imwrite(source, stack, imagej=True, resolution=(4, 4), metadata=notes)
    ts.io.save(tmp_path / "b.tif", ts.io.load(source, keep_axes=keep_axes), like=source)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), stack)
        assert (tiff.series[0].axes, tiff.imagej_metadata["finterval"]) == ("TZYX", 0.5)
        assert tiff.pages[0].resolution == (4, 4)


@pytest.mark.parametrize(("interleave", "order"), [("bsq", 0), ("bil", 1), ("bip", 0)])
@pytest.mark.parametrize("name", ["b.hdr", "b.img", "b.raw.hdr"])
def test_envi_keeps_every_field(tmp_path, interleave, order, name):
    stored = np.where(holes(20, 18, 5), 0, COUNTS).astype("u2")
    source = originals.write_envi(
        tmp_path / "a.hdr", stored, interleave=interleave, byteorder=order
    )
    ts.io.save(tmp_path / name, ts.io.load(source), like=source)
    new = envi.open(*tmp_path.glob("b*.hdr"))
    assert new.metadata == envi.open(source).metadata
    np.testing.assert_array_equal(new.open_memmap(), stored)


def test_an_envi_header_keeps_its_code_page_and_loses_its_padding(tmp_path):
    layout = b"ENVI\r\nlines=2\r\nSamples = 3\r\nbands=1\r\ndata type=1\r\ninterleave=BSQ\r\n"
    (tmp_path / "a.hdr").write_bytes(layout + b"header_offset = 2\r\nwavelength units = \xb5m")
    (tmp_path / "a.dat").write_bytes(b"..abcdef")
    ts.io.save(tmp_path / "b.hdr", ts.io.load(tmp_path / "a.dat"), like=tmp_path / "a.dat")
    assert (tmp_path / "b.dat").read_bytes() == b"abcdef"
    assert b"units = \xb5m" in (tmp_path / "b.hdr").read_bytes()
    assert ts.io.load(tmp_path / "b.hdr").equal(ts.io.load(tmp_path / "a.hdr"))


def test_an_envi_file_never_takes_the_header_of_another(tmp_path):
    source = originals.write_envi(tmp_path / "a.hdr", COUNTS.astype("u2"))
    header = source.read_bytes()
    ts.io.save(tmp_path / "a.dat", COUNTS / 7, like=source, exact=True, overwrite=True)
    assert source.read_bytes() == header
    np.testing.assert_array_equal(ts.io.load(tmp_path / "a.dat"), COUNTS / 7)
    np.testing.assert_array_equal(ts.io.load(tmp_path / "a.img"), COUNTS)


@pytest.mark.parametrize(
    ("write", "suffix"), [(originals.write_envi, ".hdr"), (originals.write_geotiff, ".tif")]
)
def test_gains_are_applied_and_undone_on_request(tmp_path, write, suffix):
    source = write(tmp_path / f"a{suffix}", COUNTS.astype("u2"))
    physical = ts.io.load(source, gains=True)
    np.testing.assert_allclose(physical, COUNTS * np.arange(1, 6) / 100 - 3)
    ts.io.save(tmp_path / f"b{suffix}", physical, like=source, gains=True)
    np.testing.assert_array_equal(ts.io.load(tmp_path / f"b{suffix}"), COUNTS)


KELVIN = np.where(holes(6, 5, 4), np.nan, 270 + 30 * field(6, 5, 4))
MODELS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC", "NETCDF4"]


@pytest.mark.parametrize("model", MODELS)
def test_netcdf_comes_back_as_it_was(tmp_path, model):
    source = originals.write_netcdf(tmp_path / "a.nc", KELVIN, model)
    np.testing.assert_allclose(ts.io.load(source), KELVIN, atol=5.1e-4)
    ts.io.save(tmp_path / "b.nc", ts.io.load(source), like=source)
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(tmp_path / "b.nc") as new:
        assert originals.netcdf_content(new) == originals.netcdf_content(old)


@pytest.mark.parametrize("model", MODELS)
def test_netcdf_gives_up_only_a_packing_that_is_too_narrow(tmp_path, model):
    source = originals.write_netcdf(tmp_path / "a.nc", KELVIN, model)
    with pytest.warns(UserWarning, match="written as float64.*far outside"):
        ts.io.save(tmp_path / "b.nc", KELVIN + 50, like=source)
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(tmp_path / "b.nc") as new:
        np.testing.assert_array_equal(new["sst"][:].filled(np.nan), KELVIN + 50)
        assert (new["sst"].units, new["sst"].dimensions) == ("K", old["sst"].dimensions)
        assert originals.netcdf_content(new, "sst") == originals.netcdf_content(old, "sst")


@pytest.mark.parametrize("model", MODELS)
def test_a_truncated_netcdf_file_is_refused(tmp_path, model):
    source = originals.write_netcdf(tmp_path / "a.nc", KELVIN, model)
    source.write_bytes(source.read_bytes()[:-60])
    with pytest.raises(ValueError, match="truncated"):
        ts.io.load(source)


def test_netcdf_values_that_were_never_written_or_are_unsigned(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("partly", "f4", ("x",))[:2] = [1, 2]
        byte = file.createGroup("inner").createVariable("byte", "i1", ("x",), fill_value=-1)
        byte[:], byte._Unsigned = [-2, -1, 3], "true"
    np.testing.assert_array_equal(ts.io.load(tmp_path / "a.nc", "partly").ravel(), [1, 2, np.nan])
    ts.io.save(tmp_path / "b.nc", [np.nan, 200, 255], like=tmp_path / "a.nc", key="/inner/byte")
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        assert file["inner/byte"][:].tolist() == [None, 200, 254]


PIXELS = (250 * field(32, 48, 6, 3)).astype("u1")


@pytest.mark.parametrize("options", [{"keep_axes": True}, {"colour": True}])
@pytest.mark.parametrize(
    ("suffix", "loss"),
    [(".mkv", 0), (".avi", 0), *((one, 3) for one in (".mp4", ".mov", ".webm", ".y4m", ".mpg"))],
)
def test_a_video_keeps_its_rate_and_colours(tmp_path, suffix, loss, options):
    source = originals.write_video(tmp_path / "a.mkv", PIXELS)
    ts.io.save(tmp_path / f"b{suffix}", ts.io.load(source, **options), like=source)
    pixels, rate = originals.read_video(tmp_path / f"b{suffix}")
    assert rate == originals.RATE
    change = pixels - PIXELS.astype(float)
    assert abs(change).mean() <= loss
    assert abs(change.mean()) <= loss / 6


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".wmv"])
def test_dark_grey_frames_keep_their_levels(tmp_path, suffix):
    grey = PIXELS[..., 0] // 200 * 255
    source = originals.write_video(tmp_path / "a.mkv", grey, stored="gray", given="gray")
    assert ts.io.load(source, keep_axes=True).shape == grey.shape
    for scale in (1, 1 / 255):
        ts.io.save(tmp_path / f"b{suffix}", grey * scale, like=source, overwrite=True)
        assert abs(ts.io.load(tmp_path / f"b{suffix}").numpy() - grey * scale).mean() < 1


def test_odd_sizes_deep_colour_and_exact_mp4(tmp_path):
    odd = PIXELS[1:, 1:]
    ts.io.save(tmp_path / "odd.mp4", odd)
    assert abs(originals.read_video(tmp_path / "odd.mp4")[0] - odd.astype(float)).mean() < 2
    ts.io.save(tmp_path / "exact.mp4", odd, exact=True)
    np.testing.assert_array_equal(originals.read_video(tmp_path / "exact.mp4")[0], odd)
    with pytest.raises(ValueError, match="would lose detail"):
        ts.io.save(tmp_path / "exact.webm", odd, exact=True)
    deep = (1000 * field(32, 48, 6, 3)).astype("u2")
    source = originals.write_video(tmp_path / "a.mkv", deep, stored="gbrp10le", given="gbrp10le")
    ts.io.save(tmp_path / "b.mkv", ts.io.load(source, keep_axes=True), like=source)
    np.testing.assert_array_equal(originals.read_video(tmp_path / "b.mkv", "gbrp10le")[0], deep)


def test_a_video_keeps_its_sound_where_the_format_has_room(tmp_path):
    def sound(path):
        with av.open(str(path)) as container:
            return [bytes(packet) for packet in container.demux(audio=0)]

    source = originals.write_video(tmp_path / "a.mp4", PIXELS, "libx264", "yuv420p", sound="aac")
    for name in ("b.mp4", "b.mkv"):
        ts.io.save(tmp_path / name, PIXELS, like=source)
        assert sound(tmp_path / name) == sound(source)
    with pytest.warns(UserWarning, match="sound, which is left out"):
        ts.io.save(tmp_path / "b.y4m", PIXELS, like=source)


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".tif", ".nii", ".nc"])
def test_four_axes_come_back(tmp_path, suffix):
    tensor = torch.randn(5, 4, 2, 3)
    ts.io.save(tmp_path / f"a{suffix}", tensor)
    assert ts.io.load(tmp_path / f"a{suffix}", keep_axes=True).equal(tensor)


def test_another_format_takes_nothing_and_says_so(tmp_path):
    source = originals.write_geotiff(tmp_path / "a.tif", COUNTS.astype("u2"))
    with pytest.warns(UserWarning, match="takes nothing from"):
        ts.io.save(tmp_path / "b.hdr", COUNTS / 7, like=source)
    np.testing.assert_array_equal(envi.open(tmp_path / "b.hdr").open_memmap(), COUNTS / 7)


@pytest.mark.parametrize(
    ("name", "output"), [("anatomical.nii", "b.nii.gz"), ("corn-kernel-hyperspectral.hdr", "b.hdr")]
)
def test_real_files_come_back(tmp_path, data_folder, name, output):
    tensor = ts.io.load(data_folder / name)
    ts.io.save(tmp_path / output, tensor, like=data_folder / name)
    assert ts.io.load(tmp_path / output).equal(tensor)
