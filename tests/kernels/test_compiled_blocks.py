"""The compiled factorisations, against NumPy and the torch path."""

import numpy as np
import pytest
import torch

from torchstarm.kernels import decompositions, paths, small

each_kind = pytest.mark.parametrize(
    "dtype", [torch.float64, pytest.param(torch.complex128, marks=pytest.mark.slow)]
)
ORDERS = (2, 3, 4, 5, 7, 8, 11, 12)


def hermitian(n, dtype):
    """Seven, so that lanes are left over: generic, graded, repeated, diagonal, zero, far scaled."""
    Q = torch.linalg.qr(torch.randn(7, n, n, dtype=dtype))[0]
    values = torch.randn(7, n, dtype=torch.float64)
    values[1], values[2], values[4] = torch.logspace(0, -14, n), torch.arange(n) // 3 - 1, 0
    Q[3], values[5], values[6] = torch.eye(n), 1e150 * values[5], 1e-150 * values[6]
    return decompositions.hermitian_part((Q * values[:, None]) @ Q.mH)


def sizes_of(A):
    return np.abs(np.linalg.eigvalsh(A.numpy())).max(-1) + 1e-290


@each_kind
def test_eigh(compiled, dtype):
    for n in ORDERS:
        A = hermitian(n, dtype)
        values, Q = small.eigh(A)
        for expected in (np.linalg.eigvalsh(A.numpy()), decompositions.eigh(A)[0].numpy()):
            assert (np.abs(values.numpy() - expected).max(1) <= 1e-14 * n * sizes_of(A)).all()
        miss = (A @ Q - Q * values[:, None]).abs().amax((1, 2)).numpy()
        assert (miss <= 1e-14 * n * sizes_of(A)).all()
        assert (Q.mH @ Q - torch.eye(n)).abs().max() < 1e-14 * n
    assert compiled == ["eigh"] * len(ORDERS)


@each_kind
def test_lowest_eigenvalues_are_close_and_never_above(compiled, dtype):
    for n in (*ORDERS, 16, 32):
        A = hermitian(n, dtype)
        exact, found = np.linalg.eigvalsh(A.numpy())[:, 0], small.lowest_eigenvalues(A).numpy()
        assert (found <= exact + 1e-14 * sizes_of(A)).all()
        assert (exact - found <= 1e-5 * np.abs(exact) + 1e-11 * sizes_of(A)).all()
        by_torch = paths.lowest_eigenvalues(A[:4]).numpy()
        assert (np.abs(found[:4] - by_torch) <= 1e-3 * sizes_of(A[:4])).all()
    assert set(compiled) == {"lowest_eigenvalues"}


@each_kind
def test_cholesky_with_inverse(compiled, dtype):
    for n in (*ORDERS, 16, 32):
        root, units = (
            torch.randn(2, 3, n, 2 * n, dtype=dtype),
            10 ** (4 * torch.randn(n, 1)).double(),
        )
        A = (units * root) @ (units * root).mH
        lower, inverse, failed = small.cholesky_with_inverse(A)
        assert not failed.any()
        for expected in (np.linalg.cholesky(A.numpy()), decompositions.cholesky_with_inverse(A)[0]):
            assert ((lower - torch.as_tensor(expected)) / units).abs().max() < 1e-12
        assert (inverse @ lower - torch.eye(n)).abs().max() < 1e-12
    assert set(compiled) == {"cholesky_with_inverse"}


@pytest.mark.parametrize("bad", [-1e3, float("nan"), float("inf")])
@each_kind
def test_a_bad_matrix_leaves_the_other_lanes_alone(compiled, dtype, bad):
    root = torch.randn(6, 5, 9, dtype=dtype)
    good = root @ root.mH
    A, others = good.clone(), [0, 2, 3, 4, 5]
    A[1, 2, 2] = bad
    assert small.cholesky_with_inverse(A)[2].nonzero().tolist() == [[1]]
    assert not small.lowest_eigenvalues(A)[1] > 0
    for routine in (
        small.eigh,
        small.cholesky_with_inverse,
        lambda A: [small.lowest_eigenvalues(A)],
    ):
        for found, expected in zip(routine(A), routine(good), strict=True):
            assert torch.equal(found[others], expected[others])


@each_kind
def test_views_and_single_precision(compiled, dtype):
    A = hermitian(6, dtype)[:4].to(torch.complex64 if dtype.is_complex else torch.float32)
    view = A.repeat(2, 1, 1)[::2, :5, :5].mH
    values, Q = small.eigh(view)
    assert (values.dtype, Q.dtype, compiled) == (torch.float32, A.dtype, ["eigh"])
    assert (view @ Q - Q * values[:, None]).abs().max() < 1e-5


@pytest.mark.parametrize(("own", "scaled"), [(5, 0), (5, 1), (5, 5), (1, 5)])
def test_scaled_gram(compiled, monkeypatch, own, scaled):
    for m, size in ((1, 1), (3, 4), (7, 13), (9, 1030)):
        rows = torch.randn(own, m, 2 * size, dtype=torch.float64)[..., ::2]
        scales = torch.rand(scaled, size, dtype=torch.float64) if scaled else None
        B = rows.numpy() * (scales.numpy()[:, None] if scaled else 1)
        for setting in "01":
            monkeypatch.setenv("TORCHSTARM_COMPILED", setting)
            found = small.scaled_gram(rows, scales).numpy()
            np.testing.assert_allclose(found, B @ B.swapaxes(1, 2), atol=1e-11)
    assert compiled == ["scaled_gram"] * 4
