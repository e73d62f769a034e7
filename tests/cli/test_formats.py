"""The command gives files back as what they were, with all their axes."""

import os
from pathlib import Path

import numpy as np
import pytest

import torchstarm as ts
from tests.io import originals
from tests.io.originals import envi, field, holes, netCDF4, nibabel, rasterio
from torchstarm.cli import main

CUBE, SERIES = 1000 * field(14, 12, 5), 1000 * field(12, 10, 3, 4)
KELVIN = 270 + 30 * field(6, 14, 12)
LAND = np.add.outer(np.arange(14), np.arange(12)) < 4


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_holes(truth, code):
    return np.where(holes(*truth.shape), code, truth)


def assert_filled(found, truth, error=0.02):
    seen = ~holes(*truth.shape)
    np.testing.assert_array_equal(found[seen], truth[seen])
    assert np.linalg.norm((found - truth)[~seen]) < error * np.linalg.norm(truth[~seen])


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ("", [12, 10, 12]),
        ("--shape 12 10 12 --order F", [12, 10, 12]),
        ("--batch-dims 0", [12, 10, 3, 4]),
        pytest.param("--transform data,dft --plot", [12, 10, 3, 4], marks=pytest.mark.slow),
    ],
)
def test_a_series_of_scans(report, options, shape):
    originals.write_nifti("a.nii", with_holes(SERIES, 0).round().astype("i2"))
    found = report(f"complete a.nii -o b.nii.gz --missing 0 --no-estimate {options}")
    assert (found["shape"], found["kept"]) == (shape, "affine and header")
    assert found["read"] == "a.nii: 12 x 10 x 3 x 4"
    assert nibabel.load("b.nii.gz").header == nibabel.load("a.nii").header
    assert_filled(nibabel.load("b.nii.gz").get_fdata(), SERIES.round())


@pytest.mark.parametrize(
    ("options", "M"),
    [("--transform dct,dft", ("dct", "dft")), ("--batch-dims 1 --transform dft", "dft")],
)
def test_the_axes_reach_the_solver_as_they_are(report, options, M):
    np.save("a.npy", with_holes(SERIES, np.nan))
    found = report(f"complete a.npy -o b.npy --no-estimate {options}")
    np.testing.assert_allclose(np.load("b.npy"), ts.complete(with_holes(SERIES, np.nan), M=M).X)
    assert ("in a batch of 12" in found["arranged"]) == (M == "dft")


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--batch-dims 0"])
@pytest.mark.parametrize("axes", [2, 3, 4])
def test_a_mask_may_have_the_first_axes_alone(report, axes, options):
    hidden = holes(*SERIES.shape[:axes])
    originals.write_nifti("a.nii", np.where(hidden[(..., *[None] * (4 - axes))], -1, SERIES))
    originals.write_nifti("mask.nii", np.uint8(~hidden))
    report(f"complete a.nii --mask mask.nii -o b.nii --no-estimate {options}")
    np.testing.assert_allclose(nibabel.load("b.nii").get_fdata(), SERIES, rtol=0.05)


def test_the_background_of_a_scan_is_left_alone(report):
    scan = with_holes(SERIES, 0).round().astype("i2")
    scan[:2, :3] = 0
    originals.write_nifti("a.nii", scan)
    for name in ("b.nii", "b.npy"):
        report(f"complete a.nii -o {name} --missing 0 --leave-unobserved --no-estimate")
        filled = ts.io.load(name, keep_axes=True).numpy()
        np.testing.assert_array_equal(filled.all(-1), scan.any(-1))
        np.testing.assert_array_equal(filled.any(-1), scan.any(-1))


@pytest.mark.parametrize(("dtype", "bands"), [("u2", 5), ("u1", 4)])
def test_a_geotiff(report, dtype, bands):
    truth = (CUBE[..., :bands] / 5).round()
    originals.write_geotiff("a.tif", with_holes(truth, 0).astype(dtype), nodata=0)
    report("complete a.tif -o b.tif --no-estimate")
    with rasterio.open("a.tif") as old, rasterio.open("b.tif") as new:
        assert new.meta == old.meta
        assert_filled(np.moveaxis(new.read(), 0, 2), truth)


@pytest.mark.parametrize("gains", ["", "--gains"])
def test_the_parts_of_an_envi_cube_add_up_in_physical_units(report, gains):
    def physical(name):
        return ts.io.load(name, gains=True).numpy()

    originals.write_envi("a.hdr", (CUBE - 150 * (holes(14, 12, 5) & LAND[..., None])).astype("u2"))
    report(f"separate a.hdr -o b.hdr {gains}")
    np.testing.assert_allclose(
        physical("b.hdr") + physical("b-sparse.hdr"), physical("a.hdr"), atol=1e-4
    )
    assert physical("b-sparse.hdr").min() < -1
    assert envi.open("b-sparse.hdr").bands.centers == envi.open("a.hdr").bands.centers


@pytest.mark.parametrize(
    ("options", "arranged"),
    [
        ("--smooth lat lon", "14 lat x 12 lon x 6 time"),
        ("--dims time lon", "14 lat x 6 time x 12 lon"),
        pytest.param("--auto", "14 lat x 12 lon x 6 time", marks=pytest.mark.slow),
    ],
)
def test_the_sea_is_filled_and_the_land_left_alone(report, options, arranged):
    originals.write_netcdf("a.nc", np.where(LAND, np.nan, with_holes(KELVIN, np.nan)))
    found = report(f"complete a.nc -o b.nc --leave-unobserved --no-estimate {options}")
    assert found["read"] == "sst in a.nc: 6 time x 14 lat x 12 lon"
    assert found["arranged"] == f"{arranged} as one tensor"
    assert found["left_alone"] == pytest.approx(LAND.mean())
    with netCDF4.Dataset("a.nc") as old, netCDF4.Dataset("b.nc") as new:
        assert (new["sst"][:].mask == LAND).all()
        assert (new["sst"][:] == old["sst"][:]).all()
        assert abs(new["sst"][:] - KELVIN).max() < 2
        assert (new["sst"].dtype, vars(new["sst"])) == (old["sst"].dtype, vars(old["sst"]))
        assert originals.netcdf_content(new, "sst") == originals.netcdf_content(old, "sst")


@pytest.mark.slow
@pytest.mark.parametrize("mask", ["a.nc --mask-key clear", "clear.npy"])
def test_a_mask_of_the_map_finds_its_axes(report, mask):
    clear = ~holes(14, 12)
    originals.write_netcdf("a.nc", np.where(clear, KELVIN, 250))
    with netCDF4.Dataset("a.nc", "a") as file:
        file.createVariable("clear", "u1", ("lon", "lat"))[:] = clear.T
    np.save("clear.npy", clear)
    report(f"complete a.nc --mask {mask} -o b.npy --no-estimate")
    np.testing.assert_allclose(np.load("b.npy"), KELVIN, atol=1)


@pytest.mark.slow
def test_stations_are_folded_by_the_day(report):
    day = np.random.default_rng(0).random(24)
    truth = 270 + 30 * np.outer(np.tile(day, 8), [0.5, 0.7, 1])
    originals.write_netcdf("a.nc", with_holes(truth, np.nan), dims=("time", "site"))
    found = report("complete a.nc -o b.nc --auto --leave-unobserved --tol 0.01")
    assert found["shape"] == [3, 24, 8]
    np.testing.assert_allclose(ts.io.load("b.nc")[..., 0], truth, atol=2)


def test_a_geotiff_with_a_mask_of_its_own(report):
    truth, hidden = (CUBE[..., :3] / 5).round(), holes(14, 12)
    originals.write_geotiff("a.tif", (truth * ~hidden[..., None]).astype("u1"))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("a.tif", "r+") as file:
        file.write_mask(~hidden)
    report("complete a.tif -o b.tif --no-estimate")
    with rasterio.open("b.tif") as file:
        np.testing.assert_allclose(
            np.moveaxis(file.read(masked=True).filled(0), 0, 2), truth, atol=6
        )


def test_a_colour_video_stays_one(report):
    pixels, clear = (250 * field(16, 16, 4, 3)).astype("u1"), ~holes(16, 16, 4)
    originals.write_video("a.mkv", pixels * clear[..., None])
    np.save("clear.npy", clear)
    found = report("complete a.mkv --mask clear.npy -o b.mkv --no-estimate")
    assert found["shape"] == [16, 16, 4, 3]
    filled, rate = originals.read_video("b.mkv")
    assert rate == originals.RATE
    np.testing.assert_array_equal(filled[clear], pixels[clear])
    np.testing.assert_allclose(filled, pixels, atol=8)
    assert report("complete a.mkv --mask clear.npy -o b.npy --no-estimate")["shape"] == [16, 16, 4]


def test_decompress_takes_the_description_of_the_original(report):
    originals.write_nifti("a.nii", SERIES.astype("i2"))
    report("compress a.nii -o small.npz --transform dct,dft --error 0.001")
    report("decompress small.npz -o b.nii --like a.nii")
    assert nibabel.load("b.nii").header == nibabel.load("a.nii").header
    np.testing.assert_allclose(nibabel.load("b.nii").get_fdata(), SERIES, atol=4)


@pytest.mark.parametrize("options", ["", pytest.param("--auto", marks=pytest.mark.slow)])
def test_the_expected_error_is_near_the_real_one(report, options):
    truth = 1000 * field(30, 30, 6) + np.random.default_rng(1).normal(0, 20, (30, 30, 6))
    np.save("a.npy", with_holes(truth, np.nan))
    expected = float(report(f"complete a.npy -o b.npy {options}")["expected_error"].split()[1])
    real = np.sqrt(np.mean((np.load("b.npy") - truth)[holes(30, 30, 6)] ** 2))
    assert expected == pytest.approx(real, rel=0.2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("complete a.nc -o b.nc --dims depth", "--dims takes time lat lon"),
        ("complete a.nc -o b.nc --smooth depth", "--smooth takes the axes 0 1 2 lat lon time"),
        ("complete a.nc -o b.nc --leave-unobserved 3", "--leave-unobserved takes the axes"),
        ("complete a.nc -o b.nc --transform dct,dft", "names 2 transforms, but"),
        ("complete a.nc -o b.nc --batch-dims 1", "must be 0 to 0"),
        ("complete a.nc -o b.nc --interval 0.9", "needs --auto"),
        ("complete a.nc -o b.nc --auto --interval 90", "a share such as 0.9"),
        ("complete a.nc -o b.mp4 --leave-unobserved", "only real, finite"),
        ("complete a.nc -o taken.hdr", "taken.img already exists"),
        ("separate a.nc -o b.hdr --sparse b.img", "different files"),
        ("complete a.npy -o b.npy", "keep them all with --batch-dims 0"),
        ("complete a.npy -o b.npy --batch-dims 0 --dims x", "have none"),
        ("complete a.npy -o b.npy --transform dct,dct --memory 1M", "cannot stream"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(monkeypatch, capsys, command, message):
    originals.write_netcdf("a.nc", np.where(LAND, np.nan, KELVIN))
    np.save("a.npy", with_holes(SERIES, np.nan))
    Path("taken.img").write_text("mine")
    for solver in ("complete", "robust_pca", "impute"):
        monkeypatch.setattr(ts, solver, lambda *_, **__: pytest.fail("the work began"))
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(os.listdir()) == ["a.nc", "a.npy", "taken.img"]


@pytest.mark.slow
def test_auto_takes_a_series_of_scans_as_one_tensor_and_bounds_its_fill(report):
    originals.write_nifti("a.nii", with_holes(SERIES, 0).round().astype("i2"))
    found = report(
        "complete a.nii -o b.nii --missing 0 --auto --batch-dims 0 --tol 0.01 --interval 0.9"
    )
    assert found["arranged"] == "12 x 10 x 3 x 4 as one tensor"
    assert_filled(nibabel.load("b.nii").get_fdata(), SERIES.round())
    low, high = (nibabel.load(found[end]).get_fdata() for end in ("low", "high"))
    assert ((low <= SERIES.round()) & (SERIES.round() <= high))[holes(*SERIES.shape)].mean() > 0.75
