"""A run that is cut short keeps its finished chunks, for that very work alone."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from torchstarm._streaming.workspace import Workspace, open_workspace
from torchstarm.cli import main
from torchstarm.recovery import _pipeline

RANDOM = np.random.default_rng(0)
TRUTH = np.einsum("ir,jr,kr->ijk", *(RANDOM.random((size, 2)) for size in (12, 10, 7)))
SEEN = RANDOM.random((12, 10)) < 0.7
COMPLETE = "complete in.npy --mask seen.npy --memory 100K --tol 0.01"
KILLED_IN_THE_THIRD_CHUNK = """
import os, signal, sys
from torchstarm._streaming.store import SliceStore
from torchstarm.cli import main

write = SliceStore.write

def write_half_and_die(store, chunk, slices):
    write(store, chunk, slices[:1] if chunk.start == 4 else slices)
    if chunk.start == 4:
        os.kill(os.getpid(), signal.SIGKILL)

SliceStore.write = write_half_and_die
main(sys.argv[1:])
"""


@pytest.fixture(autouse=True)
def _files(_in_an_empty_folder):
    np.save("in.npy", TRUTH)
    np.save("seen.npy", SEEN)
    np.save("M.npy", np.eye(7))


@contextlib.contextmanager
def before_each(owner, name, action):
    original, calls = getattr(owner, name), []

    def watched(*arguments, **keywords):
        calls.append(name)
        action(len(calls))
        return original(*arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, watched)
        yield calls


def interrupt(command, records):
    """Ctrl-C once `records` steps are on record, with the data of the next already written."""

    def press(call):
        if call > records:
            raise KeyboardInterrupt

    with before_each(Workspace, "record", press):
        assert main(command.split()) == 130


@pytest.mark.parametrize(("records", "resumed"), [(0, 0), (1, 0), (3, 2)])
def test_completion_solves_only_what_is_left(report, records, resumed):
    expected = report(f"{COMPLETE} -o whole.npy")
    interrupt(f"{COMPLETE} -o out.npy", records)
    assert not os.path.exists("out.npy")
    assert os.path.exists("out.npy.partial") == (records > 0)
    with before_each(_pipeline, "solve", lambda call: None) as solves:
        found = report(f"{COMPLETE} -o out.npy")
    assert (found["resumed"], len(solves)) == (resumed, found["chunks"] - resumed)
    assert all(found[name] == expected[name] for name in ("objective", "gap", "iterations"))
    np.testing.assert_array_equal(np.load("out.npy"), np.load("whole.npy"))


@pytest.mark.parametrize("records", [2, 5, 7])
def test_compression_and_its_inverse_resume(report, records):
    compress, decompress = "compress in.npy -o out.npz", "decompress out.npz -o out.npy"
    for command, stop in ((compress, records), (decompress, records // 2)):
        interrupt(f"{command} --memory 70K", stop)
        assert report(f"{command} --memory 70K")["resumed"] > 0
    report("compress in.npy -o whole.npz")
    report("decompress whole.npz -o whole.npy")
    np.testing.assert_allclose(np.load("out.npy"), np.load("whole.npy"), atol=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
def test_a_killed_process_resumes(report):
    command = [sys.executable, "-c", KILLED_IN_THE_THIRD_CHUNK, *f"{COMPLETE} -o out.npy".split()]
    assert subprocess.run(command, timeout=300).returncode == -signal.SIGKILL
    assert report(f"{COMPLETE} -o out.npy")["resumed"] == 2
    report(f"{COMPLETE} -o whole.npy")
    np.testing.assert_allclose(np.load("out.npy"), np.load("whole.npy"), atol=1e-9)
    assert sorted(os.listdir()) == ["M.npy", "in.npy", "out.npy", "seen.npy", "whole.npy"]


@pytest.mark.parametrize(
    ("file", "options", "named"),
    [
        ("in.npy", "", "input"),
        ("seen.npy", "", "holes"),
        ("M.npy", "", "transform"),
        (None, "--tol 0.02", "tol"),
        (None, "--max-iter 500", "max-iter"),
        (None, "--memory 150K", "memory"),
        (None, "--smooth 0 --memory 200K", "smooth"),
    ],
)
def test_other_work_is_never_resumed(report, refusal, file, options, named):
    command = f"{COMPLETE} --transform M.npy"
    interrupt(f"{command} -o out.npy", 3)
    if file:  # of the same size, with the same time stamp
        stamp = os.stat(file)
        np.save(file, np.load(file)[::-1])
        os.utime(file, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert f"differs in: {named}." in refusal(f"{command} {options} -o out.npy")
    assert report(f"{command} {options} -o out.npy --force")["resumed"] == 0
    report(f"{command} {options} -o fresh.npy")
    np.testing.assert_array_equal(np.load("out.npy"), np.load("fresh.npy"))


def test_chunks_that_the_clock_cut_short_are_solved_again(report):
    def press(call):
        raise KeyboardInterrupt

    with before_each(Workspace, "publish", press):
        assert main(f"{COMPLETE} -o out.npy --time-limit 0".split()) == 130
    found = report(f"{COMPLETE} -o out.npy")
    assert (found["status"], found["resumed"]) == ("optimal", 0)


def test_an_input_that_changes_meanwhile_gives_no_output(refusal, report):
    with before_each(_pipeline, "solve", lambda call: os.utime("in.npy", (call, call))):
        assert "changed while" in refusal(f"{COMPLETE} -o out.npy")
    assert not os.path.exists("out.npy")
    assert report(f"{COMPLETE} -o out.npy")["resumed"] == 4  # its content is the same after all


def test_the_input_can_be_replaced(report):
    report(f"{COMPLETE} -o whole.npy")
    report(f"{COMPLETE} -o in.npy --force")
    np.testing.assert_array_equal(np.load("in.npy"), np.load("whole.npy"))


def test_a_folder_of_the_users_is_left_alone(refusal):
    Path("out.npy.partial").mkdir()
    Path("out.npy.partial/notes.txt").write_text("mine")
    assert "is taken" in refusal(f"{COMPLETE} -o out.npy --force")
    assert os.listdir("out.npy.partial") == ["notes.txt"]


@pytest.mark.skipif(sys.platform == "win32", reason="there is no lock")
def test_two_runs_do_not_share_an_output(refusal):
    with open_workspace(Path("out.npy"), Path("in.npy"), {}, overwrite=False) as first:
        first.record("step")
        assert "another run" in refusal(f"{COMPLETE} -o out.npy --force")
        assert first.has("step")


def test_a_small_disk_is_refused_before_the_work(refusal, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    assert "of disk" in refusal(f"{COMPLETE} -o out.npy")
    assert not list(Path().glob("out*"))
