import numpy as np
import pytest
import scipy.io
import torch

import torchstarm as ts
from torchstarm._files import atomic_write

imageio, tifffile, nibabel = map(pytest.importorskip, ("imageio.v3", "tifffile", "nibabel"))

LOSSLESS = [".npy", ".npz", ".pt", ".mat", ".tif", ".nii", ".nii.gz"]


@pytest.mark.parametrize("suffix", LOSSLESS + [suffix.upper() for suffix in LOSSLESS])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((5, 4, 3), torch.float32), ((5, 1, 4), torch.float64), ((90, 3, 1), torch.complex64)],
)
def test_a_tensor_comes_back_exactly(tmp_path, suffix, shape, dtype):
    tensor = torch.randn(shape, dtype=dtype, device="cpu")
    tensor[0, 0, 0] = torch.nan
    ts.io.save(tmp_path / f"é a{suffix}", tensor.requires_grad_())
    assert [file.name for file in tmp_path.iterdir()] == [f"é a{suffix}"]
    loaded = ts.io.load(tmp_path / f"é a{suffix}")
    torch.testing.assert_close(loaded, tensor, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("suffix", LOSSLESS)
def test_a_mask_comes_back(tmp_path, suffix):
    mask = np.random.default_rng(0).random((5, 6, 3)) < 0.5
    ts.io.save(tmp_path / f"a{suffix}", mask)
    np.testing.assert_array_equal(ts.io.load(tmp_path / f"a{suffix}"), mask)


@pytest.mark.parametrize("suffix", [".nii", ".NII.GZ"])
@pytest.mark.parametrize(
    ("shape", "header_bytes"), [((1, 2, 32767), 348), ((1, 2, 32768), 540), ((40000, 1, 1), 540)]
)
def test_nifti_2_is_written_only_for_a_long_axis(tmp_path, suffix, shape, header_bytes):
    tensor = torch.randn(shape, device="cpu")
    ts.io.save(tmp_path / f"a{suffix}", tensor)
    assert nibabel.load(tmp_path / f"a{suffix}").header["sizeof_hdr"] == header_bytes
    assert ts.io.load(tmp_path / f"a{suffix}").equal(tensor)


def test_other_programs_read_what_is_written(tmp_path, device):
    tensor = torch.rand(5, 4, 3, device=device)
    ts.io.save(tmp_path / "a.mat", tensor)
    ts.io.save(tmp_path / "a.tif", tensor)
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["tensor"], tensor.cpu())
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), tensor.cpu().movedim(2, 0))


@pytest.mark.parametrize(
    ("values", "pixels"),
    [
        ([0.0, 0.2, 1.0], [0, 51, 255]),
        ([False, True], [0, 255]),
        ([0, 1], [0, 1]),
        ([0.0, 17.4, 255.0], [0, 17, 255]),
        ([0.0, 300.0], [0, 300]),
    ],
)
def test_png_levels(tmp_path, values, pixels):
    ts.io.save(tmp_path / "a.png", np.array([values]))
    assert imageio.imread(tmp_path / "a.png").tolist() == [pixels]


def test_png_warns_when_it_clips(tmp_path):
    with pytest.warns(UserWarning, match="2 values outside 0 to 255"):
        ts.io.save(tmp_path / "a.png", np.array([[[-3.0, 100.2, 261.5]]]))
    assert imageio.imread(tmp_path / "a.png").tolist() == [[[0, 100, 255]]]


@pytest.mark.parametrize(
    ("name", "array", "message"),
    [
        ("a.xyz", np.ones((2, 2, 2)), "extension must be one of"),
        ("a.png", np.ones((2, 2, 5)), "1 or 3 slices"),
        ("a.png", np.full((2, 2, 1), np.nan), "finite"),
        ("a.png", np.full((2, 2, 3), 4000), "up to 255"),
        ("a.png", np.ones((2, 2, 2, 2)), "must have shape"),
        ("a.tif", np.ones(2), "must have shape"),
        ("a.hdr", np.ones((2, 2, 2, 2)), "must have shape"),
        ("a.nc", np.ones((2, 2, 2), complex), "only real"),
        ("a.mp4", np.ones((2, 2, 2, 2)), "3 colours"),
        ("a.mkv", np.full((2, 2, 2), np.nan), "finite"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, name, array, message):
    with pytest.raises(ValueError, match=message):
        ts.io.save(tmp_path / name, array)
    assert not any(tmp_path.iterdir())


def test_a_file_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "a.npy"
    path.write_text("mine")
    path.chmod(0o640)
    mode = path.stat().st_mode
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ts.io.save(path, np.ones((2, 2, 2)))
    assert path.read_text() == "mine"
    ts.io.save(path, np.ones((2, 2, 2)), overwrite=True)
    assert (np.load(path).sum(), path.stat().st_mode) == (8, mode)


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "a.npy"
    path.write_text("mine")

    def write():
        with atomic_write(path, overwrite=True) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    def write():
        with atomic_write(tmp_path / "a", overwrite=False) as temporary:
            temporary.write_text("new")
            (tmp_path / "a").write_text("theirs")

    with pytest.raises(FileExistsError):
        write()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]
