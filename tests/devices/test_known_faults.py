"""Faults of accelerators that need particular inputs, and that the modes do catch each."""

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.devices.modes import Deterministic, FaultsOfCUDA, KernelsOfMPS, SkewedEigenvectors
from tests.reference import assert_close, random
from torchstarm.kernels import portable


@pytest.fixture(autouse=True)
def _in_this_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize("through", [lambda call: call, torch.vmap], ids=["batched", "mapped"])
def test_a_large_batch_of_eigenproblems_is_taken_in_pieces(through):
    A = random(4100, 2, 2, 8)
    with FaultsOfCUDA():
        found = through(lambda A: ts.linalg.project_psd(A, "identity"))(A)
    values, vectors = np.linalg.eigh((A + A.transpose(1, 2)).movedim(-1, 1).numpy() / 2)
    assert_close(
        found.movedim(-1, 1), vectors * values.clip(0)[..., None, :] @ vectors.swapaxes(2, 3)
    )


@pytest.mark.slow
def test_a_completion_of_many_slices_and_its_gradient_take_them_in_pieces():
    factor = torch.tensor([[3.0], [1.0]]) + random(4100, 2, 8).tanh() / 2
    Y = (factor[:, :, None] * factor[:, None]).requires_grad_()
    with FaultsOfCUDA():
        X = ts.complete(Y, torch.tensor([[True, True], [True, False]]), "identity").X
        X[:, 1, 1].sum().backward()
    # The corner of least nuclear norm gives rank one, while it is smaller than the opposite one.
    assert_close(X, Y, 1e-3)
    assert_close(Y.grad[:, 1, 0], Y[:, 0, 1] / Y[:, 0, 0], 1e-2)


@pytest.mark.parametrize("n3", [5, 6])
def test_the_subspace_kernel_keeps_real_slices_real(n3):
    Y = ts.product(random(14, 2, n3), random(2, 14, n3, seed=1), "dft").float()
    with FaultsOfCUDA():
        assert (
            ts.complete(Y, random(14, 14, seed=2) > -0.5, "dft", kernel="subspace").X.isreal().all()
        )


@pytest.mark.parametrize("n", [1, 2, 5, 6])
def test_irfft_drops_the_imaginary_parts_that_numpy_ignores(n, monkeypatch):
    monkeypatch.setattr(portable, "kind", lambda device: "cuda")
    spectrum = torch.randn(3, n // 2 + 1, dtype=torch.complex128)
    with FaultsOfCUDA():
        assert_close(portable.irfft(spectrum, n), np.fft.irfft(spectrum.numpy(), n))


def test_a_certified_completion_does_not_rest_on_eigh_in_complex64():
    Y, mask = random(7, 6, 4).float(), random(7, 6, 4, seed=1) > -0.5
    best = ts.complete(Y.double(), mask, "dft", tol=1e-8).objective
    with SkewedEigenvectors():
        result = ts.complete(Y, mask, "dft", tol=1e-4, kernel="exact")
    slices = reference.slices(result.X.double(), reference.transform("dft", 4)[1])
    assert result.status == "optimal"
    assert np.linalg.svd(slices, compute_uv=False).sum() == pytest.approx(float(best), rel=1e-4)


@pytest.mark.parametrize("method", ["admm", "interior_point"])
def test_a_certified_program_does_not_rest_on_eigh_in_complex64(method):
    C, trace = random(4, 4, 5).float(), ts.eye(4, 5, "dft")[None]
    with SkewedEigenvectors():
        result = ts.sdp.solve(C, trace, torch.ones(1), "dft", tol=1e-4, method=method)
    matrix = reference.transform("dft", 5)[1]
    slices = reference.slices(C.double(), matrix)
    largest = np.linalg.eigvalsh(slices + slices.conj().swapaxes(1, 2)).max() / 2
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(largest, rel=3e-4)
    assert np.linalg.eigvalsh(reference.slices(result.X.double(), matrix)).min() > -1e-4


@pytest.mark.parametrize(
    ("mode", "work"),
    [
        (FaultsOfCUDA, lambda: torch.linalg.eigh(torch.ones(40_000, 1, 1))),
        (FaultsOfCUDA, lambda: torch.linalg.eigh(torch.eye(2).cfloat())),
        (FaultsOfCUDA, lambda: torch.fft.irfft(torch.tensor([1, 1, 1j]))),
        (
            FaultsOfCUDA,
            lambda: torch.vmap(lambda A: ts.linalg.project_psd(A, "dft"))(torch.ones(1, 2, 2, 3)),
        ),
        (Deterministic, lambda: torch.ones(2, 2).median(0)),
        (Deterministic, lambda: torch.ones(2).cumsum(0)),
        (KernelsOfMPS, lambda: torch.linalg.qr(torch.eye(2))),
        (KernelsOfMPS, lambda: torch.vdot(torch.ones(2), torch.ones(2))),
        (KernelsOfMPS, lambda: torch.linalg.inv_ex(torch.eye(2).cfloat())),
        (KernelsOfMPS, lambda: torch.linalg.cholesky_ex(torch.eye(2).cfloat())),
    ],
)
def test_a_mode_refuses_what_is_not_guarded(mode, work):
    work()
    with mode(), pytest.raises(RuntimeError, match=r"eigh|irfft|deterministic|MPS"):
        work()


def test_the_skewed_eigenvectors_are_skewed():
    with SkewedEigenvectors():
        vectors = torch.linalg.eigh(torch.eye(3).cfloat())[1]
    assert (vectors.mH @ vectors - torch.eye(3)).abs().max() > 0.01
