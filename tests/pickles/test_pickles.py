"""What a release pickled whole opens whole, and works, in every later one.

The archives are never written again. If a class moves, add a row to `torchstarm/_moved.py`.
"""

import dataclasses
import importlib
import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from sympy.abc import x

import torchstarm as ts
from tests.pickles.write import call, plain, public
from tests.reference import assert_close
from torchstarm import _moved

ARCHIVE = Path(__file__).parent / "v1.zip"

LOAD_ALL = """
import io, pickle, sys, zipfile, torch
archive = zipfile.ZipFile(sys.argv[1])
assert "torchstarm" not in sys.modules
if sys.argv[2] == "pickle":
    everything = pickle.load(archive.open("all.pkl"))
else:
    files = {n[:-3]: io.BytesIO(archive.read(n)) for n in archive.namelist() if n[-3:] == ".pt"}
    everything = {name: torch.load(file, weights_only=False) for name, file in files.items()}
repr(everything)
print(*everything)
"""


def names(kind=""):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return [n[:-3] for n in archive.namelist() if n.startswith(kind) and n.endswith(".pt")]


def load(name):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return torch.load(io.BytesIO(archive.read(f"{name}.pt")), weights_only=False)


def assert_holds(found, recorded):
    """Everything recorded is there, bit for bit. Later fields may lie beside it."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_holds(found[key], value)
    elif isinstance(recorded, list):
        for pair in zip(found, recorded, strict=True):
            assert_holds(*pair)
    elif isinstance(recorded, torch.Tensor | float):
        torch.testing.assert_close(found, recorded, rtol=0, atol=0, equal_nan=True)
    else:
        assert found == recorded


@pytest.mark.parametrize("loader", ["torch", pytest.param("pickle", marks=pytest.mark.slow)])
def test_everything_loads_in_an_interpreter_that_has_not_imported_torchstarm(loader):
    command = [sys.executable, "-c", LOAD_ALL, ARCHIVE, loader]
    root = Path(ts.__file__).parent.parent
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, cwd=root)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == names()


@pytest.mark.parametrize("name", names("modules"))
def test_a_module_gives_its_recorded_output_and_still_trains(name):
    module, inputs, recorded = load(name)
    output = module.requires_grad_()(*inputs)
    assert_close(output, recorded, 1e-5)
    if parameters := list(module.parameters()):
        output.abs().pow(3).sum().backward()
        assert all(parameter.grad.isfinite().all() for parameter in parameters)
        assert any(parameter.grad.any() for parameter in parameters)
    again = pickle.loads(pickle.dumps(module))
    again.load_state_dict(module.state_dict())


@pytest.mark.parametrize("name", names("results") + names("values"))
def test_a_result_holds_all_that_it_held(name):
    result, recorded, *_ = load(name)
    assert_holds(plain(result), recorded)
    assert_holds(plain(pickle.loads(pickle.dumps(result))), recorded)
    if dataclasses.is_dataclass(result):
        dataclasses.replace(result)  # reads every field, so a later one needs a default


@pytest.mark.parametrize("name", names("results"))
def test_a_result_serves_as_a_warm_start(name):
    earlier, _, (function, arguments, keywords) = load(name)
    result = call(function, arguments, {**keywords, "warm_start": earlier})
    if function == "impute":
        truth = arguments[0]
        assert (result.X - truth).norm() < 1.5 * (earlier.X - truth).norm()
        return
    assert result.status == earlier.status
    if function == "sos.decompose":
        assert float(sum(g**2 for g in result.squares).subs(x, 2)) == pytest.approx(14)
    elif function in ("complete", "robust_pca"):
        assert_close(result.objective, earlier.objective, 2e-3)
        assert (result.iterations < call(function, arguments, keywords).iterations).all()
    else:
        assert_close(result.value, earlier.value, 1e-5)


def test_a_learned_transform_keeps_its_history_and_serves_as_a_warm_start():
    M, _, _ = load("modules/learned")
    assert M.history.steps == (0, 2)
    samples = torch.randn(5, 4, 4, 3, dtype=torch.float64)
    again = ts.learn_transform(samples, warm_start=M, max_iter=1, learning_rate=1e-9)
    assert_close(again.matrix, M.matrix, 1e-6)


@pytest.mark.parametrize("name", names("others/compressed"))
def test_a_compressed_tensor_reconstructs_and_saves(name, tmp_path):
    compressed, recorded = load(name)
    compressed.save(tmp_path / "again.npz")
    assert_close(compressed.reconstruct(), recorded)
    assert_close(compressed.load(tmp_path / "again.npz").reconstruct(), recorded)


def test_a_representation_gives_the_same_equivariant_tubes():
    rep, recorded = load("others/representation")
    tubes = ts.symmetry.equivariant_tubes(rep, "dct")
    assert_close(tubes.T @ tubes, recorded.T @ recorded)
    assert ts.symmetry.adapted_transform(rep).block_sizes == (1, 2)


def test_a_form_and_a_certificate_can_still_be_applied():
    form, _ = load("values/form")
    A = form.arguments["b"].reshape(3, 3, 3)
    assert_close(form.read(ts.sdp.solve(**form.arguments)), ts.linalg.nuclear_norm(A, "dct"), 1e-5)
    assert load("values/not_sos")[0].certificate(x**2 - 1) == pytest.approx(-1)


def test_statuses_warnings_and_errors_are_of_the_present_classes():
    assert all(status is ts.Status(str(status)) for status in load("values/statuses")[0])
    assert isinstance(load("others/warning")[0], ts.ConvergenceWarning)
    error, message = load("others/error")
    assert isinstance(error, torch.linalg.LinAlgError)
    assert str(error) == message


def test_a_pickled_function_or_class_is_the_present_one():
    with zipfile.ZipFile(ARCHIVE) as archive:
        saved = pickle.loads(archive.read("public.pkl"))
    assert "sdp.solve" in saved
    assert saved.items() <= dict(public()).items()


def named(path):
    """What a pickle that names `torchstarm.<path>` loads."""
    module, _, name = path.rpartition(".")
    return pickle.loads(f"ctorchstarm.{module}\n{name}\n.".encode())


def test_every_row_leads_to_the_present_class():
    for old, present in _moved.MOVED.items():
        assert named(old) is named(present), old


def test_a_module_that_is_gone_or_has_lost_a_class_forwards_only_what_moved(monkeypatch, tmp_path):
    (tmp_path / "_kept.py").write_text("stays = 1\n")
    monkeypatch.setattr(ts, "__path__", [*ts.__path__, str(tmp_path)])
    rows = {
        "_gone.deep.Old": "nn.Linear",
        "_gone.deep.SDP": "nn.SDP",
        "_kept.Left": "sdp.SDPResult",
    }
    monkeypatch.setattr(_moved, "MOVED", _moved.MOVED | rows)
    try:
        assert [named(old) for old in rows] == [ts.nn.Linear, ts.nn.SDP, ts.sdp.SDPResult]
        assert named("_kept.stays") == 1
        with pytest.raises(AttributeError):
            named("_gone.deep.Other")
        with pytest.raises(ModuleNotFoundError):
            importlib.import_module("torchstarm._gone.other")
    finally:
        for name in ("_gone.deep", "_gone", "_kept"):
            sys.modules.pop(f"torchstarm.{name}", None)
            vars(ts).pop(name, None)
