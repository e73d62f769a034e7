"""The compiled shrink, against NumPy and the torch path."""

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests.reference import assert_close, random
from torchstarm.kernels import jacobi

each_kind = pytest.mark.parametrize(
    "dtype", [torch.float64, pytest.param(torch.complex128, marks=pytest.mark.slow)]
)


def shrunk(matrices, tau):
    U, values, Vh = np.linalg.svd(matrices.numpy(), full_matrices=False)
    kept = np.maximum(values - tau.numpy()[:, None], 0)
    return (U * kept[:, None]) @ Vh, (kept / np.maximum(values, 1e-300)).sum(1)


def shrinker(matrices, starts_exactly):
    kernels = jacobi.library(matrices, 1000, matrices.shape[1:])
    return jacobi.Jacobi(kernels, starts_exactly)


@each_kind
@pytest.mark.parametrize("shape", [(2, 2), (5, 9), (13, 3), (16, 16), (31, 32)])
def test_an_exact_start_gives_the_shrink(compiled, shape, dtype):
    A, tau = random(7, *shape, dtype=dtype), torch.linspace(0.1, 3, 7, dtype=torch.float64)
    A[1], A[2], A[3] = A[1] + 1e5, A[2, :, :1] @ A[2, :1], 0
    A[4], A[5], tau[5] = 2 * torch.eye(*shape), 1e-20 * A[5], 1e-20
    shrink = shrinker(A, starts_exactly=True)
    found, (expected, ranks) = shrink(A, tau), shrunk(A, tau)
    for one, other, given in zip(found, expected, A, strict=True):
        assert_close(one, other, 1e-12, scale=given)
    assert_close(shrink.effective_ranks(), ranks, 1e-9)
    assert compiled == ["shrink"]


@each_kind
def test_it_follows_a_converging_sequence_while_matrices_retire(compiled, dtype):
    limit, offset = random(2, 9, 12, 14, dtype=dtype)
    shrink, tau = shrinker(limit, starts_exactly=False), torch.full((9,), 3.0, dtype=torch.float64)
    for step in range(40):
        if step == 20:
            kept = torch.tensor([7, 0, 4])
            shrink, limit, offset, tau = shrink.select(kept), limit[kept], offset[kept], tau[kept]
        found = shrink(limit + 0.7**step * offset, tau)
    assert_close(found, shrunk(limit + 0.7**39 * offset, tau)[0], 1e-10)


def test_one_bad_matrix_spoils_no_other(compiled):
    A, tau = random(5, 6, 6), torch.ones(5, dtype=torch.float64)
    A[2, 3, 1] = torch.nan
    found, others = shrinker(A, starts_exactly=True)(A, tau), [0, 1, 3, 4]
    assert found[2].isnan().any()
    assert_close(found[others], shrunk(A[others], tau[others])[0])


@pytest.mark.parametrize("M", ["dct", pytest.param("dft", marks=pytest.mark.slow)])
@pytest.mark.parametrize("keywords", [{}, {"noise": 30.0}, {"smooth": 0}])
def test_a_completion_has_the_optimum_of_the_torch_path(compiled, M, keywords):
    Y, mask = 1000 + 100 * random(2, 15, 12, 10), random(2, 15, 12, 10, seed=1) > 0
    expected = ts.complete(Y, mask, M, tol=1e-8, kernel="exact", **keywords)
    assert not compiled
    result = ts.complete(Y, mask, M, tol=1e-8, **keywords)
    assert set(compiled) == {"shrink"}
    assert result.converged.all()
    assert_close(result.objective, expected.objective, 2e-8)
    assert ts.complete(Y, mask, M, tol=1e-6, warm_start=result, **keywords).iterations.max() <= 2
