"""Both routes to `shrink` and `project_psd`: by factorisation, and by polynomials."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.utils._python_dispatch import TorchDispatchMode

from tests.reference import DTYPES, assert_close, numpy, random
from torchstarm.kernels import paths, polynomial, spectral

DOUBLES = [torch.float64, torch.complex128]


def with_values(values, p, q, dtype=torch.float64, device="cpu", hermitian=False):
    wide = torch.promote_types(dtype, torch.float64)
    U = torch.linalg.qr(random(p, len(values), dtype=wide, seed=1)).Q
    V = U if hermitian else torch.linalg.qr(random(q, len(values), dtype=wide, seed=2)).Q
    return (U * torch.as_tensor(values, dtype=torch.float64) @ V.mH).to(dtype).to(device)


def double(matrices):
    return numpy(matrices).astype(np.complex128)


def exact_shrink(matrices, tau):
    U, values, Vh = np.linalg.svd(double(matrices), full_matrices=False)
    return U * np.maximum(values - numpy(tau)[..., None], 0)[..., None, :] @ Vh


def exact_projection(matrices):
    values, V = np.linalg.eigh(double(matrices + matrices.mH) / 2)
    return V * np.maximum(values, 0)[..., None, :] @ V.conj().swapaxes(-1, -2)


def accuracy(route, dtype):
    single = dtype in (torch.float32, torch.complex64)
    return 1e-5 if single else {spectral: 1e-11, polynomial: 1e-6}[route]


def scales(dtype):
    return [1, 1e-25, 1e25] if dtype in (torch.float32, torch.complex64) else [1, 1e-200, 1e200]


@pytest.mark.parametrize("route", [spectral, polynomial])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("p", "q"), [(1, 1), (5, 3), (40, 24), (24, 40)])
def test_shrink_is_accurate_for_any_threshold_and_scale(route, dtype, p, q, device):
    unit = with_values(np.logspace(0, -12, min(p, q)), p, q, dtype, device).expand(8, p, q)
    tau = torch.tensor([0, 1e-9, 1e-7, 3e-5, 1e-3, 0.3, 0.99, 1e6], device=device)
    tau = tau.to(unit.real.dtype)
    for scale in scales(dtype):
        result = route.shrink(unit * scale, tau * scale)
        assert result.dtype == dtype
        assert_close(double(result) / scale, exact_shrink(unit, tau), accuracy(route, dtype))


@pytest.mark.parametrize("route", [spectral, polynomial])
@pytest.mark.parametrize("dtype", DTYPES)
def test_projection_is_accurate_at_any_scale(route, dtype, device):
    graded = np.logspace(0, -12, 30) * (-1) ** np.arange(30)
    unit = torch.stack(
        [
            with_values(graded, 30, 30, dtype, device, hermitian=True),
            random(30, 30, dtype=dtype, device=device) / 10,
        ]
    )
    for scale in scales(dtype):
        result = double(route.project_psd(unit * scale)) / scale
        assert_close(result, exact_projection(unit), accuracy(route, dtype))


@pytest.mark.parametrize("route", [spectral, polynomial])
@pytest.mark.parametrize("shape", [(20, 20), (2, 3, 3), (0, 20, 20), (2, 0, 0)])
@pytest.mark.parametrize("tau", [0.0, 1.0])
def test_zero_and_empty_matrices_stay_as_they_are(route, shape, tau, device):
    zeros = torch.zeros(shape, device=device)
    assert torch.equal(route.shrink(zeros, zeros.new_full(shape[:-2], tau)), zeros)
    assert torch.equal(route.project_psd(zeros), zeros)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize(("p", "q"), [(6, 5), (5, 6), (18, 16)])
def test_shrink_gradient_at_repeated_and_zero_values(dtype, p, q, device):
    matrices = with_values([2, 2, 0.3], p, q, dtype, device).requires_grad_()
    tau = torch.tensor(0.5, dtype=torch.float64, device=device, requires_grad=True)
    assert gradcheck(spectral.shrink, (matrices, tau), fast_mode=p > 10, atol=1e-7, rtol=1e-6)


def test_shrink_by_zero_has_the_gradient_of_the_identity(device):
    matrices = torch.stack([with_values([2], 20, 17), torch.zeros(20, 17)]).to(device)
    weights = random(2, 20, 17, device=device)
    spectral.shrink(matrices.requires_grad_(), matrices.new_zeros(())).backward(weights)
    assert_close(matrices.grad, weights)


@pytest.mark.parametrize("dtype", DOUBLES)
def test_projection_gradient_at_repeated_values(dtype, device):
    matrices = with_values([2, 2, -1, -1], 4, 4, dtype, device, hermitian=True)
    assert gradcheck(spectral.project_psd, matrices.requires_grad_())


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.add(function.__name__.split(".")[0])
        return function(*args, **(kwargs or {}))


def test_polynomials_and_backward_passes_neither_factorise_nor_synchronise(device):
    matrices = random(2, 20, 20, device=device).requires_grad_()
    tau = matrices.new_ones(2)
    total = (spectral.shrink(matrices, tau) + spectral.project_psd(matrices)).sum()
    with Operations() as seen:
        first, second = (torch.autograd.grad(total, matrices, retain_graph=True) for _ in "12")
        assert not polynomial.shrink(matrices, tau).requires_grad
    assert torch.equal(*first, *second)
    assert "bmm" in seen.names
    assert not seen.names & {"_local_scalar_dense", "nonzero", "_linalg_svd", "_linalg_eigh"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shift", [-3, 0, 30])
def test_squaring_bounds_the_lowest_eigenvalue_closely(shift, dtype, device):
    matrices = random(20, 9, 9, dtype=dtype, device=device)
    matrices = matrices + matrices.mH + shift * torch.eye(9, device=device)
    matrices[0], matrices[1] = 0, -torch.eye(9)
    exact = np.linalg.eigvalsh(matrices.cpu().numpy())[:, 0]
    excess = exact - polynomial.lowest_eigenvalues(matrices).cpu().numpy()
    assert excess.min() >= 0
    assert (excess <= 3e-4 * torch.linalg.matrix_norm(matrices).cpu().numpy() + 1e-30).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("top", [1, 1e4, 1e9])
def test_a_large_eigenvalue_does_not_hide_the_lowest_of_many_blocks(top, dtype):
    bases = torch.linalg.qr(random(128, 8, 8, dtype=dtype))[0]
    values = torch.tensor([-1, -0.5, 0, 0, 0.5, top / 2, top, top], dtype=torch.float64)
    found = paths.lowest_eigenvalues(bases * values @ bases.mH)
    assert found.dtype == torch.float64
    assert -1 - 1e-4 * top <= found.min() <= found.max() <= -1 + 1e-5
