import numpy as np
import pytest
import torch

import torchstarm as ts
from tests.reference import assert_close, numpy, random
from torchstarm.kernels import paths
from torchstarm.kernels.subspace import Subspace


def shrunk(matrices, tau):
    U, values, Vh = np.linalg.svd(numpy(matrices), full_matrices=False)
    return (U * np.maximum(values - tau, 0)[..., None, :]) @ Vh


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shape", [(40, 40), (25, 70), (70, 25)])
@pytest.mark.parametrize("tau", [0.5, 8.0, 100.0])
def test_following_a_converging_sequence_gives_the_exact_shrink(tau, shape, dtype, device):
    limit, offset = random(2, 4, *shape, dtype=dtype, device=device)
    limit[1] += 100  # one direction that dwarfs the others
    limit[2], limit[3], offset[3] = limit[2, :, :2] @ limit[2, :2], 0, 0
    subspace, taus = Subspace(), torch.full((4,), tau, device=device)
    for step in range(60):
        result = subspace(limit + 0.7**step * offset, taus)
        subspace.adapt()
    for found, expected in zip(result, shrunk(limit, tau), strict=True):
        assert_close(found, expected, 1e-3)


def test_an_overflow_in_the_rough_phase_is_left_to_the_exact_one(monkeypatch, device):
    Y, mask = random(30, 30, 2, device=device), random(30, 30, seed=1) > 0
    expected = ts.complete(Y, mask, kernel="exact")
    monkeypatch.setattr(Subspace, "__call__", lambda self, matrices, tau: matrices * torch.nan)
    result = ts.complete(Y, mask, kernel="subspace")
    assert result.status == "optimal"
    assert_close(result.objective, expected.objective, 1e-3)


def test_an_exact_start_needs_no_second_call(device):
    matrices, tau = random(3, 30, 45, dtype=torch.float32, device=device) + 10, 5.0
    subspace = Subspace(starts_exactly=True)
    found = subspace(matrices, torch.full((3,), tau, device=device))
    assert_close(found, shrunk(matrices, tau), 1e-4)
    values = np.linalg.svd(numpy(matrices), compute_uv=False)
    assert_close(subspace.effective_ranks(), np.maximum(1 - tau / values, 0).sum(1), 1e-3)


def test_a_warm_start_survives_the_rough_phase(device):
    Y, mask = random(24, 24, 4, device=device) + 3, random(24, 24, 4, seed=1) > 0
    first = ts.complete(Y, mask, kernel="subspace", tol=2e-4)
    assert first.iterations > 10
    assert ts.complete(Y, mask, kernel="subspace", warm_start=first).iterations == 1


@pytest.mark.parametrize("kernel", ["subspace", "exact"])
def test_a_problem_shrunk_in_parts_has_the_same_optimum(kernel, monkeypatch, two_threads):
    Y, mask = random(2, 14, 18, 7) + 3, random(2, 14, 18, 7, seed=1) > 0
    whole = ts.complete(Y, mask, kernel=kernel, tol=1e-4)
    monkeypatch.setattr(paths, "_PART", 2 * 14 * 18)
    in_parts = ts.complete(Y, mask, kernel=kernel, tol=1e-4)
    assert in_parts.converged.all()
    assert_close(in_parts.objective, whole.objective, 1e-4)
    assert (in_parts.iterations - whole.iterations).abs().max() <= 4
