"""What a newcomer meets: the cost of the import, quiet dependencies, and the wheel."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

import torchstarm as ts

ROOT = Path(__file__).parent.parent

NEW_PACKAGES = """
import sys, numpy, torch
before = set(sys.modules)
import torchstarm
print(*{name.partition(".")[0] for name in set(sys.modules) - before})
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_importing_adds_no_other_package_to_torch_and_numpy():
    packages = set(run(sys.executable, "-c", NEW_PACKAGES, cwd=ROOT).split())
    assert packages - sys.stdlib_module_names == {"torchstarm"}


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_installed_scs_takes_our_data_without_a_warning():
    C, trace = torch.ones(2, 2, 1), torch.eye(2)[None, ..., None]
    solution = ts.sdp.solve(C, trace, [1.0], "identity", method="scs")
    assert float(solution.value) == pytest.approx(2, 1e-5)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built offline by way of the source distribution, from a copy that takes the litter."""
    pytest.importorskip("build")
    copy = tmp_path_factory.mktemp("checkout")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    for name in ("torchstarm", "experiments", "benchmarks"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    run(sys.executable, "-m", "build", "--no-isolation", cwd=copy)
    (built,) = (copy / "dist").glob("*.whl")
    return built


@pytest.mark.slow
def test_the_wheel_holds_the_package_its_licence_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    metadata = {name for name in names if ".dist-info/" in name}
    sources = {path.relative_to(ROOT).as_posix() for path in (ROOT / "torchstarm").rglob("*.py")}
    assert names - metadata == sources | {"torchstarm/py.typed"}
    assert any(name.endswith("/LICENSE") for name in metadata)


@pytest.mark.slow
def test_the_installed_wheel_runs_the_demo_outside_the_checkout(wheel, tmp_path):
    site = tmp_path / "site"
    run(sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--target", site, wheel)
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    origin = run(sys.executable, "-c", "import torchstarm; print(torchstarm.__file__)", **outside)
    assert Path(origin.strip()).is_relative_to(site)

    report = json.loads(run(site / "bin" / "torchstarm", "demo", "--json", **outside))
    assert report["status"] == "optimal"
    assert (tmp_path / "torchstarm-demo.png").read_bytes().startswith(b"\x89PNG")
