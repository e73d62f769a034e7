"""`torchstarm check` passes a sound installation, and notices a faulty device or kernel."""

import json
import multiprocessing

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import torchstarm as ts
from tests.cli import faults
from torchstarm.cli import _check, main
from torchstarm.cli._check import machine
from torchstarm.cli._check.cases import CASES
from torchstarm.cli._check.trial import Case, attempt, verdict
from torchstarm.kernels import polynomial, precision, spectral

aten, CPU = torch.ops.aten, torch.device("cpu")


class Faulty(TorchDispatchMode):
    """A device on which one operator's results are off by a factor."""

    def __init__(self, operator, factor):
        super().__init__()
        self.operator, self.factor = operator, factor

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        result = operator(*arguments, **(keywords or {}))
        if operator.overloadpacket is not self.operator:
            return result
        return tree_map_only(torch.Tensor, lambda T: (T * self.factor).to(T.dtype), result)


def outcome_of(name):
    return attempt(CASES[name], CPU, torch.float32)


def row_of(name, on_cpu=None):
    return verdict(outcome_of(name), on_cpu, CASES[name].limit(torch.float32))


def only(monkeypatch, *problems):
    cases = {problem.__name__: Case(problem, dtypes=(torch.float32,)) for problem in problems}
    monkeypatch.setattr(_check, "CASES", cases)
    monkeypatch.setattr(machine, "accelerators", list)


@pytest.mark.slow
def test_a_sound_installation_passes_every_check(capsys):
    code, report = (
        main(["check", "--json", "--time-limit", "300"]),
        json.loads(capsys.readouterr().out),
    )
    assert [row for row in report["rows"] if row["result"] != "ok"] == []
    assert {row["check"] for row in report["rows"]} == set(CASES)
    assert (code, report["passed"]) == (0, True)


SOLVERS = [name for name in CASES if name.startswith(("complete", "robust", "sdp."))]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SOLVERS if not CASES[name].is_cpu_only])
def test_the_solvers_can_pass_on_a_device_without_float64(name, monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda device: False)
    assert row_of(name)["reason"] == ""


def test_every_layer_has_a_check():
    layers = {name for name in ts.nn.__all__ if hasattr(getattr(ts.nn, name), "forward")}
    assert {f"nn.{name}" for name in layers} <= {name.partition(",")[0] for name in CASES}


@pytest.mark.parametrize(
    ("name", "operator", "factor"),
    [
        ("product, DCT", aten.bmm, 1.001),
        ("product, DFT", aten.bmm, float("nan")),
        ("nn.PSDProjection", aten._linalg_eigh, 1.001),
        ("kernel: project, 256 of 16x16, exact", aten._linalg_eigh, 1.001),
    ],
)
def test_a_faulty_operator_is_caught_by_both_comparisons(name, operator, factor):
    on_cpu = outcome_of(name)
    assert row_of(name, on_cpu)["result"] == "ok"
    with Faulty(operator, factor):
        row = row_of(name, on_cpu)
    assert row["result"] == "WRONG"
    assert "from the known answer and" in row["reason"]
    assert row["reason"].endswith("from the CPU")


def test_a_faulty_kernel_fails_its_own_path_alone(monkeypatch):
    sound = polynomial.project_psd
    monkeypatch.setattr(polynomial, "project_psd", lambda matrices: 1.001 * sound(matrices))
    assert row_of("kernel: project, 256 of 16x16, polynomial")["result"] == "WRONG"
    assert row_of("kernel: project, 256 of 16x16, exact")["result"] == "ok"


def test_a_wrong_gradient_of_a_right_answer_is_caught(monkeypatch):
    sound = spectral.hermitian_pullback
    monkeypatch.setattr(spectral, "hermitian_pullback", lambda V, slopes: sound(V, 1.01 * slopes))
    assert row_of("nn.PSDProjection")["error"] == pytest.approx(0.01, rel=0.01)


def test_a_solver_that_stops_short_fails(monkeypatch):
    sound = ts.complete
    monkeypatch.setattr(ts, "complete", lambda *data, **options: sound(*data, max_iter=2))
    assert row_of("complete, exact")["reason"].startswith("ConvergenceWarning")


@pytest.mark.slow
def test_failures_are_reported_and_do_not_stop_the_other_rows(monkeypatch, capfd):
    only(monkeypatch, faults.wrong, faults.raising, faults.sound)
    monkeypatch.setattr(machine, "accelerators", lambda: [torch.device("meta")])
    assert main(["check"]) == 1
    printed = capfd.readouterr().out
    table = [line.split("|")[1:5] for line in printed.splitlines() if line.startswith("|")]
    assert [" ".join(map(str.strip, cells)) for cells in table[2:]] == [
        *("wrong cpu float32 WRONG", "wrong meta float32 ERROR"),
        *("raising cpu float32 ERROR", "raising meta float32 ERROR"),
        *("sound cpu float32 ok", "sound meta float32 ERROR"),
    ]
    assert f"torch: {torch.__version__}" in printed
    assert "1 of 6 passed" in printed
    assert "raising, cpu, float32: NotImplementedError at cli/faults.py" in printed
    assert "chatter" not in printed


@pytest.mark.slow
def test_the_rows_after_a_crash_or_a_hang_still_run(monkeypatch, capsys):
    only(monkeypatch, faults.crashing, faults.hanging, faults.sound)
    before = multiprocessing.active_children()
    assert main(["check", "--json", "--time-limit", "8"]) == 1
    crashed, hung, sound = json.loads(capsys.readouterr().out)["rows"]
    assert crashed["reason"].startswith("the process died: Killed")
    assert hung["reason"].startswith("no answer in 8 s")
    assert sound["result"] == "ok"
    assert set(multiprocessing.active_children()) <= set(before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--only nothing", "no check has 'nothing' in its name"),
        ("--device abacus", "--device abacus is not available"),
        ("--time-limit 0", "--time-limit must be"),
    ],
)
def test_a_bad_option_is_named(options, message, capsys):
    assert main(["check", *options.split()]) == 1
    assert message in capsys.readouterr().err
