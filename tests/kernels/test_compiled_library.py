"""When the compiled kernels are built and used, and what happens when they cannot be."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchstarm as ts
from torchstarm.kernels import small
from torchstarm.kernels.compiled import builder, library

BLOCKS = torch.eye(3, dtype=torch.float64).expand(4, 3, 3)

PRELUDE = """
import sys, time, torch, torchstarm as ts
from torchstarm.kernels.compiled.library import library_for
C = torch.diag(torch.arange(4.0))[..., None].expand(4, 4, 4)
def solve(*_):
    value = ts.sdp.solve(C, ts.eye(4, 4, "identity")[None], [1.0], "identity").value
    assert abs(value - 3) < 1e-4
def is_compiled():
    return library_for(C, False, 0) is not None
"""


def run(script, cwd=Path(ts.__file__).parents[1], **environment):
    environment = os.environ | {"PYTHONPATH": str(cwd)} | environment
    command = [sys.executable, "-W", "error::UserWarning", "-c", PRELUDE + script]
    done = subprocess.run(command, capture_output=True, cwd=cwd, env=environment, timeout=600)
    assert (done.returncode, done.stderr.decode()) == (0, "")


@pytest.fixture
def fresh(monkeypatch, tmp_path):
    """A process that has loaded nothing, with an empty cache. Lists the builders that it starts."""
    started = []

    class Endless:
        def __init__(self, entries):
            started.append(entries)

        def result(self):
            return None

    monkeypatch.setitem(library._LIBRARIES, False, library.Library("real"))
    monkeypatch.setattr(builder, "Builder", Endless)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("TORCHSTARM_COMPILED")
    return started


def test_compiling_starts_once_and_only_when_the_work_repays_it(fresh, monkeypatch):
    assert library.library_for(BLOCKS, False, 0.2) is None
    assert not fresh
    for _ in range(5):
        assert library.library_for(BLOCKS, False, 0.2) is None
    monkeypatch.setitem(library._LIBRARIES, False, library.Library("real"))  # a second process
    assert library.library_for(BLOCKS, False, 100) is None
    assert fresh == ["real"]


def test_the_switch(fresh, monkeypatch):
    monkeypatch.setenv("TORCHSTARM_COMPILED", "0")
    assert library.library_for(BLOCKS, False, 100) is None
    assert not fresh
    monkeypatch.setenv("TORCHSTARM_COMPILED", "off")
    with pytest.raises(ValueError, match="TORCHSTARM_COMPILED must be 0, 1 or auto"):
        small.eigh(BLOCKS)


def test_deterministic_algorithms_keep_to_one_route(fresh, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert library.library_for(BLOCKS, False, 100) is None
    assert not fresh


def test_a_damaged_cache_is_not_loaded(fresh):
    builder.claim("real")
    builder._path("real").write_bytes(bytes(100))
    assert builder.cached("real") is None


@pytest.mark.filterwarnings("error")
def test_a_broken_numba_leaves_the_work_to_torch(monkeypatch, tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('it needs another NumPy')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(library._LIBRARIES, False, library.Library("real"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("TORCHSTARM_COMPILED", "1")
    with pytest.warns(UserWarning, match="torch does their work.*another NumPy"):
        assert (small.eigh(BLOCKS)[0] == 1).all()
    monkeypatch.setenv("TORCHSTARM_COMPILED", "auto")
    assert (small.eigh(BLOCKS)[0] == 1).all()


def test_the_kernels_are_given_no_tensor_that_they_would_misread():
    for tensor in (torch.ones(3), BLOCKS, torch.ones(3, dtype=torch.float64, device="meta")):
        with pytest.raises(TypeError, match="contiguous 64-bit"):
            library.address(tensor)


@pytest.mark.slow
def test_without_numba(tmp_path):
    script = """
sys.modules["llvmlite"] = sys.modules["numba"] = None
assert library_for(C, False, 100) is None
solve()
"""
    run(script, XDG_CACHE_HOME=str(tmp_path), TORCHSTARM_COMPILED="auto")


@pytest.mark.slow
def test_from_an_empty_cache_to_forked_workers(tmp_path):
    site, settings = tmp_path / "site", {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    settings |= {"TORCHSTARM_COMPILED": "auto", "PYTHONDONTWRITEBYTECODE": "1"}
    shutil.copytree(Path(ts.__file__).parent, site / "torchstarm")
    installed = sorted(site.rglob("*"))
    in_workers = """
def in_workers(work):
    options = {"num_workers": 2, "collate_fn": work, "multiprocessing_context": "fork"}
    return list(torch.utils.data.DataLoader(range(4), **options))
"""
    building = """
solve()
assert "llvmlite" not in sys.modules
assert library_for(C, False, 100) is None
in_workers(solve)
while not is_compiled():
    time.sleep(0.1)
assert all(in_workers(lambda _: solve() or is_compiled()))
assert "numba" not in sys.modules
"""
    run(in_workers + building, site, **settings)
    run("assert library_for(C, False, 0.1); solve()", site, **settings)
    assert sorted(site.rglob("*")) == installed
    assert [path.suffix for path in (tmp_path / "cache").rglob("*.*")] == [".bin"]


@pytest.mark.slow
def test_with_no_cache_that_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    script = """
import concurrent.futures
list(concurrent.futures.ThreadPoolExecutor(3).map(solve, range(3)))
assert is_compiled()
"""
    run(script, XDG_CACHE_HOME=str(tmp_path / "file"), TORCHSTARM_COMPILED="1")
