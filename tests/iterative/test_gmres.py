"""The linear solver of the backward pass, against dense solves."""

from dataclasses import dataclass, field

import pytest
import torch

import torchstarm as ts
from tests.reference import assert_close, random
from torchstarm._iterative import gmres as gmres_module
from torchstarm._iterative.gmres import gmres, least_norm
from torchstarm._iterative.implicit import vetted
from torchstarm._iterative.items import PerItem


@dataclass
class Matrices(PerItem):
    per_item = ("values",)

    values: torch.Tensor
    batch_sizes: list[int] = field(default_factory=list)

    def __call__(self, rows):
        self.batch_sizes.append(len(rows))
        return (self.values @ rows[..., None])[..., 0]


def contracted(rates, n, device):
    """The identity less a rotation that is shrunk by each rate."""
    rotations = torch.linalg.qr(random(len(rates), n, n, device=device))[0]
    return torch.eye(n, device=device) - rotations.new_tensor(rates)[:, None, None] * rotations


@pytest.mark.parametrize("longest_cycle", [128, 8])
def test_each_system_is_solved(longest_cycle, device, monkeypatch):
    monkeypatch.setattr(gmres_module, "_LONGEST_CYCLE", longest_cycle)
    matrices, target = contracted([0.7] * 3, 30, device), random(3, 30, device=device)
    sizes = target.new_tensor([[1e-12], [0], [1e12]])
    solution, error = gmres(Matrices(matrices), sizes * target, 1e-10)
    assert error.max() <= 1e-10
    assert not solution[1].any()
    assert_close((solution / sizes)[::2], torch.linalg.solve(matrices, target)[::2], 1e-8)


def test_a_hard_system_costs_the_easy_ones_nothing(device):
    system = Matrices(contracted([0.1, 0.999, 0.1], 60, device))
    target = random(3, 60, device=device)
    solution, _ = gmres(system, target, 1e-6)
    assert_close(solution, torch.linalg.solve(system.values, target), 1e-5)
    assert system.batch_sizes.count(3) == 8 < system.batch_sizes.count(1)


def test_the_tolerance_bounds_the_error_and_not_just_the_residual(device):
    values = torch.logspace(-3, 0, 200, dtype=torch.float64, device=device)
    solution, _ = gmres(Matrices(values.diag()[None]), values[None], 1e-3)
    assert (solution - 1).square().mean().sqrt() < 3e-3


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
def test_a_system_with_no_solution_gets_the_answer_of_the_pseudoinverse(dtype, tol, device):
    basis = torch.linalg.qr(random(20, 20, device=device))[0][:, :17]
    singular = basis @ contracted([0.8], 17, device) @ basis.mT
    matrices = torch.cat([singular, contracted([0.8], 20, device)])
    system, target = Matrices(matrices.to(dtype)), random(2, 20, seed=1, device=device)
    assert (gmres(system, target.to(dtype), tol)[1] > tol).tolist() == [True, False]
    solution, error = least_norm(system, target.to(dtype), tol)
    assert error.max() <= tol
    expected = torch.linalg.pinv(matrices, rtol=1e-10) @ target[..., None]
    assert_close(solution, expected[..., 0], 10 * tol)


def test_a_solve_that_fails_warns_and_stays_finite(device, monkeypatch):
    monkeypatch.setattr(gmres_module, "_LONGEST_CYCLE", 8)
    shift = torch.eye(20, dtype=torch.float64, device=device).roll(1, 0)  # which defeats restarts
    solution, error = least_norm(Matrices(shift[None]), shift[:1], 1e-6)
    with pytest.warns(ts.ConvergenceWarning, match="backward solve stopped"):
        assert vetted(solution, shift[:1], error, 1e-6).isfinite().all()
