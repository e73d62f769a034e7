import pytest
import torch

from tests.reference import random
from torchstarm.kernels import lanczos

SPECTRA = {
    "even": torch.linspace(-3, 5, 200),
    "clustered": -1 + 1e-4 * torch.linspace(0, 1, 200),
    "lopsided": torch.logspace(-2, 1.5, 200) - 2,
    "one value": torch.full((200,), -2.0),
    "zero": torch.zeros(200),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_estimate_is_near_the_least_eigenvalue(name, dtype):
    Q, values = torch.linalg.qr(random(2, 200, 200, dtype=dtype)).Q, SPECTRA[name]
    A = Q * values @ Q.mH
    found = lanczos.lowest(lambda vector: A @ vector, A[..., :1], 5e-3)
    assert found.tolist() == pytest.approx(2 * [float(values.min())], rel=2e-2, abs=1e-12)
