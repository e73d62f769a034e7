"""The parts that the iterative solvers share, on problems with closed forms."""

import io
import sys

import pytest
import torch

from tests.reference import assert_close, random
from torchstarm._iterative import progress
from torchstarm._iterative.anderson import Anderson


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
