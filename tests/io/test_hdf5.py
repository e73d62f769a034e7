import numpy as np
import pytest
import torch

import torchstarm as ts
from tests.io.helpers import assert_loads_as

h5py = pytest.importorskip("h5py")

CUBE = np.arange(60.0).reshape(3, 4, 5)
NAN, F4, I2 = np.nan, np.float32, np.int16


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.h5"


def load_with(path, stored, dtype, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=np.array(stored, dtype, ndmin=3)).attrs.update(attributes)
    return ts.io.load(path).flatten()


@pytest.mark.parametrize(
    ("stored", "dtype", "attributes", "expected"),
    [
        ([-9, 1, 2], ">i2", {"_FillValue": [-9]}, [NAN, 1, 2]),
        ([7, 8, 9, 1], "u1", {"_FillValue": 9, "missing_value": [7, 8]}, [NAN, NAN, NAN, 1]),
        ([0, 255], "u1", {"_FillValue": -1, "missing_value": 0.5}, [0, 255]),
        ([2**62, 2**62 + 1], "i8", {"_FillValue": 2**62 + 1}, [2**62, NAN]),
        ([-999.9, 1], "f4", {"missing_value": -999.9}, [NAN, 1]),
        ([-999.9, F4(-999.9), 1], "f8", {"missing_value": F4(-999.9)}, [NAN, NAN, 1]),
        ([-99, 1], "f4", {"missing_value": np.bytes_("-99.")}, [NAN, 1]),
        ([NAN, 0], "f4", {"_FillValue": NAN}, [NAN, 0]),
        ([0, 1], "i2", {"_FillValue": NAN, "scale_factor": h5py.Empty("f4")}, [0, 1]),
        ([8, 4], "i2", {"_FillValue": 8, "scale_factor": 2}, [NAN, 8]),
        ([30000, 1], "i2", {"scale_factor": I2(100), "add_offset": I2(1)}, [3000001, 101]),
        ([1, 2], "f4", {"add_offset": "0.5"}, [1.5, 2.5]),
        ([1, 2], "i2", {"scale_factor": [10.0, 100.0]}, [10, 200]),
        ([-1, -2, 1], "i1", {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [NAN, 254, 1]),
        ([-1, -2], ">i2", {"_Unsigned": b"TRUE", "_FillValue": 65535}, [NAN, 65534]),
        ([-1, 1], "i1", {"_Unsigned": "false"}, [-1, 1]),
        ([-6, -5], "i1", {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [250, NAN]),
        ([-1, 0, 9, 10], "i2", {"valid_range": [0, 9], "add_offset": 5.0}, [NAN, 5, 14, NAN]),
        ([0.1, 0.25], "f4", {"valid_max": 0.1}, [F4(0.1), NAN]),
        ([-8, 8], "i2", {"valid_range": [200.0, 400.0], "add_offset": 300.0}, [292, 308]),
    ],
)
def test_attributes_mark_holes_and_undo_packing(path, stored, dtype, attributes, expected):
    np.testing.assert_array_equal(load_with(path, stored, dtype, **attributes), expected)


@pytest.mark.parametrize(
    ("stored", "scale", "offset", "dtype"),
    [
        ("i2", F4(0.01), F4(273.15), torch.float32),
        ("i2", 0.01, 273.15, torch.float64),
        ("i2", F4(1e-3), F4(1e5), torch.float64),
        ("i4", F4(0.5), F4(0), torch.float64),
    ],
)
def test_unpacked_values_stay_apart(path, stored, scale, offset, dtype):
    packed = np.iinfo(stored).max - np.arange(9)
    loaded = load_with(path, packed, stored, scale_factor=scale, add_offset=offset)
    assert loaded.dtype == dtype
    steps = (loaded.double().numpy() - float(offset)) / float(scale)
    np.testing.assert_allclose(steps, packed, rtol=0, atol=0.01)


def test_an_attribute_that_is_no_number_is_named(path):
    with pytest.raises(ValueError, match="/v: scale_factor must be one finite number, got big"):
        load_with(path, [1], "i2", scale_factor="big")
    with pytest.warns(UserWarning, match="missing_value is 'none'"):
        assert load_with(path, [1], "i2", missing_value="none") == 1


def test_an_array_is_one_array_under_all_its_names(path):
    with h5py.File(path, "w") as file:
        file["raw/inner/cube"] = CUBE
        file["hard"], file["twin"] = file["raw/inner/cube"], file["raw"]
        file["soft"], file["view"] = h5py.SoftLink("/raw/inner/cube"), h5py.SoftLink("raw")
        file["outside"] = h5py.ExternalLink(path.name, "/hard")
        file["references"] = np.array([file["hard"].ref, h5py.Reference()], h5py.ref_dtype)
    for key in (None, "hard", "soft", "outside", "raw", "twin", "view", "/view/inner/cube"):
        assert_loads_as(CUBE, path, key)


def test_links_may_form_cycles(path):
    with h5py.File(path, "w") as file:
        groups = [file.create_group(f"g{number}") for number in range(14)]
        for group in groups:
            group.update({f"to{number}": other for number, other in enumerate(groups)})
            group["root"] = h5py.SoftLink("/")
        file["g3/cube"] = CUBE
    for key in (None, "g0/to1/root/g3/cube"):
        assert_loads_as(CUBE, path, key)


def test_an_external_link_is_found_beside_its_file_and_decoded(path):
    (path.parent / "parts").mkdir()
    with h5py.File(path.parent / "parts" / "b.h5", "w") as file:
        file.create_dataset("scan/cube", data=CUBE).attrs["scale_factor"] = 2.0
    with h5py.File(path, "w") as file:
        file["entry"], file["mask"] = h5py.ExternalLink("parts/b.h5", "/scan"), CUBE[0]
        file["data"] = h5py.SoftLink("/entry/cube")
    for key in (None, "data", "entry.cube"):
        assert_loads_as(2 * CUBE, path, key)


@pytest.mark.parametrize(
    "link", [h5py.SoftLink("/gone"), h5py.SoftLink("/data"), h5py.ExternalLink("gone.h5", "/x")]
)
def test_a_broken_link_is_named_unless_another_array_is_asked_for(path, link):
    with h5py.File(path, "w") as file:
        file["data"], file["mask"] = link, CUBE[0]
    assert_loads_as(CUBE[0], path, "mask")
    with pytest.warns(UserWarning, match=f"data links to {link.path}"):
        assert_loads_as(CUBE[0], path)
    for key in ("data", "data/cube"):
        with pytest.raises(ValueError, match=f"data links to {link.path}"):
            ts.io.load(path, key)


def test_a_virtual_dataset_needs_its_sources(path):
    with h5py.File(path.with_name("part.h5"), "w") as file:
        file["cube"] = CUBE
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "cube", CUBE.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("all", layout)
    assert_loads_as(CUBE, path)
    path.with_name("part.h5").unlink()
    with pytest.raises(ValueError, match=r"cube in part\.h5, which cannot be opened"):
        ts.io.load(path)
