"""The worked examples, the theorem on the M-PSD cone, and the traps around it."""

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference as ref
from tests.reference import ALPHA, H, N, assert_close
from torchstarm import linalg


@pytest.fixture
def tensor(device):
    return lambda values: torch.tensor(values, dtype=torch.float64, device=device)


def pencil(x, y):
    return [[[x, 1 - x], [y, y]], [[y, y], [1 - x, x]]]


def test_one_set_is_a_disk_or_a_segment_depending_on_the_transform(tensor):
    points = [(x / 8, y / 8) for x in range(-1, 10) for y in range(-5, 6)]
    X = tensor([pencil(x, y) for x, y in points])
    disk = [(x - 0.5) ** 2 + y**2 <= 0.25 for x, y in points]
    assert linalg.is_psd(X, "identity").tolist() == disk
    assert linalg.is_psd(X, H).tolist() == [x == 0.5 and abs(y) <= 0.5 for x, y in points]


def test_neither_of_two_cones_holds_the_other(tensor):
    X, W, a = tensor(pencil(0, 0)), tensor([[[1, -1]], [[0, 0]]]), tensor([[[1, -1]]])
    assert [bool(linalg.is_psd(X, M)) for M in ("identity", H)] == [True, False]
    assert [bool(linalg.is_psd(a, M)) for M in ("identity", H)] == [False, True]
    assert_close(ts.inner(W, ts.product(X, W, H)), -(2**0.5))
    assert_close(linalg.det(X, H), [0, ALPHA])
    assert not linalg.is_square(linalg.det(X, H), H)


def test_a_psd_tensor_can_have_an_eigentube_that_is_no_square(tensor):
    A, X = tensor([[[1, 1], [0, 0]], [[0, 0], [1, 1]]]), tensor([[[1, 0]], [[1, 0]]])
    tube = tensor([1, -1])
    assert_close(ts.facewise(A, X), ts.facewise(X, tube[None, None]))
    assert not linalg.is_square(tube, "identity")
    assert linalg.is_square(linalg.eigvalsh(A, "identity"), "identity").all()


def test_nuclear_norms_match_a_worked_example(tensor):
    A = tensor([[[1, 0], [2, 1]], [[3, 1], [4, 0]]])
    assert_close(linalg.nuclear_norm(A, "identity"), 34**0.5 + 2)
    assert_close(linalg.nuclear_norm(A, H), 29**0.5 + 13**0.5)
    assert_close(linalg.nuclear_norm(A, 2**0.5 * H), 12.714793, 1e-7)


@pytest.mark.parametrize("kind", ref.ROW_ORTHOGONAL)
@pytest.mark.parametrize("shift", [1, 0, -1e-3])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_the_five_conditions_agree(kind, shift, scale, device):
    M, matrix = ref.transform(kind, 4)
    B = ref.random(4, 2, 4, device=device)
    eye = ts.eye(4, 4, M, dtype=B.dtype, device=device)
    A = scale * (ts.product(B, ts.adjoint(B, M), M) + shift * eye)
    try:
        factorises = linalg.psd_factor(A, M).shape[1] == linalg.rank(A, M)
    except ValueError:
        factorises = False
    conditions = [
        linalg.is_psd(A, M),
        np.linalg.eigvalsh(ref.numpy(ts.representative(A, M))).min() > -1e-12 * scale,
        np.linalg.eigvalsh(ref.slices(A, matrix)).min() > -1e-12 * scale,
        factorises,
        linalg.is_square(linalg.principal_minors(A, M), M).all(),
    ]
    assert [bool(condition) for condition in conditions] == [shift >= 0] * 5


def test_minors_are_not_only_the_leading_ones(tensor):
    A = tensor([[0, 0], [0, -1]])[..., None]
    assert_close(linalg.principal_minors(A, "identity"), [[0], [-1], [0]])
    assert_close(linalg.principal_minors(A, "identity", order=1), [[0], [-1]])


def test_a_symmetric_tensor_need_not_have_u_equal_to_v(tensor):
    U, S, Vh = linalg.svd(tensor([[[-1]]]), "identity")
    assert (S.item(), (U * Vh).item()) == (1, -1)


@pytest.mark.parametrize("M", [N, H @ np.diag([1.0, 2])])
def test_psd_slices_are_not_enough_for_a_general_m(M, tensor):
    a = tensor(np.linalg.solve(M, [1, 0]))[None, None]
    assert linalg.is_square(a, M)
    assert not linalg.is_psd(a, M)
    assert_close(linalg.sqrtm(a, M), a)
    assert linalg.is_psd(ts.eye(3, 2, M, device=a.device), M)
    assert linalg.is_psd(tensor(np.linalg.solve(M, [1, 0.9]))[None, None], M)


def test_squares_under_the_dft_are_hermitian_squares(tensor):
    b = tensor([[[0, 0, 1]]])
    assert not linalg.is_square(ts.product(b, b, "dft"), "dft")
    assert not linalg.is_psd(ts.product(b, b, "dft"), "dft")
    assert linalg.is_square(ts.product(ts.adjoint(b, "dft"), b, "dft"), "dft")


def test_rank_counts_indices_not_distinct_tubes(device):
    assert linalg.rank(ts.eye(3, 4, "dct", device=device), "dct") == 3


def test_det_is_the_leibniz_sum_for_a_general_m(device):
    A = ref.random(2, 2, 2, device=device)
    leibniz = ref.product(A[:1, :1], A[1:, 1:], N) - ref.product(A[:1, 1:], A[1:, :1], N)
    assert_close(linalg.det(A, N), leibniz[0, 0])


def test_is_psd_needs_symmetry_and_takes_tolerances(tensor):
    assert not linalg.is_psd(tensor([[2, 1], [0, 2]])[..., None], "identity")
    a = tensor([[[100, -1e-3]]])
    options = [{}, {"rtol": 1e-4}, {"atol": 1e-4}, {"atol": 1e-2}]
    assert [bool(linalg.is_psd(a, "identity", **o)) for o in options] == [False, True, False, True]
