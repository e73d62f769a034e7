import numpy as np
import pytest
import torch

from tests.reference import assert_close, numpy, random
from torchstarm.kernels import ridge


@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (4, 4)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_what_is_left_is_a_filter_of_the_singular_values(shape, dtype, device):
    A = random(2, *shape, dtype=dtype, device=device)
    squared_tau = A.real.new_tensor([0.5, 3])
    U, values, Vh = np.linalg.svd(numpy(A), full_matrices=False)
    kept = values**3 / (values**2 + numpy(squared_tau)[:, None])
    found = A - ridge.tail(A, squared_tau)
    assert_close(found, U * kept[:, None] @ Vh)


@pytest.mark.parametrize("values", [(2, 2, 2), (1, 0, 0), (0, 0, 0)])
def test_gradients_are_right_at_repeated_singular_values(values):
    A = torch.linalg.qr(random(4, 3, dtype=torch.complex128))[0] * torch.tensor(values)
    inputs = A.requires_grad_(), A.real.new_tensor(0.7).requires_grad_()
    assert torch.autograd.gradcheck(ridge.tail, inputs)
    assert torch.autograd.gradgradcheck(ridge.tail, inputs)


def test_the_least_ridge_is_enough_for_a_large_matrix_of_rank_one_in_single_precision():
    A = random(900, 1).abs() @ random(1, 300).abs()
    squared_tau = ridge.LEAST * A.square().sum()
    found = ridge.tail(A.float(), squared_tau.float())
    assert_close(found, A * ridge.LEAST / (1 + ridge.LEAST), 1e-3, scale=A)
