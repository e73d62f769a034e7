import numpy as np
import pytest
import scs
import torch

import torchstarm as ts
from tests import reference
from tests.reference import ALPHA, H, assert_close, numpy
from tests.sdp.problems import (
    assert_optimal,
    cvxpy_value,
    hermitian,
    inner,
    lowest_eigenvalue,
    on,
    random_problem,
)

NATIVE = ["interior_point", "admm"]
METHODS = ["auto", *NATIVE, "scs"]


def unit(i, j, k, n=2, n3=2):
    A = np.zeros((n, n, n3))
    A[i, j, k] = 1
    return A


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", reference.ROW_ORTHOGONAL)
def test_the_returned_numbers_prove_optimality(kind, method, device):
    M, matrix = reference.transform(kind, 4)
    problem = random_problem(4, 4, 7, matrix, is_complex=kind in reference.COMPLEXIFYING)
    result = ts.sdp.solve(*on(device, *problem), M, method=method)
    assert result.X.is_complex() == (kind in reference.COMPLEXIFYING)
    assert result.X.device.type == device.type
    assert_optimal(result, *problem, matrix)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n", "n3", "m"), [(1, 6, 3), (5, 1, 4), (1, 1, 1), (3, 5, 6)])
@pytest.mark.parametrize("kind", ["dct", "dft"])
def test_small_shapes(kind, n, n3, m, method, device):
    M, matrix = reference.transform(kind, n3)
    problem = random_problem(n, n3, m, matrix)
    assert_optimal(ts.sdp.solve(*on(device, *problem), M, method=method), *problem, matrix)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("M", "best"), [(np.eye(2), 0.5 + ALPHA), (H, 1)])
def test_the_transform_turns_a_disk_into_a_segment(M, best, method, device):
    A = [
        unit(0, 0, 0) + unit(1, 1, 0),
        unit(0, 0, 0) + unit(0, 0, 1),
        unit(0, 0, 0) - unit(1, 1, 1),
        unit(0, 1, 0) - unit(0, 1, 1),
    ]
    problem = on(device, unit(0, 0, 0) + unit(0, 1, 0), A, [1.0, 1, 0, 0])
    assert float(ts.sdp.solve(*problem, M, method=method).value) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_facewise_identity_and_the_m_identity_give_different_traces(method, device):
    A, b = on(device, [unit(0, 1, 0), unit(0, 1, 1)], [1.0, 1])
    facewise = torch.eye(2, dtype=A.dtype, device=device)[..., None].expand(2, 2, 2)
    result = ts.sdp.solve(facewise, A, b, H, sense="min", method=method)
    assert float(result.value) == pytest.approx(4, abs=1e-4)
    diagonal = numpy(result.X.diagonal())
    assert_close(diagonal.sum(0), [2, 2], 2e-3)
    assert diagonal[0].min() >= 1 - 1e-3

    identity = reference.tensor(np.tile(np.eye(2), (2, 1, 1)), H)
    result = ts.sdp.solve(identity, A, b, H, sense="min", method=method)
    assert float(result.value) == pytest.approx(8**0.5, abs=1e-4)
    assert_close(result.X, np.ones((2, 2, 2)), 2e-3)
    assert float(result.y @ b) == pytest.approx(8**0.5, abs=1e-4)
    assert_close(
        result.S, identity - hermitian(np.tensordot(numpy(result.y), numpy(A), 1), H), 1e-5
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("kind", ["identity", "dct", "orthogonal"])
def test_unit_traces_give_the_sum_of_largest_eigenvalues(kind, sparse, method, device):
    M, matrix = reference.transform(kind, 3)
    C = reference.random(5, 5, 3, device=device)
    A = reference.tensor(np.eye(3)[:, :, None, None] * np.eye(5), matrix)
    A, b = on(device, A, np.ones(3))
    result = ts.sdp.solve(C, A.to_sparse() if sparse else A, b, M, method=method)
    largest = np.linalg.eigvalsh(reference.slices(hermitian(C, matrix), matrix))[:, -1]
    assert float(result.value) == pytest.approx(largest.sum(), rel=1e-5)
    assert_optimal(result, C, A, b, matrix)


def test_independent_slices_are_solved_apart(monkeypatch, device):
    """Together they have a Schur complement past the limit; apart, each has a small one."""
    n, n3 = 12, 40
    i, k = torch.cartesian_prod(torch.arange(n), torch.arange(n3)).T
    places = torch.stack([torch.arange(n * n3), i, i, k])
    shape = (n * n3, n, n, n3)
    A = torch.sparse_coo_tensor(places, torch.ones(n * n3).double(), shape, check_invariants=True)
    C, b = reference.random(n, n, n3, device=device), torch.ones(n * n3, device=device)
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", "0.006")
    result = ts.sdp.solve(C, A.to(device), b, "identity", method="interior_point")
    assert_optimal(result, C, A.to_dense(), b, np.eye(n3))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["dct", "weighted"])
def test_inequalities_agree_with_cvxpy(kind, method, device):
    M, matrix = reference.transform(kind, 3)
    C, A, b = random_problem(3, 3, 8, matrix)
    G, h = A[3:], b[3:] + 0.05
    problem = on(device, C, A[:3], b[:3], G, h)
    result = ts.sdp.solve(*problem[:3], M, G=problem[3], h=problem[4], method=method)
    assert float(result.value) == pytest.approx(cvxpy_value(C, A[:3], b[:3], matrix, G, h), 1e-5)
    slack, prices = h - inner(G, result.X), numpy(result.y[3:])
    assert min(slack.min(), prices.min()) >= -1e-5
    assert prices.max() > 0.01
    assert abs(slack @ prices) < 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["identity", "dct", "dft"])
def test_sparse_constraints(kind, method, device):
    M, matrix = reference.transform(kind, 3)
    problem = random_problem(14, 3, 12, matrix, density=0.02)
    C, A, b = on(device, *problem)
    assert_optimal(ts.sdp.solve(C, A.to_sparse(), b, M, method=method), *problem, matrix)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shared", [False, True])
def test_a_batch_is_its_items(shared, sparse, method, device):
    matrix = reference.transform("dct", 2)[1]
    problems = [random_problem(12, 2, 5, matrix, seed=seed, density=0.03) for seed in range(4)]
    if shared:
        problems = [
            (C, problems[0][1], (1 + i) * problems[0][2]) for i, (C, _, _) in enumerate(problems)
        ]
    C, A, b = (
        T.unflatten(0, (2, 2)) for T in on(device, *map(np.stack, zip(*problems, strict=True)))
    )
    A = A[0, 0] if shared else A
    result = ts.sdp.solve(C, A.to_sparse() if sparse else A, b, "dct", method=method)
    assert result.status == [["optimal"] * 2] * 2
    assert result.X.shape == C.shape
    alone = [float(ts.sdp.solve(*problem, "dct", tol=1e-8).value) for problem in problems]
    assert_close(result.value.flatten(), alone, 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_repeated_dependent_and_zero_constraints(method, device):
    matrix = reference.transform("dct", 3)[1]
    C, A, b = random_problem(4, 3, 5, matrix)
    mixing = np.vstack([np.eye(5)[[1, 1]], np.eye(5), [[1, -2, 3, 0, 1], [0] * 5]])
    problem = C, np.tensordot(mixing, A, 1), mixing @ b
    result = ts.sdp.solve(*on(device, *problem), "dct", method=method)
    assert_optimal(result, *problem, matrix)


def assert_infeasible(y, S, A, b, matrix):
    assert numpy(y) @ b == pytest.approx(-1)
    combination = hermitian(np.tensordot(numpy(y), A, 1), matrix)
    assert lowest_eigenvalue(combination, matrix) >= -1e-6
    assert_close(S, combination, 1e-6, scale=np.tensordot(abs(numpy(y)), abs(A), 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fault", ["negative trace", "contradiction", "small trace"])
@pytest.mark.parametrize("sense", ["max", "min"])
def test_one_infeasible_item_leaves_the_others_solved(sense, fault, method, device):
    matrix = reference.transform("dft", 3)[1]
    C, A, b = random_problem(4, 3, 6, matrix)
    A, b = np.concatenate([A, A[1:2]]), np.tile(np.append(b, b[1]), (3, 1))
    if fault == "contradiction":
        b[1, -1] += 1
    else:
        b[1, 0] *= -1 if fault == "negative trace" else 0.01
    result = ts.sdp.solve(*on(device, C, A, b), "dft", sense=sense, method=method)
    assert result.status == ["optimal", "infeasible", "optimal"]
    assert result.converged.tolist() == [True, False, True]
    assert result.value[1] == (-np.inf if sense == "max" else np.inf)
    assert_infeasible(result.y[1], result.S[1], A, b[1], matrix)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("m", [0, 3])
def test_unbounded_problems_return_a_ray(m, method, device):
    matrix = reference.transform("dct", 3)[1]
    C, A, b = random_problem(4, 3, m + 1, matrix)
    result = ts.sdp.solve(*on(device, C, A[1:], b[1:]), "dct", method=method)
    assert (result.status, float(result.value)) == ("unbounded", np.inf)
    assert inner(C, result.X) == pytest.approx(1)
    assert lowest_eigenvalue(result.X, matrix) >= -1e-12
    assert np.abs(inner(A[1:], result.X)).max(initial=0) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_no_constraints_and_no_objective(method, device):
    matrix = reference.transform("dct", 2)[1]
    C, A, b = on(device, *random_problem(3, 2, 4, matrix))
    result = ts.sdp.solve(-A[0], None, None, "dct", method=method)
    assert (result.status, result.y.shape) == ("optimal", (0,))
    assert abs(float(result.value)) < 1e-6
    result = ts.sdp.solve(0 * C, A, b, "dct", method=method)
    assert result.status == "optimal"
    assert_close(inner(A, result.X), b, 1e-5)


@pytest.mark.parametrize("method", NATIVE)
@pytest.mark.parametrize("scales", [(1e12, 1, 1), (1, 1e-12, 1), (1e-12, 1e12, 1e-12)])
def test_scale_changes_nothing_else(scales, method, device):
    problem = on(device, *random_problem(4, 2, 5, H))
    plain = ts.sdp.solve(*problem, H, method=method)
    scaled = ts.sdp.solve(*(s * T for s, T in zip(scales, problem, strict=True)), H, method=method)
    assert abs(int(scaled.iterations - plain.iterations)) <= 0.3 * int(plain.iterations)
    assert_close(scaled.value * scales[1] / scales[0] / scales[2], plain.value, 1e-5)


@pytest.mark.parametrize("method", NATIVE)
def test_single_precision_data(method, device):
    problem = [T.float() for T in on("cpu", *random_problem(4, 2, 5, H))]
    result = ts.sdp.solve(*on(device, *problem), H, method=method, tol=1e-4)
    assert result.X.dtype == result.value.dtype == torch.float32
    assert_optimal(result, *problem, H, 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_limits_warn_and_a_warm_start_resumes(method, device):
    problem = on(device, *random_problem(6, 2, 10, H))
    for limit in ({"max_iter": 3}, {"time_limit": 0}):
        with pytest.warns(ts.ConvergenceWarning, match="ran out"):
            short = ts.sdp.solve(*problem, H, method=method, **limit)
        assert (short.status, bool(short.converged)) == ("max_iter", False)
        assert short.X.isfinite().all()
    assert_optimal(ts.sdp.solve(*problem, H, method=method, warm_start=short), *problem, H)

    cold = ts.sdp.solve(*problem, H, method=method)
    nearby = [problem[0] + 1e-4 * reference.random(6, 6, 2, device=device), *problem[1:]]
    warm = ts.sdp.solve(*nearby, H, method=method, warm_start=cold)
    assert_optimal(warm, *nearby, H)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("kernel", ["exact", "polynomial"])
def test_every_kernel_gives_a_certified_answer(kernel, device):
    problem = random_problem(8, 2, 10, H)
    result = ts.sdp.solve(*on(device, *problem), H, method="admm", kernel=kernel)
    assert_optimal(result, *problem, H)


def test_a_tolerance_past_the_precision_is_reported_as_stalled(device):
    problem = random_problem(4, 2, 5, H)
    with pytest.warns(ts.ConvergenceWarning, match="stalled"):
        result = ts.sdp.solve(*on(device, *problem), H, tol=1e-18)
    assert (result.status, result.method) == ("stalled", "interior_point+admm")
    assert float(result.value) == pytest.approx(cvxpy_value(*problem, H), 1e-6)


def test_a_problem_past_the_memory_is_refused_or_goes_to_admm(monkeypatch):
    i, j = torch.triu_indices(30, 30)
    A = torch.zeros(len(i), 30, 30, 1, dtype=torch.float64)
    A[torch.arange(len(i)), i, j] = 1
    problem = reference.random(30, 30, 1), A.to_sparse(), (i == j).double(), "identity"
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", "0.004")
    with pytest.raises(ValueError, match=r"needs about .* MiB.*method='admm'"):
        ts.sdp.solve(*problem, method="interior_point")
    result = ts.sdp.solve(*problem)
    assert result.method == "admm"
    assert_close(result.X[..., 0], np.eye(30), 1e-5)


def test_an_empty_batch():
    result = ts.sdp.solve(torch.zeros(0, 2, 2, 3), torch.ones(1, 2, 2, 3), [1.0], "dct")
    assert (result.X.shape, result.y.shape, result.status) == ((0, 2, 2, 3), (0, 1), [])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": np.ones((2, 3, 2))}, r"C must have shape \(..., n, n, n3\)"),
        ({"b": np.ones(4)}, r"A must have shape .*\(\.\.\., 4, 2, 2, 2\)"),
        ({"b": [1, np.nan]}, "b must be finite"),
        ({"b": [1, 1j]}, "b must be real"),
        ({"M": reference.N}, "row-orthogonal"),
        ({"G": np.ones((1, 2, 2, 2))}, "G and h must be given together"),
        ({"C": np.ones((3, 2, 2, 2)), "b": np.ones((2, 2))}, "batch axes must broadcast"),
        ({"method": "newton"}, "method must be one of"),
        ({"sense": "maximum"}, "sense must be one of"),
        ({"tol": 0}, "tol must be"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = dict(zip("CAb", random_problem(2, 2, 2, H), strict=True), M=H)
    with pytest.raises(ValueError, match=message):
        ts.sdp.solve(**{**arguments, **change})


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("kind", ["dct", "dft"])
def test_polishing_makes_the_point_as_accurate_as_the_value(kind, sparse, device):
    matrix = reference.transform(kind, 3)[1]
    C, A, b = on(device, *random_problem(12, 3, 8, matrix, density=0.03))
    A = A.to_sparse() if sparse else A
    exact = ts.sdp.solve(C, A, b, kind, method="admm", tol=1e-12)
    result = ts.sdp.solve(C, A, b, kind, method="interior_point", polish=True)
    assert_optimal(result, C, A.to_dense(), b, matrix)
    assert_close(result.X, exact.X, 1e-7)


def test_threads_share_out_a_batch(two_threads):
    problems = [random_problem(16, 2, 6, H, seed=seed) for seed in range(33)]
    C, A, b = map(np.stack, zip(*problems, strict=True))
    b[20] *= -1
    result = ts.sdp.solve(C, A, b, H, method="interior_point")
    assert result.status == ["optimal"] * 20 + ["infeasible"] + ["optimal"] * 12
    for item in (0, 16, 32):
        assert_close(result.value[item], ts.sdp.solve(*problems[item], H).value, 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "subspace"},
        {"kernel": "polynomial", "method": "interior_point"},
        {"polish": True, "method": "admm"},
    ],
)
def test_an_option_without_effect_is_reported(options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))}=.* has no effect"):
        ts.sdp.solve(*random_problem(3, 2, 4, H), H, **options)


def test_ctrl_c_inside_scs_stops_the_program(monkeypatch):
    class Interrupted(scs.SCS):
        def solve(self, **keywords):
            found = super().solve(**keywords)
            found["info"].update(status="interrupted", status_val=scs.SIGINT)
            return found

    monkeypatch.setattr(scs, "SCS", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        ts.sdp.solve(*random_problem(3, 2, 4, H), H, method="scs")
