import copy
import pickle

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.reference import assert_close, random

UNIT_ROWS = [*reference.REAL_ORTHOGONAL, "dft", "fourier_matrix", "unitary"]
CASES = [
    *((name, "orthogonal") for name in UNIT_ROWS),
    *((name, "row_orthogonal") for name in reference.ROW_ORTHOGONAL),
    *((name, "invertible") for name in reference.KINDS),
]


def moved(M):
    with torch.no_grad():
        for seed, parameter in enumerate(M.parameters()):
            parameter += 0.3 * random(*parameter.shape, seed=seed).to(parameter)
    return M


def gram(M):
    matrix = reference.numpy(M.matrix)
    return matrix @ matrix.conj().T


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_starts_exactly_and_stays_in_its_set(name, kind, device):
    start = reference.transform(name, 5)[1]
    M = ts.nn.LearnableTransform(start, kind).to(device)
    np.testing.assert_array_equal(reference.numpy(M.matrix), start)
    before, after = gram(M), gram(moved(M))
    assert np.abs(reference.numpy(M.matrix) - start).max() > 0.05
    if kind == "orthogonal":
        assert_close(after, before, 1e-13)
    elif kind == "row_orthogonal":
        assert_close(after, np.diag(after.diagonal()), 1e-13)
        assert np.abs(after - before).max() > 0.05
    A, B = random(2, 3, 5, device=device), random(3, 2, 5, device=device, seed=1)
    assert_close(ts.product(A, B, M), reference.product(A, B, reference.numpy(M.matrix)))


@pytest.mark.parametrize("start", [[[-1.0]], [[0.0, 1], [1, 0]], -np.eye(3), reference.H])
def test_starts_at_reflections(start):
    M = ts.nn.LearnableTransform(start)
    np.testing.assert_array_equal(reference.numpy(M.matrix), start)
    assert np.linalg.det(reference.numpy(moved(M).matrix)) == pytest.approx(-1)


@pytest.mark.parametrize("kind", ["orthogonal", "row_orthogonal", "invertible"])
def test_a_learned_dft_keeps_real_tensors_real(kind, device):
    M = moved(ts.nn.LearnableTransform("dft", kind, n3=6)).to(device)
    layer = ts.nn.Linear(2, 3, M, bias=False, device=device, dtype=torch.float64)
    x = random(2, 6, device=device)
    expected = reference.product(layer.weight, x[:, None], reference.numpy(M.matrix))[:, 0]
    assert layer(x).dtype == torch.float64
    assert_close(layer(x), expected)
    assert ts.product(x[None], x[:, None], M).dtype == torch.float64


@pytest.mark.parametrize("kind", ["orthogonal", "invertible"])
def test_a_dft_from_single_precision_stays_paired_in_double(kind):
    steps = torch.arange(7.0, device="cpu")
    M = ts.nn.LearnableTransform(torch.exp(-2j * torch.pi / 7 * steps[:, None] * steps), kind)
    A = random(2, 2, 7)
    assert ts.product(A, A, moved(M).double()).dtype == torch.float64


@pytest.mark.parametrize(("name", "kind"), [("dft", "invertible"), ("unitary", "orthogonal")])
def test_refuses_parameters_that_mean_something_else(name, kind):
    M = ts.nn.LearnableTransform(reference.transform(name, 4)[1], kind)
    saved = moved(ts.nn.LearnableTransform("dft", n3=4)).state_dict()
    with pytest.raises(ValueError, match="kind='orthogonal', does not fit"):
        M.load_state_dict(saved)
    assert not M.mixing.any()


@pytest.mark.parametrize("name", ["dct", "dft", "unitary"])
@pytest.mark.parametrize("kind", ["row_orthogonal", "invertible"])
def test_gradients_match_finite_differences(name, kind):
    M = moved(ts.nn.LearnableTransform(reference.transform(name, 3)[1], kind))
    A = random(2, 2, 3)
    # gradcheck perturbs the parameters in place.
    assert torch.autograd.gradcheck(lambda *_: ts.product(A, A, M), tuple(M.parameters()))


@pytest.mark.parametrize("name", ["orthogonal", "dft", "unitary"])
def test_survives_copies_and_changes_of_precision(name):
    start = reference.transform(name, 4)[1]
    M = moved(ts.nn.LearnableTransform(start))
    fresh = ts.nn.LearnableTransform(start)
    fresh.load_state_dict(M.state_dict())
    for twin in (fresh, copy.deepcopy(M), pickle.loads(pickle.dumps(M))):
        assert torch.equal(twin.matrix, M.matrix)
    for narrow in (torch.float32, torch.bfloat16):
        twin = copy.deepcopy(M).to(narrow)
        assert twin.matrix.real.dtype == torch.float32
        assert_close(twin.matrix, M.matrix, 1e-5)
        fresh.load_state_dict(twin.state_dict())
        assert_close(gram(fresh), gram(M), 1e-14)
        assert_close(gram(twin.double()), gram(M), 1e-14)


def test_does_not_share_memory_with_its_start():
    start = torch.eye(3, device="cpu")
    M = ts.nn.LearnableTransform(start)
    start += 1
    assert_close(M.matrix, np.eye(3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("dct",), "pass n3="),
        ((np.eye(2), "unitary"), "kind must be one of"),
        ((reference.N, "row_orthogonal"), "use kind='invertible'"),
        ((2 * reference.H,), "use kind='row_orthogonal'"),
        ((np.ones((2, 2)), "invertible"), "singular"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        ts.nn.LearnableTransform(*arguments)
