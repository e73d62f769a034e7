import copy
import pickle

import numpy as np
import pytest
import scipy.fft
import torch

import torchstarm as ts
from tests import reference as ref
from tests.reference import assert_close, random
from torchstarm.transforms._transform import open_domain

NAMES = ["identity", "dct", "dft", "haar"]


@pytest.mark.parametrize("n3", [1, 2, 3, 6, 8, 13, 513, 600])
@pytest.mark.parametrize("name", NAMES)
def test_named_transforms_match_their_definitions(name, n3, device):
    T, matrix = getattr(ts.transforms, name)(n3), ref.transform(name, n3)[1]
    assert_close(T.matrix, matrix)
    for dtype in ref.DTYPES:
        A = random(2, 3, n3, dtype=dtype, device=device)
        assert_close(T(A), ref.numpy(A) @ matrix.T)
        assert_close(T.inverse(T(A)), A)


def test_haar_follows_the_papers_recursion():
    H4 = ts.transforms.haar(4).matrix.numpy()
    expected = np.vstack([np.kron(H4, [1, 1]), np.kron(np.eye(4), [1, -1])]) * ref.ALPHA
    assert_close(ts.transforms.haar(8).matrix, expected)


@pytest.mark.parametrize("name", NAMES)
def test_long_tubes_are_transformed_and_come_back(name, device):
    A = random(2, 2, 100_000, device=device).requires_grad_()
    result = ts.product(A, ts.eye(2, 100_000, name, dtype=A.dtype, device=device), name)
    assert_close(result, A)
    assert_close(torch.autograd.grad(result.sum(), A)[0], torch.ones_like(A))
    if name == "dct":
        assert_close(ts.transforms.dct(100_000)(A), scipy.fft.dct(ref.numpy(A), norm="ortho"))


@pytest.mark.parametrize("n3", [4, 5])
@pytest.mark.parametrize("kind", ref.KINDS)
def test_dual_slices_pair_to_the_inner_product(kind, n3, device):
    A, X = random(2, 3, 2, n3, device=device)
    domain = open_domain(ref.transform(kind, n3)[0], n3, A.dtype, A.device)
    pairing = (domain.dual_to_slices(A).conj() * domain.to_slices(X)).real.sum((-1, -2))
    assert_close(domain.sum_over_slices(pairing), (A * X).sum())
    assert_close(domain.dual_from_slices(domain.dual_to_slices(A)), A)
    assert domain.is_row_orthogonal() == (kind in ref.ROW_ORTHOGONAL)


def test_random_orthogonal_is_reproducible_and_leaves_the_global_seed():
    state = torch.get_rng_state()
    first, second = (
        ts.transforms.random_orthogonal(5, torch.Generator().manual_seed(1)) for _ in "ab"
    )
    assert torch.equal(first.matrix, second.matrix)
    assert torch.equal(state, torch.get_rng_state())
    assert_close(first.matrix @ first.matrix.T, np.eye(5))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(6, 5, 4), (1, 2, 5)])
def test_from_data_orders_the_slices_by_the_unfoldings_singular_values(shape, dtype, device):
    Y = random(*shape, dtype=dtype, device=device)
    T = ts.transforms.from_data(Y)
    values = np.linalg.svd(ref.numpy(Y).reshape(-1, shape[-1]), compute_uv=False)
    assert_close(T(Y).flatten(0, 1).norm(dim=0)[: len(values)], values)
    assert_close(T.matrix @ T.matrix.mH, np.eye(shape[-1]))


@pytest.mark.parametrize("mask_shape", [(40, 40), (40, 40, 4)])
def test_from_data_reads_observed_values_only(mask_shape, device):
    direction = torch.tensor([1.0, 2, 3, 4], device=device) / 30**0.5
    Y = random(40, 40, 1, device=device) * direction
    mask = random(*mask_shape, device=device, seed=1) > 0
    full = mask.reshape(40, 40, -1)
    T = ts.transforms.from_data(torch.where(full, Y, torch.inf), mask)
    assert torch.equal(T.matrix, ts.transforms.from_data(torch.where(full, Y, torch.nan)).matrix)
    assert_close(T.matrix[0], direction, 0.05)


def test_from_matrix_copies_a_constant_and_shares_a_parameter():
    matrix = np.eye(2)
    T = ts.transforms.from_matrix(matrix)
    matrix[0, 0] = 5
    assert T.matrix[0, 0] == 1
    parameter = torch.nn.Parameter(torch.eye(2))
    assert next(ts.transforms.from_matrix(parameter).parameters()) is parameter
    with pytest.raises(ValueError, match="singular"):
        ts.transforms.from_matrix(np.zeros((2, 2)))


def test_rows_of_very_different_sizes_are_not_singular():
    A = random(2, 2, 2)
    M = np.diag([1e-12, 1e12]) @ ref.H
    assert_close(ts.transforms.from_matrix(M).inverse(ts.mode3(A, M)), A)


@pytest.mark.parametrize("T", [ts.transforms.haar(3), ts.transforms.from_matrix(np.tri(3))])
def test_transforms_behave_as_modules(T):
    for twin in (copy.deepcopy(T), pickle.loads(pickle.dumps(T))):
        twin.load_state_dict(T.state_dict())
        assert torch.equal(twin.matrix, T.matrix)
        assert twin.float().matrix.dtype == torch.float32
