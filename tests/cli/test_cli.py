import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import torchstarm as ts
from torchstarm.cli import main

RANDOM = np.random.default_rng(0)
TRUTH = np.einsum("i,j,k->ijk", *(1 + RANDOM.random(size) for size in (20, 18, 4)))
SEEN = RANDOM.random(TRUTH.shape) < 0.75
SEEN_TUBES = SEEN[..., 0]
# max ⟨[[2, 1], [1, 2]], X⟩ with the given trace is 3 times that trace.
EIGENVALUE_PROBLEM = "1\n1\n2\n{}\n0 1 1 1 2\n0 1 1 2 1\n0 1 2 2 2\n1 1 1 1 1\n1 1 2 2 1\n"


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("truth.npy", TRUTH)
    np.save("holes.npy", np.where(SEEN, TRUTH, np.nan))


def error_of(path):
    return np.linalg.norm(ts.io.load(path).numpy() - TRUTH) / np.linalg.norm(TRUTH)


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_complete_fills_the_holes_and_reports_its_certificate(report, device):
    found = report(f"complete holes.npy -o out.mat --plot --device {device}")
    assert (found["status"], found["shape"]) == ("optimal", [20, 18, 4])
    assert found["observed"] == pytest.approx(SEEN.mean())
    assert found["lower_bound"] <= found["objective"]
    assert error_of("out.mat") < 0.01
    assert is_png("out-plot.png")


@pytest.mark.parametrize("code", ["0", "-9999", "-3.4028235e38", "-inf"])
def test_a_code_for_missing_values(report, code):
    np.save("coded.npy", np.where(SEEN, TRUTH, float(code)).astype(np.float32))
    report(f"complete coded.npy --missing {code} -o out.npy")
    assert error_of("out.npy") < 0.01


def test_a_mask_from_a_picture(report):
    pytest.importorskip("imageio.v3").imwrite(
        "mask.png", np.dstack([SEEN_TUBES] * 3) * np.uint8(255)
    )
    np.save("junk.npy", np.where(SEEN_TUBES[..., None], TRUTH, np.inf))
    report("complete junk.npy --mask mask.png -o out.npy")
    assert error_of("out.npy") < 0.01


@pytest.mark.parametrize("shape", ["20 18", "20,18,4", "20x18"])
def test_unfolded_data_and_mask_in_one_file(report, shape):
    unfolded = {"X": TRUTH * SEEN, "seen": SEEN}
    scipy.io.savemat("a.mat", {k: v.reshape(-1, 4, order="F") for k, v in unfolded.items()})
    report(f"complete a.mat --shape {shape} --mask a.mat -o out.npy")
    assert error_of("out.npy") < 0.01


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("--transform DFT", {"M": "dft"}),
        ("--transform M.npy", {"M": np.diag([1.0, 2, 3, 4])}),
        ("--transform data", {"M": ts.transforms.from_data(TRUTH, SEEN)}),
        ("--smooth 0 1 --noise 0.1 --tol 0.01", {"smooth": (0, 1), "noise": 0.1, "tol": 0.01}),
    ],
)
def test_options_reach_the_solver(report, options, keywords):
    np.save("M.npy", np.diag([1.0, 2, 3, 4]))
    found = report(f"complete holes.npy -o out.npy {options}")
    expected = ts.complete(TRUTH, SEEN, **keywords)
    assert found["objective"] == pytest.approx(float(expected.objective), rel=1e-9)


@pytest.mark.slow
def test_auto_fills_the_holes_and_reports_its_choice(report):
    found = report("complete holes.npy -o out.npy --auto --tol 0.01 --plot picture.png")
    assert found["settings"]
    assert max(found["validation_error"], error_of("out.npy")) < 0.05
    assert is_png("picture.png")


def test_separate_writes_the_low_rank_and_the_sparse_part(report):
    spikes = 20.0 * (np.random.default_rng(1).random(TRUTH.shape) < 0.02)
    np.save("spiked.npy", TRUTH + spikes)
    assert report("separate spiked.npy -o out.npy --plot")["sparse"] == "out-sparse.npy"
    assert error_of("out.npy") < 0.01
    np.testing.assert_allclose(np.load("out-sparse.npy"), spikes, atol=0.5)
    assert is_png("out-plot.png")


def test_decompress_undoes_compress_to_the_reported_error(report, capsys):
    found = report("compress truth.npy -o small.npz --error 0.1 --plot")
    report("decompress small.npz -o out.npy --plot")
    assert error_of("out.npy") == pytest.approx(found["error"])
    assert 0 < found["error"] <= 0.1
    assert found["bytes"] < os.path.getsize("truth.npy") / 2
    assert is_png("small-plot.png")
    assert is_png("out-plot.png")
    assert main(["complete", "small.npz", "-o", "other.npy"]) == 1
    assert "torchstarm decompress" in capsys.readouterr().err


def test_solve_reports_the_value_or_infeasibility(report, capsys):
    Path("a.dat-s").write_text(EIGENVALUE_PROBLEM.format(2))
    found = report("solve a.dat-s --tol 1e-7")
    assert (found["status"], found["value"]) == ("optimal", pytest.approx(6, rel=1e-6))
    assert max(found["primal_residual"], found["dual_residual"]) <= 1e-7
    Path("a.dat-s").write_text(EIGENVALUE_PROBLEM.format(-1))
    assert main(["solve", "a.dat-s"]) == 0
    assert capsys.readouterr().out.split()[:2] == ["status", "infeasible"]


@pytest.mark.parametrize("method", ["admm", "interior_point", "scs"])
def test_each_method_solves_and_obeys_max_iter(report, method):
    Path("a.dat-s").write_text(EIGENVALUE_PROBLEM.format(2))
    assert report(f"solve a.dat-s --method {method}")["value"] == pytest.approx(6, rel=1e-5)
    assert report(f"solve a.dat-s --method {method} --max-iter 1", code=3)["status"] == "max_iter"


@pytest.mark.slow
def test_the_demo_stands_in_for_its_data_and_keeps_earlier_pictures(monkeypatch, capsys):
    def absent():
        raise ImportError("no tensorly")

    small = ts.datasets.generated_scene(48, 48, 4)
    monkeypatch.setattr(ts.datasets, "indian_pines", absent)
    monkeypatch.setattr(ts.datasets, "generated_scene", lambda: small)
    Path("torchstarm-demo.png").write_text("mine")
    assert main(["demo"]) == 0
    printed = capsys.readouterr()
    assert all(word in printed.out for word in ("generated", "seconds", "gap", "relative error"))
    errors = [float(line.split()[-1]) for line in printed.out.splitlines() if "error" in line]
    assert errors[1] < errors[0]  # impute beats the plain model
    assert Path("torchstarm-demo.png").read_text() == "mine"
    assert is_png("torchstarm-demo-2.png")


@pytest.mark.parametrize("limit", ["--max-iter 2", "--auto --time-limit 0"])
def test_stopping_short_has_its_own_code_and_keeps_the_answer(capsys, limit):
    assert main(f"complete holes.npy -o out.npy {limit}".split()) == 3
    assert "Raise --max-iter" in capsys.readouterr().err
    np.testing.assert_array_equal(np.load("out.npy")[SEEN], TRUTH[SEEN])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("complete absent.npy -o out.npy", "absent.npy does not exist"),
        ("complete holes.npy -o truth.npy", "pass --force"),
        ("complete holes.npy -o absent/out.npy", "there is no folder"),
        ("complete holes.npy -o .", "is a folder"),
        ("complete holes.npy -o . --plot", "is a folder"),
        ("complete holes.npy -o out.doc", "extension must be one of"),
        ("complete holes.npy -o out.npy --plot out.doc", "cannot draw"),
        ("complete holes.npy -o out.png --plot out.png", "different files"),
        ("complete holes.npy -o out.npy --mask truth.npy", "one other value"),
        ("complete holes.npy -o out.npy --mask-key seen", "needs --mask"),
        ("complete holes.npy -o out.npy --shape 7", "--shape takes"),
        ("complete holes.npy -o out.npy --key X", "leave out --key"),
        ("complete holes.npy -o out.npy --transform dst", "--transform must be"),
        ("complete holes.npy -o out.npy --device gpu", "--device gpu is not available"),
        ("complete holes.npy -o out.npy --device cuda:99", "--device cuda:99 is not available"),
        ("complete holes.npy -o out.npy --auto --smooth 0", "leave out --smooth"),
        ("separate holes.npy -o out.npy --sparse truth.npy", "pass --force"),
        ("compress holes.npy -o out.npz", "has missing values"),
        ("compress truth.npy -o out.npz --error 5", "below 1"),
        ("decompress truth.npy -o out.npy", "compressed tensor"),
        ("solve absent.dat-s", "absent.dat-s: No such file"),
        ("solve truth.npy", "line 1"),
        ("demo -o truth.npy", "pass --force"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(monkeypatch, capsys, command, message):
    for solver in ("complete", "robust_pca"):
        monkeypatch.setattr(ts, solver, lambda *_, **__: pytest.fail("the work began"))
    assert main(command.split()) == 1
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert message in line
    assert printed.out == ""
    assert sorted(os.listdir()) == ["holes.npy", "truth.npy"]
    assert error_of("truth.npy") == 0


def test_force_replaces_a_file(report):
    report("complete holes.npy -o holes.npy --force")
    assert error_of("holes.npy") < 0.01


def test_ctrl_c_while_writing_leaves_nothing(monkeypatch):
    def interrupted(file, array):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", interrupted)
    assert main(["complete", "holes.npy", "-o", "truth.npy", "--force"]) == 130
    assert sorted(os.listdir()) == ["holes.npy", "truth.npy"]
    assert error_of("truth.npy") == 0


@pytest.mark.parametrize(
    "command", ["", "complete", "separate", "compress", "decompress", "solve", "demo"]
)
def test_the_help_lists_the_exit_codes(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert "exit codes" in capsys.readouterr().out


@pytest.mark.parametrize("words", ["--help", "--version", "complete --help", "check --help"])
def test_help_loads_no_heavy_library(words):
    command = [sys.executable, "-X", "importtime", "-m", "torchstarm", *words.split()]
    imports = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "torchstarm.cli" in loaded
    assert not loaded & {"torch", "numpy", "pandas", "matplotlib", "cvxpy", "scipy", "h5py", "av"}
