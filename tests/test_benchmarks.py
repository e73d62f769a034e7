"""The comparisons are fair, and the peers' answers are read rightly. No time is checked."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchstarm as ts
from benchmarks import admm, counting, harness, limit, programs, release, sdp, sdplib
from torchstarm.kernels import decompositions

# max ⟨[[2, 1], [1, 0]], X⟩ with ⟨diag(1, d), X⟩ = b
PROBLEM = "1\n1\n2\n{b}\n0 1 1 1 2\n0 1 1 2 1\n1 1 1 1 1\n1 1 2 2 {d}\n"
CASES = {
    "2.414214": PROBLEM.format(b=1, d=1),
    "infeasible": PROBLEM.format(b=-1, d=1),
    "unbounded": PROBLEM.format(b=1, d=-1),
}


@pytest.fixture
def data_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSTARM_DATA", str(tmp_path))
    return tmp_path


def test_the_customary_admm_stops_at_its_first_answer_as_good_as_ours():
    Y = ts.datasets.generated_scene(8, 8, 3).numpy()
    mask = np.random.default_rng(0).random(Y.shape) < 0.5
    target = float(ts.complete(Y, mask).objective)
    answers = np.where(mask, Y, list(admm.customary_admm(Y, mask)))
    norms = ts.linalg.nuclear_norm(answers, "dct")

    _, stop = admm.time_to_reach(target, Y, mask)
    assert stop.objective == pytest.approx(float(norms[stop.steps - 1]))
    assert stop.objective <= target < norms[: stop.steps - 1].min()


@pytest.mark.parametrize(
    ("status", "value", "published", "fault"),
    [
        ("optimal", 23.001, "2.300000e+01", ""),
        ("optimal", 23.023, "2.300000e+01", "off by 1e-03"),
        ("optimal", 23.023, "2.30e+01", ""),
        ("stalled", 23.0, "2.300000e+01", "stalled"),
        ("unbounded", 0.0, "infeasible", "unbounded"),
    ],
)
def test_an_answer_needs_the_published_status_and_value(status, value, published, fault):
    assert sdplib.fault(programs.Answer(status, value), published) == fault


@pytest.mark.parametrize("peers", [[], ["CSDP", "SDPA"]], ids=["without programs", "with programs"])
def test_every_installed_solver_gets_each_verdict_right(peers, data_folder, monkeypatch, capsys):
    if not peers:
        monkeypatch.setenv("PATH", str(data_folder))
    elif not (shutil.which("csdp") and shutil.which("sdpa")):
        pytest.skip("needs the programs csdp and sdpa")
    (data_folder / "sdplib").mkdir()
    for published, text in CASES.items():
        (data_folder / "sdplib" / f"{published}.dat-s").write_text(text)
    monkeypatch.setattr(sdplib, "PUBLISHED", {published: published for published in CASES})
    monkeypatch.setattr(limit, "RATES", dict.fromkeys((torch.float32, torch.float64), 1e9))

    sdplib.run(torch.device("cpu"))
    printed = capsys.readouterr().out
    assert printed.count("3 of 3") == 2 + len(peers)
    assert printed.count("is skipped") == 2 - len(peers)


def test_a_peer_is_not_marked_by_a_quicker_run_that_failed(two_threads):
    right, short = programs.Answer("optimal", -436.0), programs.Answer(programs.STOPPED_SHORT, 0)
    runs = {1: (0.1, short), 2: (0.2, right)}
    best = sdplib._at_best_thread_count(lambda path, tol, threads: runs[threads], Path("qap5"))
    assert best == runs[2]


def test_a_missing_file_is_named(data_folder):
    with pytest.raises(harness.MissingDataError, match=r"escalator_data\.mat is missing"):
        harness.escalator()


def test_operators_views_and_waits_are_told_apart():
    A = torch.ones(3, 3)

    def work():
        B = A.mT + A
        return B.tolist(), B.sum().item(), B[B > 0]

    counts = counting.counted(work)
    assert (counts.calls.total(), counts.views, counts.waits) == (5, 1, 3)


@pytest.mark.slow
def test_each_side_of_a_comparison_runs_its_own_version(tmp_path):
    package = Path(ts.__file__).parent
    shutil.copytree(package, tmp_path / "torchstarm")
    with (tmp_path / "torchstarm" / "sdp" / "__init__.py").open("a") as file:
        file.write("import functools\nsolve = functools.partial(solve, max_iter=2)\n")

    row = release.ROWS["sdp"]._replace(rounds=1)
    *_, theirs, ours = release.compare(row, [tmp_path, package.parent], torch.device("cpu"))
    assert theirs.startswith("1 max_iter")
    assert ours.startswith("1 optimal")


@pytest.mark.parametrize(
    ("work", "flops"),
    [
        (lambda A: A @ A[..., :5], 2 * 12 * 12 * 5),
        (lambda A: A.cdouble() @ A.cdouble(), 8 * 12**3),
        (torch.linalg.cholesky, 12**3 / 3),
        (lambda A: torch.linalg.solve_triangular(A, A[:, :5], upper=True, left=False), 5 * 12**2),
        (torch.linalg.svdvals, 8 * 12**3 / 3),
        (decompositions.eigvalsh, 4 * 12**3 / 3),
        (torch.linalg.eigh, 10 * 12**3 / 3),
        (lambda A: torch.fft.rfft(A[..., :8]), 12 * 2.5 * 8 * 3),
        (lambda A: (A + A).sum(), 0),
    ],
)
def test_arithmetic_is_counted_as_in_the_textbooks(work, flops):
    batch = torch.eye(12, dtype=torch.float64).repeat(3, 1, 1)
    assert counting.counted(lambda: work(batch)).flops[torch.float64] == 3 * flops


def test_each_precision_is_charged_at_its_own_rate(monkeypatch):
    monkeypatch.setattr(limit, "RATES", {torch.float32: 8000, torch.float64: 2000})
    A = torch.ones(10, 10, dtype=torch.float32)
    cells = limit.cells(lambda: (A @ A, A.double() @ A.double()), 5, torch.device("cpu"))
    assert cells == [4000 / 1e9, "25.0%"]


def test_products_inside_a_solver_are_counted():
    (C, A, b), results = sdp.dense_problems(1, 8, 4, 10), []
    counts = counting.counted(lambda: results.append(ts.sdp.solve(C, A, b, "dct")))
    schur = 2 * 10**2 * 4 * 8**2
    assert counts.product_flops > (int(results[0].iterations) - 1) * schur
    assert not {"matmul", "linalg_eigvalsh"} & set(counts.calls)
