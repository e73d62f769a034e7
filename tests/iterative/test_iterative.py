"""The parts that the iterative solvers share, on problems with closed forms."""

import io
import sys

import pytest
import torch

import torchstarm as ts
from tests.reference import assert_close, random
from torchstarm._iterative import gmres as gmres_module
from torchstarm._iterative import progress
from torchstarm._iterative.anderson import Anderson
from torchstarm._iterative.gmres import gmres
from torchstarm._iterative.implicit import solve_linearised


def contractions(items, n, rate, device):
    return rate * torch.linalg.qr(random(items, n, n, device=device))[0]


def times(matrices):
    return lambda rows: (matrices @ rows[..., None])[..., 0]


@pytest.mark.parametrize("longest_cycle", [100, 10])
def test_gmres_solves_each_system(longest_cycle, device, monkeypatch):
    monkeypatch.setattr(gmres_module, "_LONGEST_CYCLE", longest_cycle)
    matrices = torch.eye(30, device=device) - contractions(3, 30, 0.7, device)
    sizes = torch.tensor([[1e-12], [0], [1e12]], dtype=torch.float64, device=device)
    target = random(3, 30, device=device)
    solution, error = gmres(times(matrices), sizes * target, 1e-10, 500)
    assert error.max() <= 1e-10
    assert not solution[1].any()
    assert_close((solution / sizes)[::2], torch.linalg.solve(matrices, target)[::2], 1e-8)


def test_gmres_reports_a_system_with_no_solution(device):
    diagonal = torch.tensor([[1, 0.5, 0]], dtype=torch.float64, device=device)
    solution, error = gmres(lambda rows: diagonal * rows, torch.ones_like(diagonal), 1e-8, 100)
    assert_close(solution[0, :2], [1, 2], 1e-6)
    assert solution.abs().max() < 10
    assert_close(error, [3**-0.5], 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_anderson_finds_a_slow_fixed_point_while_items_retire(dtype, device):
    rates = torch.tensor([0.99, 0.9, 0.5], dtype=torch.float64, device=device)
    root = random(3, 3, dtype=dtype, device=device)
    state = torch.zeros_like(root)
    anderson = Anderson(state)
    for iteration in range(20):  # without acceleration, four fifths of the error would be left
        if iteration == 2:
            anderson, state, root = anderson.select(slice(1, 3)), state[1:], root[1:]
        state = anderson.next(state, (1 - rates) * (root - state))
    assert_close(state, root, 1e-6)


def test_anderson_takes_a_plain_step_after_forgetting(device):
    state, anderson = random(2, 5, device=device), Anderson(random(2, 5, device=device))
    for _ in range(3):
        state = anderson.next(state, -0.1 * state)
    anderson.forget(torch.tensor([True, False], device=device))
    assert_close(anderson.next(state, 1 - state)[0], torch.ones(5))


def test_a_linearised_step_is_solved_for_its_target(device):
    rates = torch.tensor([[0.5, 0.8]], dtype=torch.float64, device=device)
    found = solve_linearised(lambda Z: rates * Z - Z, torch.ones_like(rates), 1e-10)
    assert_close(found, [[-2, -5]], 1e-8)


def test_a_backward_solve_that_fails_warns_and_stays_finite(device):
    target = torch.ones(1, 2, dtype=torch.float64, device=device)
    with pytest.warns(ts.ConvergenceWarning, match="backward solve stopped"):
        assert solve_linearised(torch.zeros_like, target, 1e-10).isfinite().all()


@pytest.mark.parametrize(
    ("show", "is_terminal", "is_long", "appears"),
    [
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
        (False, True, True, False),
        (True, False, False, True),
    ],
)
def test_a_bar_appears_on_long_watched_runs(show, is_terminal, is_long, appears, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0 if is_long else 1e6)
    with progress.Progress("work", 1, show) as bar:
        bar.advance(0.5)
    assert ("work" in screen.getvalue()) == appears


def test_a_bar_follows_the_digits_gained_and_never_goes_back(capsys):
    with progress.Progress("work", 1, True) as bar:
        approach = progress.Approach(bar, 0.5, 1e-4)
        for error in (1e-2, 1e-1, float("nan")):
            approach.report(error)
    assert " 25%" in capsys.readouterr().err.split("\r")[-1]
