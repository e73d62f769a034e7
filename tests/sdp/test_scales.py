"""Numbers of very different sizes in one problem."""

import math
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstarm as ts
from tests import reference
from tests.reference import assert_close
from tests.sdp import disguises
from tests.sdp.problems import assert_optimal, on, random_problem

METHODS = ["auto", "interior_point", "admm", "scs"]
C, EYE, FIRST, SECOND = torch.tensor(
    [[[2.0, 1], [1, 0]], [[1, 0], [0, 1]], [[1, 0], [0, 0]], [[0, 0], [0, 1]]], dtype=torch.float64
)[..., None]
TOP = 1 + math.sqrt(2)


def bounded(h, C=C, **options):
    """max ⟨C, X⟩ with trace 1 and X[0, 0] ≤ h."""
    trace, first = EYE[None].to(C.dtype), FIRST[None].to(C.dtype)
    return ts.sdp.solve(C, trace, [1.0], "identity", G=first, h=h, **options)


def judged(seed, **options):
    problem, names = disguises.drawn(seed)
    return disguises.verdict(problem, *disguises.solve(problem, seed % 2 == 0, **options)), names


@given(st.integers(0, 10**6))
def test_a_disguised_problem_is_never_wrong(seed):
    verdict, names = judged(seed, method="interior_point")
    assert verdict in ("solved", "unsolved"), names


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 500])
def test_nearly_all_disguised_problems_are_solved(first):
    verdicts = Counter(judged(seed)[0] for seed in range(first, first + 500))
    assert set(verdicts) <= {"solved", "unsolved"}
    assert verdicts["solved"] >= 490


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "scs"])
def test_first_order_methods_are_never_wrong_either(method):
    verdicts = Counter(judged(seed, method=method, max_iter=3000)[0] for seed in range(1000, 1060))
    assert set(verdicts) <= {"solved", "unsolved"}
    assert verdicts["solved"] >= 48


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bound", [1e6, 1e10, 1e20, 1e300, math.inf])
def test_a_bound_that_cannot_bind_changes_nothing(bound, method):
    result = bounded(torch.tensor([bound], dtype=torch.float64), method=method)
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(TOP, rel=1e-5)
    assert result.y[1] == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_item_has_its_own_bound_or_none(dtype, method):
    h = torch.tensor([[math.inf], [0.5], [1e10], [-1]], dtype=dtype)
    result = bounded(h, C.to(dtype), method=method)
    assert result.status == ["optimal", "optimal", "optimal", "infeasible"]
    assert_close(result.value[:3], [TOP, 2, TOP], 1e-5)


@pytest.mark.parametrize("h", [math.nan, -math.inf])
def test_a_bound_that_means_nothing_is_refused(h):
    with pytest.raises(ValueError, match="h, unless"):
        bounded([h])


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_a_far_bound_that_binds_is_brought_back(method):
    result = ts.sdp.solve(
        FIRST, SECOND[None], [1.0], "identity", G=EYE[None], h=[1e9], method=method
    )
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(1e9 - 1, rel=1e-5)
    assert float(result.X[1, 1]) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_an_unused_slack_with_a_large_penalty_changes_nothing(method):
    one = torch.ones(1, dtype=torch.float64)
    problem = ts.sdp.BlockProblem(
        [2, -1], [C[..., 0], -1e10 * one], [EYE[None, ..., 0], one[None]], one
    )
    result = ts.sdp.solve_blocks(problem, method=method)
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(TOP, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_negative_diagonal_is_infeasible_beside_a_large_one(method):
    A, b = torch.stack([FIRST, SECOND]), torch.tensor([1e8, -1], dtype=torch.float64)
    result = ts.sdp.solve(-EYE, A, b, "identity", method=method)
    assert result.status == "infeasible"
    assert float(result.y @ b) == pytest.approx(-1)
    assert (result.y >= 0).all()


@pytest.mark.parametrize("kind", ["dct", "dft", "weighted"])
def test_rows_and_coordinates_in_other_units_under_a_transform(kind, device):
    M, matrix = reference.transform(kind, 4)
    C, A, b = random_problem(4, 4, 7, matrix)
    rows, d = np.logspace(-8, 8, 7), np.logspace(-3, 3, 4)
    both = np.outer(d, d)[..., None]
    problem = C * both, A * both * rows[:, None, None, None], b * rows
    G, h = on(device, A[:1] * both, [1e12])
    result = ts.sdp.solve(*on(device, *problem), M, G=G, h=h)
    plain = ts.sdp.solve(*on(device, C, A, b), M)
    assert_optimal(plain, C, A, b, matrix)
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(float(plain.value), rel=1e-5)
    assert_close(np.tensordot(A, reference.numpy(result.X) * both, 3), b, 1e-5)


@pytest.mark.parametrize("bound", [1e10, math.inf])
def test_a_loose_bound_leaves_the_gradient_as_it_is(bound):
    data, h = C.clone().requires_grad_(), torch.tensor([bound], requires_grad=True)
    X = ts.nn.SDP("identity")(data, EYE[None], [1.0], FIRST[None], h)
    top = torch.linalg.eigh((data[..., 0] + data[..., 0].mT) / 2)[1][:, -1]
    found, to_bound = torch.autograd.grad(X[0, 0, 0], [data, h])
    assert_close(found, torch.autograd.grad(top[0] ** 2, data)[0], 1e-4)
    assert to_bound.abs() < 1e-16


def test_a_warm_start_survives_the_reductions():
    rows = torch.tensor([1e-7], dtype=torch.float64)
    problem = C, EYE[None] * rows, rows, "identity"
    first = ts.sdp.solve(*problem, G=FIRST[None], h=[1e10], tol=1e-8)
    again = ts.sdp.solve(*problem, G=FIRST[None], h=[1e10], warm_start=first)
    assert (again.status, int(again.iterations)) == ("optimal", 0)
    assert_close(again.X, first.X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchstarm.ConvergenceWarning")
@pytest.mark.parametrize("toll", [1e-13, 1e-10])
def test_large_terms_that_cancel_do_not_make_a_ray(toll):
    """The largest γ with x − γ = σ₀ + (σ₁ − σ₂)·(1 − x²) is −1, though σ₁ and σ₂ may grow alike."""

    def coefficients(n, weight):
        powers = np.add.outer(range(n), range(n))
        return np.array(
            [sum(c * (powers + i == k) for i, c in enumerate(weight)) for k in range(5)]
        )

    blocks = [coefficients(3, [1.0]), coefficients(2, [1.0, 0, -1]), coefficients(2, [-1.0, 0, 1])]
    C = [torch.tensor(-each[0] - toll * np.eye(len(each[0]))) for each in blocks]
    A, b = [torch.tensor(each[1:]) for each in blocks], torch.eye(4, dtype=torch.float64)[0]
    result = ts.sdp.solve_blocks(ts.sdp.BlockProblem([3, 2, 2], C, A, b), tol=1e-9)
    assert result.status == "stalled" or float(result.value) == pytest.approx(-1)
