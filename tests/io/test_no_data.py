import numpy as np
import pytest

import torchstarm as ts
from torchstarm.cli import main

tifffile, h5py, envi = map(pytest.importorskip, ("tifffile", "h5py", "spectral.io.envi"))

SINGLE, DOUBLE = np.finfo("f4"), np.finfo("f8")


def write_tiff(folder, row, code):
    tifffile.imwrite(folder / "a.tif", row[None], extratags=[(42113, "s", 0, code)])
    return folder / "a.tif"


def write_envi(folder, row, code):
    envi.save_image(str(folder / "a.hdr"), row[None, :, None], metadata={"data ignore value": code})
    return folder / "a.hdr"


def write_hdf5(folder, row, code):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("v", data=row[None]).attrs["missing_value"] = code
    return folder / "a.h5"


@pytest.mark.parametrize("write", [write_tiff, write_envi, write_hdf5])
@pytest.mark.parametrize(
    ("code", "dtype", "holes", "kept"),
    [
        ("-3.40282e+38", "f4", [SINGLE.min, -3.40282e38], [-3.4e38, SINGLE.max, -np.inf]),
        ("-3.4E+038", "f4", [SINGLE.min, -3.4e38], [-3e38]),
        ("3.402823e38", "f8", [SINGLE.max], [3.4e38]),
        ("-1.79769313486232e+308", "f8", [DOUBLE.min], [-1e308]),
        ("-1.79e308", "f8", [DOUBLE.min], [0]),
        ("9.97e36", "f4", [9.9692099683868690e36], [9e36]),
        ("1.17549e-38", "f4", [SINGLE.tiny], [0]),
        ("-2.14748e+09", "i4", [-(2**31)], [-2147000000]),
        ("4.29497e+09", "u4", [2**32 - 1], [0]),
        ("-9999.12", "f8", [-9999.123456], [-9999.1]),
        ("-9999.12", "f8", [-9999.12], [-9999.123456]),
        ("-999,9", "f4", [-999.9], [-999.91]),
        ("-9999", "f4", [], [-9999.001, -9998.9]),
        ("-999999.000", "f8", [], [-999999.0001]),
        ("1e+10", "f8", [], [1.01e10]),
        ("0.000000", "f4", [0], [1e-30]),
        ("-9999", "u2", [], [65536 - 9999]),
        ("-1.#INF", "f4", [-np.inf], [SINGLE.min]),
        ("nan", "i2", [], [0]),
    ],
)
def test_a_code_marks_what_it_stands_for_and_no_more(tmp_path, write, code, dtype, holes, kept):
    loaded = ts.io.load(write(tmp_path, np.array([*holes, *kept, 1], dtype), code)).flatten()
    assert loaded[: len(holes)].isnan().all()
    np.testing.assert_array_equal(loaded[len(holes) :], np.array([*kept, 1], dtype))


def test_a_code_that_several_values_round_to_is_not_guessed(tmp_path):
    with pytest.warns(UserWarning, match="several round to it"):
        loaded = ts.io.load(write_tiff(tmp_path, np.array([1.234561, 1.234562]), "1.23456"))
    assert not loaded.isnan().any()


@pytest.mark.parametrize("route", ["a.tif", "a.npy --missing -3.40282e38", "--memory 1M"])
def test_the_command_finds_the_same_holes_by_every_route(tmp_path, monkeypatch, route):
    monkeypatch.chdir(tmp_path)
    truth = np.ones((8, 8, 2), "f4")
    coded = np.where(np.eye(8)[..., None], SINGLE.min, truth)
    np.save("a.npy", coded)
    tifffile.imwrite("a.tif", np.moveaxis(coded, 2, 0), extratags=[(42113, "s", 0, "-3.4e38")])
    source = f"a.npy --missing -3.4e38 {route}" if route.startswith("--") else route
    assert main(f"complete {source} -o out.npy".split()) == 0
    np.testing.assert_allclose(np.load("out.npy"), truth, atol=0.02)
