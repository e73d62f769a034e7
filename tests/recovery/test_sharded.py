"""`group=`, on real gloo processes that meet through a file and talk over loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchstarm as ts
from tests.recovery import problems
from tests.recovery.rank_program import CASES, TOL, run_case, transform
from tests.reference import assert_close


@pytest.fixture(scope="module", params=[2, pytest.param(3, marks=pytest.mark.slow)])
def job(request, tmp_path_factory):
    """Each rank's report, and what the survivors printed after the last rank died."""
    folder, count = tmp_path_factory.mktemp("ranks"), request.param
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.recovery.rank_program", str(rank), str(count), folder],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(count)
    ]
    try:
        printed = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert processes[-1].returncode == 9
    return [torch.load(folder / f"{rank}.pt") for rank in range(count)], printed[:-1]


@pytest.mark.filterwarnings("ignore:.*has no observed value")
@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)))
def test_every_rank_gets_the_answer_of_one_process(case, job):
    first, *others = (report["cases"][CASES.index(case)] for report in job[0])
    for other in others:
        assert all(torch.equal(first[name], other[name]) for name in first)
    model, mask, kind, shape, dtype, kernel = case
    (Y, mask), matrix = (
        problems.problem(mask, shape, dtype),
        transform(kind, shape[-1])[1],
    )
    assert first["converged"].all()
    assert_close(first["objective"], problems.objective(model, first["X"], Y, mask, matrix), 1e-6)
    # A rough kernel adapts to the slices beside it, so only the exact one takes the same steps.
    alone, tol = run_case(case), 1e-7 if kernel == "auto" else TOL
    for name in ("objective", "lower_bound"):
        assert_close(first[name], alone[name], tol)
    for name in ("X", "gradient"):
        assert_close(first[name], alone[name], 10 * tol)
    if kernel == "auto":
        for name in ("iterations", "warm_iterations", "history"):
            assert_close(first[name], alone[name], 1e-6)


def test_tubes_need_no_communication_while_iterating(job):
    loose, tight = job[0][0]["collectives"]
    assert 0 < loose == tight


def test_ranks_with_different_arguments_all_say_so(job):
    for report in job[0]:
        assert report["mismatch"].startswith("ValueError")
        assert "ranks 0 and 1 differ in Y and mask" in report["mismatch"]


def test_one_rank_out_of_time_stops_all(job):
    assert {report["late"] for report in job[0]} == {"max_iter"}


def test_a_dead_rank_is_an_error_and_not_a_hang(job):
    for printed in job[1]:
        assert printed.count("could not reach the other ranks") == 2


def test_group_must_be_a_process_group():
    with pytest.raises(TypeError, match=r"group must be a process group.*got 2"):
        ts.complete(*problems.problem("tubes"), group=2)
