"""Large tensors go through the fast transforms and the product a few rows at a time."""

import numpy as np
import pytest
import scipy.fft
import torch

import torchstarm as ts
from tests import reference
from torchstarm.transforms import _domain, _fast, _named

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


@pytest.mark.parametrize("n3", range(1, 10))
def test_the_fast_dct_is_scipys_at_every_length(n3):
    A = reference.random(2, 3, n3).requires_grad_()
    for ours, theirs in ((_fast.dct, scipy.fft.dct), (_fast.inverse_dct, scipy.fft.idct)):
        reference.assert_close(ours(A), theirs(A.detach().numpy(), norm="ortho"), 1e-14)
        assert torch.autograd.gradcheck(ours, A)


@pytest.mark.parametrize("n3", [160, 189])
def test_a_large_product_goes_through_the_fft_on_threads(n3, two_threads, monkeypatch):
    A, B = reference.random(2, 31, 30, n3), reference.random(30, 32, n3, seed=1)
    left, right = (np.moveaxis(DEFINITIONS["dct"](T.numpy()), -1, -3) for T in (A, B))
    expected = scipy.fft.idct(np.moveaxis(left @ right, -3, -1), norm="ortho")
    with monkeypatch.context() as patch:
        patch.setattr(_named, "multiply_to_slices", None)
        _named.named_domain("dct", n3, A.dtype, A.dtype, A.device, True).to_slices(A)
    reference.assert_close(ts.product(A, B, "dct"), expected, 1e-14)
    # B's gradient passes through pieces of A that have none of their own.
    product = ts.product(A, B.requires_grad_(), "dct")
    (gradient,) = torch.autograd.grad(product, B, product)
    reference.assert_close((gradient * B).sum(), product.square().sum())
