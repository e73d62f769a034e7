"""Large tensors go through the fast transforms and the product a few rows at a time."""

import numpy as np
import pytest
import scipy.fft
import torch

import torchstarm as ts
from tests import reference
from torchstarm.transforms import _domain, _named

DEFINITIONS = {
    "dct": lambda A: scipy.fft.dct(A, norm="ortho"),
    "dft": np.fft.rfft,
    "haar": lambda A: A @ ts.transforms.haar(A.shape[-1]).matrix.numpy().T,
}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_transform_in_pieces_equals_the_whole(monkeypatch, device, name):
    monkeypatch.setattr(_domain, "_CPU_PIECE", 7000)
    monkeypatch.setattr(_domain, "_DEVICE_PIECE", 7000)
    A = torch.randn(2, 5, 3, 515, device=device)
    domain = _named.named_domain(name, 515, A.dtype, A.dtype, device, halve=True)
    slices = domain.to_slices(A)
    expected = np.moveaxis(DEFINITIONS[name](A.cpu().double().numpy()), -1, 1)
    np.testing.assert_allclose(slices.cpu(), expected, atol=1e-4)
    torch.testing.assert_close(domain.from_slices(slices), A)


@pytest.mark.parametrize("kind", ["dct", "dft", "complex"])
def test_a_product_in_pieces_has_the_same_value_and_gradient(monkeypatch, device, kind):
    monkeypatch.setattr(_domain, "_CPU_PIECE", 30)
    monkeypatch.setattr(_domain, "_DEVICE_PIECE", 30)
    M, matrix = reference.transform(kind, 4)
    A, B = reference.random(5, 3, 4, device=device), reference.random(2, 3, 2, 4, device=device)
    expected = reference.product(A, B, matrix)
    reference.assert_close(ts.product(A, B, M), expected)
    reference.assert_close(torch.vmap(lambda right: ts.product(A, right, M))(B), expected)
    assert torch.autograd.gradcheck(lambda right: ts.product(A, right, M), B.requires_grad_())
