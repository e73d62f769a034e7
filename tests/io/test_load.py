import os
import sys

import numpy as np
import pytest
import scipy.io
import torch

import torchstarm as ts
from tests.io.helpers import assert_loads_as, matlab_73

av, h5py, imageio, nibabel, tifffile, _ = (
    pytest.importorskip(name)
    for name in ("av", "h5py", "imageio.v3", "nibabel", "tifffile", "spectral")
)

CUBE = np.random.default_rng(0).integers(1, 255, (16, 24, 12), dtype=np.uint8)
PAGES = np.moveaxis(CUBE, -1, 0)


def write_matlab_73(path, **arrays):
    with matlab_73(path) as file:
        file.update({name: array.T for name, array in arrays.items()})


def write_envi(path, interleave="bsq", order="<", extra="", encoding="utf-8", data=".raw"):
    axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave.lower()]
    path.with_suffix(data).write_bytes(b"pad" + CUBE.transpose(axes).astype(f"{order}i2").tobytes())
    header = (
        "ENVI\ndescription = {Côte,\n bands = 3} remark\nSamples = 24\nlines  = 16\nbands = 12\n"
        f"header offset = 3\ndata type = 2\ninterleave = {interleave}\n"
        f"byte order = {int(order == '>')}\n{extra}"
    )
    path.write_text(header, encoding=encoding, newline="\r\n")


def write_video(path, frames=PAGES, pixel="gray", codec="ffv1"):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=10, height=16, width=24, pix_fmt=pixel)
        for frame in frames:
            source = "gray" if frame.ndim == 2 else "rgb24"
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame.copy(), format=source)))
        container.mux(stream.encode())


def write_appended_tiff(path):
    for page in PAGES:
        tifffile.imwrite(path, page, append=True)


def write_lzw_tiff(path):
    first, *rest = map(pytest.importorskip("PIL.Image").fromarray, PAGES)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["scan/cube"], file["scan/name"] = CUBE, "text"


def write_frames(folder):
    folder.mkdir()
    for number, page in enumerate(PAGES):
        imageio.imwrite(folder / f"frame {number}.png", page)
    (folder / "._frame 0.png").write_bytes(b"resource fork")
    (folder / "notes.txt").write_text("not a frame")


WRITERS = {
    "plain.npy": lambda path: np.save(path, CUBE),
    "big-endian fortran.npy": lambda path: np.save(path, np.asfortranarray(CUBE, ">f8")),
    "singletons.npy": lambda path: np.save(path, CUBE[None, :, :, None]),
    "several.npz": lambda path: np.savez(path, a=np.eye(3), b=CUBE, seen=CUBE > 9, note="text"),
    "plain.pt": lambda path: torch.save(torch.from_numpy(CUBE).bfloat16(), path),
    "nested.pt": lambda path: torch.save({"step": 3, "data": [torch.from_numpy(CUBE)]}, path),
    "several.mat": lambda path: scipy.io.savemat(path, {"w": np.arange(12), "cube": CUBE}),
    "struct.mat": lambda path: scipy.io.savemat(path, {"s": {"name": "x", "in": {"cube": CUBE}}}),
    "cell.mat": lambda path: scipy.io.savemat(path, {"c": np.array(["x", CUBE], dtype=object)}),
    "version 7.3.mat": lambda path: write_matlab_73(path, **{"s/cube": CUBE, "w": np.eye(2)}),
    "group.h5": write_hdf5,
    "bsq.hdr": write_envi,
    "bil.hdr": lambda path: write_envi(path, "BIL", ">", encoding="latin-1", data=".IMG"),
    "bip.hdr": lambda path: write_envi(path, "bip", encoding="utf-8-sig", data=""),
    "stack.tif": lambda path: tifffile.imwrite(path, PAGES, byteorder=">"),
    "bands.tif": lambda path: tifffile.imwrite(
        path, CUBE, photometric="minisblack", planarconfig="contig"
    ),
    "appended.tiff": write_appended_tiff,
    "lzw.tif": write_lzw_tiff,
    "animation.gif": lambda path: imageio.imwrite(path, PAGES),
    "volume.nii": lambda path: nibabel.Nifti1Image(CUBE, np.eye(4)).to_filename(path),
    "volume.nii.gz": lambda path: nibabel.Nifti1Image(CUBE, np.eye(4)).to_filename(path),
    "clip.avi": write_video,
    "clip.mkv": write_video,
    "frames": write_frames,
}


@pytest.mark.parametrize("rename", [str, lambda name: f"Été 1.5 {name.upper()}"], ids=["", "odd"])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_tensor(tmp_path, name, rename):
    WRITERS[name](tmp_path / name)
    for file in list(tmp_path.iterdir()):
        file.rename(tmp_path / rename(file.name))
    assert_loads_as(CUBE, tmp_path / rename(name))


@pytest.mark.parametrize("kept", [0, 0.02, 0.6])
@pytest.mark.parametrize("name", [name for name in WRITERS if name != "frames"])
def test_a_truncated_file_gets_one_line(tmp_path, capfd, name, kept):
    WRITERS[name](tmp_path / name)
    largest = max(tmp_path.iterdir(), key=os.path.getsize)
    os.truncate(largest, int(kept * largest.stat().st_size))
    with pytest.raises(ValueError, match=r"truncated|empty") as caught:
        ts.io.load(tmp_path / name)
    assert "\n" not in str(caught.value)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("name", WRITERS)
def test_the_memory_limit_holds_for_every_format(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", "1e-5")
    with pytest.raises(ValueError, match="past the memory limit"):
        ts.io.load(tmp_path / name)


def test_an_absurd_header_is_refused_before_allocating(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match=r"1000000×1000000×1000000 needs .* TiB"):
        ts.io.load(tmp_path / "a.npy")


def test_a_missing_reader_is_named(tmp_path, monkeypatch):
    WRITERS["stack.tif"](tmp_path / "a.tif")
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(ImportError, match=r"need tifffile: pip install 'torchstarm\[io\]'"):
        ts.io.load(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".pt"])
def test_nothing_is_unpickled(tmp_path, suffix):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path, content = tmp_path / f"a{suffix}", np.array([MakesAFolder()])
    {".npy": np.save, ".npz": np.savez, ".pt": lambda p, c: torch.save(c, p)}[suffix](path, content)
    with pytest.raises(ValueError, match="pickled"):
        ts.io.load(path)
    assert not (tmp_path / "ran").exists()


def test_several_cubes_need_a_key(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"raw": CUBE, "scan": {"clean": CUBE[:4], "gain": 2}, "w": np.eye(2)})
    with pytest.raises(ValueError, match=r"raw \(16×24×12\), scan.clean \(4×24×12\); .*--key"):
        ts.io.load(path)
    with pytest.raises(ValueError, match="no array 'Raw'; it has raw"):
        ts.io.load(path, "Raw")
    for key in ("scan.clean", "scan/clean", "scan"):
        assert_loads_as(CUBE[:4], path, key)
    assert_loads_as(np.eye(2)[..., None], path, "w")


def test_unfolded_frames_need_a_shape(tmp_path):
    path, matrix = tmp_path / "a.mat", CUBE.reshape(-1, 12, order="F")
    scipy.io.savemat(path, {"X": matrix, "m": 16.0, "n": 24.0})
    with pytest.raises(ValueError, match="--shape 16 24 12 or --shape 24 16 12"):
        ts.io.load(path)
    with pytest.raises(ValueError, match="not frames of 16×12"):
        ts.io.load(path, shape=(16, 12))
    assert_loads_as(CUBE, path, shape=(16, 24))
    assert_loads_as(matrix[..., None], path, shape=(384, 12, 1))


@pytest.mark.parametrize("order", [None, "F"])
@pytest.mark.parametrize("arrange", [np.asarray, np.transpose])
def test_frames_fold_from_columns_or_rows(tmp_path, arrange, order):
    np.save(tmp_path / "a.npy", arrange(CUBE.reshape(-1, 12, order=order)))
    assert_loads_as(CUBE, tmp_path / "a.npy", shape=(16, 24, 12), order=order)


def test_four_axes_need_a_shape(tmp_path):
    np.save(tmp_path / "a.npy", CUBE.reshape(16, 24, 3, 4))
    with pytest.raises(ValueError, match="--shape 16 24 12"):
        ts.io.load(tmp_path / "a.npy")
    assert_loads_as(CUBE, tmp_path / "a.npy", shape=(16, 24, 12))


@pytest.mark.parametrize(
    ("value", "dtype"),
    [(np.uint16(65535), torch.float32), (np.int32(2**24 + 1), torch.float64), (True, torch.bool)],
)
def test_values_are_never_rounded(tmp_path, value, dtype):
    np.save(tmp_path / "a.npy", np.full((2, 2, 2), value))
    tensor = ts.io.load(tmp_path / "a.npy")
    assert (tensor.dtype, tensor[0, 0, 0].item()) == (dtype, value)


def test_matlab_73_complex_numbers(tmp_path):
    pairs = np.rec.fromarrays([CUBE, 2.0 * CUBE], dtype=[("real", "f8"), ("imag", "f8")])
    write_matlab_73(tmp_path / "a.mat", z=pairs)
    assert_loads_as(CUBE * (1 + 2j), tmp_path / "a.mat")


def test_the_code_for_missing_becomes_nan(tmp_path):
    code = int(CUBE[0, 0, 0])
    write_envi(tmp_path / "a.hdr", extra=f"data ignore value = {code:e}\n")
    tifffile.imwrite(tmp_path / "a.tif", PAGES, extratags=[(42113, "s", 0, str(code), True)])
    for name in ("a.hdr", "a.raw", "a.tif"):
        assert_loads_as(np.where(code == CUBE, np.nan, CUBE), tmp_path / name)


@pytest.mark.parametrize(
    ("extra", "message"),
    [("interleave = bis", "'interleave' must be one of"), ("lines = 1.5", "'lines' must be")],
)
def test_a_wrong_envi_field_is_named(tmp_path, extra, message):
    write_envi(tmp_path / "a.hdr", extra=extra)
    with pytest.raises(ValueError, match=message):
        ts.io.load(tmp_path / "a.hdr")


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize(("stored", "kept"), [(0, 1), (slice(3), 3), (slice(4), 3)])
def test_an_image_keeps_its_colour_and_loses_its_opacity(tmp_path, suffix, stored, kept):
    imageio.imwrite(tmp_path / f"a{suffix}", CUBE[..., stored])
    assert_loads_as(CUBE[..., :kept], tmp_path / f"a{suffix}")


def test_a_fourth_band_is_not_taken_for_opacity(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CUBE[..., :4].astype(np.uint16), photometric="rgb")
    assert_loads_as(CUBE[..., :4], tmp_path / "a.tif")


@pytest.mark.parametrize("name", ["a.mkv", "a.tif", "frames"])
def test_colour_frames_are_grey_unless_asked(tmp_path, name):
    path, frames = tmp_path / name, np.moveaxis(CUBE.reshape(16, 24, 4, 3), 2, 0)
    if name == "a.mkv":
        write_video(path, frames, "bgr0")
    elif name == "a.tif":
        tifffile.imwrite(path, frames, photometric="rgb")
    else:
        path.mkdir()
        for number, frame in enumerate(frames):
            imageio.imwrite(path / f"{number}.png", frame)
    assert_loads_as(CUBE, path, colour=True)
    luma = np.moveaxis(frames @ [0.299, 0.587, 0.114], 0, -1)
    np.testing.assert_allclose(ts.io.load(path), luma, atol=1)


def test_a_frame_of_another_size_is_named(tmp_path):
    write_frames(tmp_path / "frames")
    imageio.imwrite(tmp_path / "frames" / "frame 7.png", PAGES[0, :5])
    with pytest.raises(ValueError, match=r"frame 7.png has \(5, 24, 1\)"):
        ts.io.load(tmp_path / "frames")


def test_what_is_no_tensor_file_is_refused(tmp_path):
    (tmp_path / "a.docx").write_text("words")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        ts.io.load(tmp_path / "a.npy")
    with pytest.raises(ValueError, match=r"extension is none of \.npy"):
        ts.io.load(tmp_path / "a.docx")
    with pytest.raises(ValueError, match="no images"):
        ts.io.load(tmp_path)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("anatomical.nii", (33, 41, 25)),
        ("astronaut.png", (512, 512, 3)),
        ("birmingham_tensor.mat", (30, 77, 18)),
        ("calcium_imaging.tif", (30, 40, 1000)),
        ("carphone_pristine.mp4", (144, 176, 120)),
        ("corn-kernel-hyperspectral.hdr", (31, 43, 580)),
        ("gatorsense_hsi_sub.mat", (51, 88, 72)),
    ],
)
def test_real_files(data_folder, name, shape):
    assert ts.io.load(data_folder / name).shape == shape


def test_real_matlab_files(data_folder):
    metro = scipy.io.loadmat(data_folder / "hangzhou_tensor.mat")["tensor"]
    assert_loads_as(metro, data_folder / "hangzhou_tensor.mat")
    assert_loads_as(metro, data_folder / "hangzhou_converted_v73.mat")
    path = data_folder / "escalator_data.mat"
    video = scipy.io.loadmat(path)["X"].reshape(130, 160, 200, order="F")
    assert_loads_as(video, path, shape=(130, 160))
