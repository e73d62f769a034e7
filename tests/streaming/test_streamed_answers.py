"""A streamed command gives what it gives in memory."""

import os

import numpy as np
import pytest
import scipy.fft

import torchstarm as ts
from torchstarm.cli import main

RANDOM = np.random.default_rng(0)
N1, N2, N3 = 12, 10, 7
TRUTH = np.einsum("ir,jr,kr->ijk", *(RANDOM.random((size, 2)) for size in (N1, N2, N3)))
TRUTH += 0.01 * RANDOM.standard_normal(TRUTH.shape)
SEEN = RANDOM.random((N1, N2)) < 0.7
HOLES = np.where(SEEN[..., None], TRUTH, np.nan)
MATRICES = {
    "oblique": np.eye(N3) + 0.3 * RANDOM.standard_normal((N3, N3)),
    "scaled": np.arange(1, N3 + 1)[:, None] * np.linalg.qr(RANDOM.standard_normal((N3, N3)))[0],
    "fourier": np.fft.fft(np.eye(N3))[::-1],
    "unitary": np.linalg.qr(RANDOM.standard_normal((N3, N3)) + 1j * RANDOM.random((N3, N3)))[0],
}
STORAGES = {
    "fortran": np.asfortranarray,
    "big-endian fortran": lambda A: np.asfortranarray(A.astype(">f4")),
    "half": lambda A: A.astype(np.float16),
    "big-endian integers": lambda A: (1000 * A).astype(">i2"),
    "wide integers": lambda A: np.asfortranarray((1e10 * A).astype(np.int64)),
    "complex": lambda A: A + 1j * A[::-1],
    "one slice": lambda A: A[..., :1],
    "zeros": np.zeros_like,
}


@pytest.fixture(autouse=True)
def _files(_in_an_empty_folder):
    for name, array in {"truth": TRUTH, "holes": HOLES, "seen": SEEN, **MATRICES}.items():
        np.save(f"{name}.npy", array)


def assert_same_files(first, second):
    first, second = np.load(first), np.load(second)
    assert (first.dtype, first.shape) == (second.dtype, second.shape)
    # Rounding can move the iteration at which a slice is certified.
    assert np.linalg.norm(first - second) <= 1e-4 * np.linalg.norm(second)


def assert_completes_as_in_memory(report, options, memory="100K"):
    expected = report(f"complete {options} -o loaded.npy")
    found = report(f"complete {options} -o streamed.npy --memory {memory}")
    assert_same_files("streamed.npy", "loaded.npy")
    assert found["status"] == "optimal"
    for name in ("shape", "observed", "objective", "lower_bound"):
        assert found[name] == pytest.approx(expected[name], rel=1e-5)
    assert found["gap"] == pytest.approx(expected["gap"], abs=1e-5)
    assert not os.path.exists("streamed.npy.partial")
    return found


def assert_compresses_as_in_memory(report, options):
    expected = report(f"compress {options} -o loaded.npz")
    found = report(f"compress {options} -o streamed.npz --memory 70K")
    for name in ("shape", "error", "ratio", "bytes"):
        assert found[name] == (expected[name] and pytest.approx(expected[name], rel=1e-4))
    report("decompress loaded.npz -o loaded.npy")
    report("decompress streamed.npz -o crossed.npy")
    report("decompress streamed.npz -o streamed.npy --memory 70K")
    assert_same_files("crossed.npy", "loaded.npy")
    assert_same_files("streamed.npy", "loaded.npy")
    assert not [name for name in os.listdir() if "partial" in name]
    return found


@pytest.mark.parametrize("M", ["dct", "dft", "haar", "identity", "data", *MATRICES])
def test_completion_is_as_in_memory_under_any_transform(report, device, M):
    M = f"{M}.npy" if M in MATRICES else M
    found = assert_completes_as_in_memory(report, f"holes.npy --transform {M} --device {device}")
    assert found["chunks"] >= 4


@pytest.mark.parametrize("storage", STORAGES)
def test_completion_is_as_in_memory_for_any_storage(report, storage):
    np.save("stored.npy", STORAGES[storage](TRUTH))
    assert_completes_as_in_memory(report, "stored.npy --mask seen.npy --transform dft")


def test_large_integers_keep_their_observed_values(report):
    counts = (2**30 + 1000 * TRUTH).astype(np.int32)
    np.save("counts.npy", counts)
    report("complete counts.npy --mask seen.npy -o out.npy --memory 100K")
    np.testing.assert_array_equal(np.load("out.npy")[SEEN], counts[SEEN])


def test_a_hole_that_the_model_cannot_reach_is_reported(capsys):
    np.save("halves.npy", (np.arange(N1) < 6)[:, None] == (np.arange(N2) < 5))
    assert main(["complete", "truth.npy", "--mask=halves.npy", "-o=out.npy", "--memory=100K"]) == 0
    assert "tube (0, 5) has no chain of observed values" in capsys.readouterr().err


def test_smooth_completion_with_a_code_for_holes(report):
    np.save("coded.npy", np.asfortranarray(np.nan_to_num(HOLES[..., :3], nan=-np.inf)))
    assert_completes_as_in_memory(report, "coded.npy --missing -inf --smooth 0 --tol 0.01")


def test_the_objective_is_that_of_the_written_file(report):
    found = report("complete holes.npy -o out.npy --memory 100K")
    X = np.load("out.npy")
    slices = np.moveaxis(scipy.fft.dct(X, norm="ortho"), -1, 0)
    assert found["objective"] == pytest.approx(np.linalg.svd(slices, compute_uv=False).sum())
    np.testing.assert_array_equal(X[SEEN], TRUTH[SEEN])


@pytest.mark.parametrize("limit", ["--max-iter 2", "--time-limit 0"])
def test_stopping_short_still_writes_a_certified_answer(report, limit):
    found = report(f"complete holes.npy -o out.npy --memory 100K {limit}", code=3)
    assert found["lower_bound"] <= ts.complete(HOLES).objective <= found["objective"]
    assert np.isfinite(np.load("out.npy")).all()


@pytest.mark.parametrize("M", ["dct", "dft", "data", "scaled", "fourier", "unitary"])
def test_compression_is_as_in_memory_under_any_transform(report, device, M):
    M = f"{M}.npy" if M in MATRICES else M
    options = f"truth.npy --transform {M} --error 0.02 --device {device}"
    found = assert_compresses_as_in_memory(report, options)
    error = np.linalg.norm(np.load("streamed.npy") - TRUTH) / np.linalg.norm(TRUTH)
    assert found["chunks"] >= 4
    assert error == pytest.approx(found["error"], rel=1e-4)


@pytest.mark.parametrize("storage", STORAGES)
def test_compression_is_as_in_memory_for_any_storage(report, storage):
    np.save("stored.npy", STORAGES[storage](TRUTH))
    assert_compresses_as_in_memory(report, "stored.npy --transform dft --error 0.02")


def test_long_tubes_take_the_fast_transform(report):
    np.save("long.npy", RANDOM.random((3, 4, 520)).cumsum(-1).astype(np.float32))
    report("compress long.npy -o out.npz --memory 120K --error 0.001")
    report("decompress out.npz -o out.npy --memory 120K")
    assert np.linalg.norm(np.load("out.npy") - np.load("long.npy")) <= 1e-3 * np.linalg.norm(
        np.load("long.npy")
    )


@pytest.mark.slow
def test_a_file_that_does_not_fit_streams_unasked(report, monkeypatch):
    np.save("long.npy", np.tile(HOLES, 10))
    np.save("whole.npy", np.tile(TRUTH, 10))
    assert "chunks" not in report("compress whole.npy -o loaded.npz")
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", str(60_000 / 2**30))
    assert report("complete long.npy -o out.npy --tol 0.1")["chunks"] > 1
    assert report("compress whole.npy -o out.npz")["chunks"] > 1
    assert report("decompress out.npz -o back.npy")["chunks"] > 1


def test_what_cannot_stream_is_loaded_if_it_fits_and_refused_if_not(report, refusal, monkeypatch):
    np.save("entries.npy", np.where(RANDOM.random((N1, N2, 70)) < 0.9, np.tile(TRUTH, 10), np.nan))
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", str(600_000 / 2**30))
    assert "chunks" not in report("complete entries.npy -o out.npy --tol 0.1")
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", str(60_000 / 2**30))
    assert "missing only in part" in refusal("complete entries.npy -o other.npy")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("complete holes.npy -o out.npy --noise 1", "--noise needs the whole tensor"),
        ("complete holes.npy -o out.npy --auto", "--auto needs the whole tensor"),
        ("complete holes.npy -o out.npy --plot", "--plot needs the whole tensor"),
        ("complete holes.npy -o out.npy --smooth 2", "ties all slices"),
        ("complete holes.npy -o out.mat", "output must be a .npy"),
        ("complete small.npz -o out.npy", "input must be a .npy"),
        ("complete seen.npy -o out.npy", "three axes"),
        ("complete cut.npy -o out.npy", "truncated"),
        ("complete infinite.npy -o out.npy", "infinite values"),
        ("complete truth.npy -o out.npy --mask entries.npy", "missing only in part"),
        ("complete holes.npy -o out.npy --tol -1", "tol must be"),
        ("complete holes.npy -o out.npy --memory 9K", "one slice needs 45 KiB"),
        ("complete holes.npy -o truth.npy", "pass --force"),
        ("compress holes.npy -o out.npz", "has missing values"),
        ("compress truth.npy -o out.npz --transform oblique.npy", "row-orthogonal"),
        ("compress truth.npy -o out.npz --error 2", "below 1"),
        ("decompress truth.npy -o out.npy", "as a compressed tensor"),
        ("decompress flipped.npz -o out.npy", "CRC"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing(refusal, tmp_path, command, message):
    np.save("infinite.npy", np.nan_to_num(HOLES, nan=np.inf))
    np.save("entries.npy", TRUTH > 0.1)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "truth.npy").read_bytes()[:-8])
    ts.linalg.compress(TRUTH, "dct", error=0).save("small.npz")
    content = bytearray((tmp_path / "small.npz").read_bytes())
    content[-1000] ^= 1
    (tmp_path / "flipped.npz").write_bytes(content)
    before = sorted(os.listdir())
    assert message in refusal(command + " --memory 100K" * ("--memory" not in command))
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize("size", ["500", "-1G", "lots"])
def test_a_size_needs_its_unit(report, size):
    with pytest.raises(SystemExit, match="2"):
        report(f"complete holes.npy -o out.npy --memory={size}")
