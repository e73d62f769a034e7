"""Values and the stored type, and writes that do not finish."""

import os
import signal
import subprocess
import sys
import warnings
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchstarm as ts
from tests.io import originals
from tests.io.originals import netCDF4, rasterio
from torchstarm.io._storage import DoesNotFitError, Storage

SPREAD = np.linspace(20, 200, 50)


def stored_as(folder, values, dtype, nodata, **options):
    """The first values of a band that rasterio reads back, after a spread of ordinary ones."""
    row = np.concatenate([values, SPREAD.round()])[None, :, None]
    source = originals.write_geotiff(folder / "a.tif", np.ones_like(row, dtype), nodata=nodata)
    ts.io.save(folder / "b.tif", row, like=source, **options)
    with rasterio.open(folder / "b.tif") as file:
        assert file.nodata == nodata
        return file.read(1, masked=True)[0, : len(values)]


@pytest.mark.parametrize(
    ("values", "dtype", "nodata", "expected"),
    [
        ([0.2, -0.4, np.nan, 7.6], "u1", 0, [1, 1, None, 8]),
        ([254.8, 255.2], "u1", 255, [254, 254]),
        ([-0.3, 0.3, np.nan], "i2", 0, [-1, 1, None]),
        ([np.nan], "i4", 2**31 - 1, [None]),
    ],
)
def test_an_estimate_never_becomes_the_no_data_value(tmp_path, values, dtype, nodata, expected):
    assert stored_as(tmp_path, values, dtype, nodata).tolist() == expected


@pytest.mark.parametrize("nodata", [0, 100, -9999])
def test_nor_does_a_float(tmp_path, nodata):
    found = stored_as(tmp_path, [nodata, np.nan], "f4", nodata)
    assert found.tolist() == [pytest.approx(nodata, rel=1e-5), None]


def test_a_small_overshoot_is_clipped(tmp_path):
    with pytest.warns(UserWarning, match="2 values were clipped"):
        assert stored_as(tmp_path, [-3, 260], "u1", 0).tolist() == [1, 255]


@pytest.mark.parametrize(
    ("value", "dtype", "reason"),
    [
        (-100, "u1", "far outside"),
        (np.inf, "i2", "infinite"),
        (1e60, "f4", "far outside"),
        (np.nan, "u2", "no code"),
    ],
)
def test_what_the_type_would_spoil_is_stored_as_floats(tmp_path, value, dtype, reason):
    with pytest.warns(UserWarning, match=f"written as float64.*{reason}"):
        np.testing.assert_array_equal(stored_as(tmp_path, [value], dtype, None), [value])
    assert stored_as(tmp_path, [0.25], dtype, None, exact=True, overwrite=True) == 0.25


def test_fractions_are_not_rounded_away(tmp_path):
    source = originals.write_nifti(tmp_path / "a.nii", np.ones((5, 4, 3), "i2"))
    with pytest.warns(UserWarning, match="vary too little"):
        ts.io.save(tmp_path / "b.nii", originals.field(5, 4, 3), like=source)
    np.testing.assert_array_equal(ts.io.load(tmp_path / "b.nii"), originals.field(5, 4, 3))


def test_an_estimate_stays_within_a_valid_range(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("humidity", "f4", ("x",)).valid_range = np.float32([0, 100])
    with pytest.warns(UserWarning, match="2 values were clipped"):
        ts.io.save(tmp_path / "b.nc", [-1, 50, 101.0], like=tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        assert file["humidity"][:].tolist() == [0, 50, 100]


@given(
    st.sampled_from(["u1", "i1", ">i2", "u2", "i4", "u4", "i8", "u8"]),
    st.floats(1e-6, 1e6),
    st.floats(0, 1.1),
    st.sampled_from(["min", "max"]),
)
def test_nothing_wraps_round(dtype, scale, reach, end):
    kind = np.iinfo(dtype)
    wanted, code = reach * np.linspace(float(kind.min), float(kind.max), 41), getattr(kind, end)
    try:
        with warnings.catch_warnings(action="error"):
            stored, _ = Storage(np.dtype(dtype), scale, 0, (Decimal(code),)).encode(wanted * scale)
    except DoesNotFitError:
        assert reach > 1 or np.ptp(wanted) < 12
        return
    assert code not in stored.tolist()
    expected = wanted.clip(float(kind.min), float(kind.max))
    np.testing.assert_allclose(stored.astype(float), expected, rtol=1e-12, atol=1.01)


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("renames", [0, 1, 2])
def test_header_and_data_are_replaced_together(tmp_path, monkeypatch, renames, exists):
    def content():
        return {file.name: file.read_bytes() for file in tmp_path.iterdir()}

    def replace(*paths):
        if next(counter) == min(renames, 1 + exists):
            raise KeyboardInterrupt
        rename(*paths)

    if exists:
        ts.io.save(tmp_path / "a.hdr", np.ones((2, 2, 2)))
    before, rename, counter = content(), os.replace, iter(range(9))
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(KeyboardInterrupt):
        ts.io.save(tmp_path / "a.hdr", np.zeros((3, 3, 3)), overwrite=True)
    assert content() == before


TERMINATED_WHILE_WRITING = """
import signal, sys
from torchstarm._files import atomic_write
with atomic_write(sys.argv[1], overwrite=True) as temporary:
    temporary.write_text("half")
    signal.raise_signal(signal.SIGTERM)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught there")
def test_sigterm_leaves_no_partial_file_and_still_ends_the_process(tmp_path):
    (tmp_path / "a").write_text("mine")
    done = subprocess.run(
        [sys.executable, "-c", TERMINATED_WHILE_WRITING, tmp_path / "a"], timeout=60
    )
    assert done.returncode == -signal.SIGTERM
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
