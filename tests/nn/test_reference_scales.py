"""The reference back end on programs whose numbers differ greatly in size."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.reference import assert_close


def tensor(rows):
    return torch.tensor(rows, dtype=torch.float64)[..., None]


C, EYE = tensor([[2, 1], [1, 0]]), tensor([[1, 0], [0, 1]])
FIRST, SECOND, CORNER = tensor([[1, 0], [0, 0]]), tensor([[0, 0], [0, 1]]), tensor([[0, 1], [0, 0]])
TOP = tensor([[2 + 2**0.5, 2**0.5], [2**0.5, 2 - 2**0.5]]) / 4
LAYER = ts.nn.SDP("identity", "cvxpylayers")


def test_a_bound_that_cannot_bind_changes_nothing_and_has_no_gradient():
    h = tensor([0.5, 1e6, 1e10, 1e20, 1e300, math.inf]).requires_grad_()
    G, costs = (part.expand(6, *part.shape).clone().requires_grad_() for part in (FIRST[None], C))
    X = LAYER(costs, EYE[None], [1.0], G, h)
    assert_close(X, torch.stack([tensor([[0.5, 0.5], [0.5, 0.5]]), *[TOP] * 5]), 1e-7)
    X[:, 0, 0].sum().backward()
    assert float(h.grad[0]) == pytest.approx(1, 1e-6)
    assert not h.grad[1:].any()
    assert not G.grad[1:].any()
    # X₀₀ = (1 + t / √(t² + 4)) / 2 for t = C₀₀ − C₁₁ = 2.
    assert_close(costs.grad[1:, 0, 0, 0], np.full(5, 2 / 8**1.5), 1e-5)


@pytest.mark.parametrize("bound", [-math.inf, math.nan])
def test_other_bounds_that_are_not_finite_are_refused(bound):
    with pytest.raises(ValueError, match="h must be finite"):
        LAYER(C, EYE[None], [1.0], FIRST[None], [bound])


@pytest.mark.parametrize("gain", [1, 1e-10])
def test_a_far_bound_that_binds_is_brought_back(gain):
    X = LAYER(FIRST + gain * SECOND, FIRST[None], [1.0], SECOND[None], [1e10])
    assert_close(X.diagonal()[0] / X.new_tensor([1, 1e10]), [1, 1], 1e-6)


@pytest.mark.parametrize("penalty", [1e4, 1e7, 1e10, 1e20])
def test_a_penalty_that_cannot_be_avoided_is_paid(penalty):
    X = LAYER(FIRST - penalty * SECOND, EYE[None], [3.0], FIRST[None], [1.0])
    assert_close(X.diagonal()[0], [1, 2], 1e-6)


def test_a_negative_diagonal_is_infeasible_beside_a_large_one():
    with pytest.warns(ts.ConvergenceWarning, match="infeasible or unbounded"):
        LAYER(-EYE, torch.stack([FIRST, SECOND]), [1e8, -1.0])


def test_a_row_of_zeros_holds_or_fails_by_the_sign_of_its_bound():
    with pytest.warns(ts.ConvergenceWarning, match="1 of 3 problems are infeasible"):
        X = LAYER(C, EYE[None], [1.0], 0 * C[None], [[1e-12], [0.0], [-1e-12]])
    assert_close(X[:2], torch.stack([TOP, TOP]), 1e-7)


def test_no_bound_leaves_a_program_unbounded():
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 problems are infeasible or unbounded"):
        X = LAYER(EYE, FIRST[None], [1.0], SECOND[None], [[math.inf], [2.0]])
    assert_close(X[1].diagonal()[0], [1, 2], 1e-6)


def test_a_large_solution_is_not_taken_for_none():
    X = LAYER(-SECOND, torch.stack([FIRST, CORNER]), torch.tensor([1e-10, 1], dtype=C.dtype))
    assert float(X[1, 1]) == pytest.approx(1e10, 1e-6)


def test_a_value_of_zero_and_a_program_with_no_interior_are_solved():
    assert_close(LAYER(-FIRST, EYE[None], [1.0]), SECOND, 1e-6)
    assert_close(LAYER(0 * C, torch.stack([EYE, FIRST]), [1.0, 0.0]), SECOND, 1e-4)
    assert_close(LAYER(-EYE, None, None), 0 * C, 1e-8, scale=1)


def planted(rng, name):
    """Slices of a program with a known and only solution: X S = 0, and X + S is definite."""
    n, n3 = 4, 2 + (name == "dft")
    matrix = reference.transform(name, n3)[1]

    def hermitian(*batch):
        slices = reference.slices(rng.standard_normal((*batch, n, n, n3)), matrix)
        return slices + slices.conj().swapaxes(-1, -2)

    values, vectors = np.linalg.eigh(hermitian())
    is_range = np.arange(n) == n - 1
    X, S = (
        vectors * ((1 + abs(values)) * part)[:, None] @ vectors.conj().swapaxes(-1, -2)
        for part in (is_range, ~is_range)
    )
    A = hermitian(5)
    if rng.random() < 0.5:
        A[0] = np.eye(n)
    return matrix, np.tensordot(rng.standard_normal(5), A, 1) - S, A, X


def bordered(slices, corner):
    """With one more row and column, which hold `corner` on the diagonal."""
    padded = np.pad(slices, [(0, 0)] * (slices.ndim - 2) + [(0, 1)] * 2)
    padded[..., -1, -1] = corner
    return padded


CHANGES = ["none", "bound", "rows", "objective", "congruence", "penalty", "turned penalty", "block"]


def is_solved(seed, change):
    """Whether the layer stayed quiet, in which case it must be right."""
    rng = np.random.default_rng(seed)
    name = ["identity", "dct", "weighted", "dft"][seed % 4]
    matrix, C, A, X = planted(rng, name)
    n, d, turn, size = X.shape[-1], np.ones(X.shape[-1]), None, 10 ** rng.uniform(-8, 8)
    G, h = A[:1].copy(), math.inf
    if change == "bound":
        h = 10 ** rng.uniform(4, 20)
    elif change == "rows":
        A = A * 10 ** rng.uniform(-8, 8, (len(A), 1, 1, 1))
    elif change == "objective":
        C = C * size
    elif change == "congruence":
        d = 10 ** rng.uniform(-4, 4, n)
        C, A, X = C * np.outer(d, d), A * np.outer(d, d), X / np.outer(d, d)
    elif change == "block":
        second = bordered(0 * X, 1)
        C, X = bordered(C, 1 / size), bordered(X, size)
        A, G = np.concatenate([bordered(A, 0), second[None]]), bordered(G, 0)
    elif change != "none":
        C = bordered(C, -(10 ** rng.uniform(4, 20 if change == "penalty" else 8)))
        A, G, X = bordered(A, rng.standard_normal((len(A), 1))), bordered(G, 0), bordered(X, 0)
        if change == "turned penalty":
            turn = np.linalg.qr(rng.standard_normal((n + 1, n + 1)))[0]
            C, A, X = (turn @ slices @ turn.T for slices in (C, A, X))

    b = (A.conj() * X).real.sum((1, 2, 3))
    C, A, G = (reference.tensor(part, np.linalg.inv(matrix).conj().T).real for part in (C, A, G))
    layer = ts.nn.SDP(reference.transform(name, len(matrix))[0], "cvxpylayers")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ts.ConvergenceWarning)
        found = reference.slices(layer(C, A, b, G, np.array([h])), matrix)
    if any(note.category is ts.ConvergenceWarning for note in caught):
        return False
    if turn is not None:
        found, X = turn.T @ found @ turn, turn.T @ X @ turn
    assert_close(found[:, :n, :n] * np.outer(d, d), X[:, :n, :n] * np.outer(d, d), 1e-4)
    if change == "block":
        assert_close(found[:, n, n].real.sum(), X[:, n, n].real.sum(), 1e-6)
    return True


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_of_scale_leaves_the_solution(change):
    assert all(is_solved(seed, change) for seed in (1, 3))


@pytest.mark.slow
def test_of_many_changes_of_scale_nearly_all_are_solved_and_none_wrongly():
    assert np.mean([is_solved(seed, change) for seed in range(4, 44) for change in CHANGES]) >= 0.98
