"""`CvxpySolver`, against cvxpy's own tests, Clarabel and planted solutions."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchstarm as ts
from tests.sdp import cvxpy_models as models
from torchstarm.sdp._bridges import lazy
from torchstarm.sdp._bridges.conic.entries import Entries
from torchstarm.sdp._bridges.conic.judge import Judge
from torchstarm.sdp._bridges.conic.layout import Cones
from torchstarm.sdp._bridges.conic.model import Candidate, Model

pytest.importorskip("cvxpy", minversion="1.9")
standard = pytest.importorskip("cvxpy.tests.solver_test_helpers")

SUITES = ("LPs", "QPs", "SOCPs", "SDPs", "InfeasibleProblems")
# These need integers, other cones, another solver's package, or bounds as a cone of their own.
LEFT_OUT = ("_mi_", "power", "exp", "lp_7", "p_bound_attr")
STANDARD = {
    name: getattr(suite, name)
    for suite in (getattr(standard, f"StandardTest{kind}") for kind in SUITES)
    for name in vars(suite)
    if name.startswith("test") and not any(word in name for word in LEFT_OUT)
}


def solve(problem, **options):
    problem.solve(solver=ts.sdp.CvxpySolver(), **options)
    return problem


def details(problem):
    return problem.solver_stats.extra_stats


def slow_beyond(count, cases):
    return [
        pytest.param(case, marks=[pytest.mark.slow] * (place >= count))
        for place, case in enumerate(cases)
    ]


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.parametrize("name", STANDARD)
def test_cvxpys_own_tests(name):
    STANDARD[name](ts.sdp.CvxpySolver())


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # Clarabel's
@pytest.mark.parametrize("seed", slow_beyond(1, range(3)))
@pytest.mark.parametrize("model", slow_beyond(11, models.ORDINARY))
def test_ordinary_models_agree_with_clarabel(model, seed):
    ours, theirs = (model(np.random.default_rng(seed)) for _ in range(2))
    theirs.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-10)
    assert solve(ours).status == "optimal"
    assert ours.value == pytest.approx(theirs.value, rel=1e-6)
    assert all(np.max(constraint.violation()) < 1e-6 for constraint in ours.constraints)
    if model not in (models.transport, models.lovasz_theta, models.hermitian):  # have many duals
        for found, expected in zip(ours.constraints, theirs.constraints, strict=True):
            size = np.abs(expected.dual_value).max()
            np.testing.assert_allclose(
                found.dual_value, expected.dual_value, atol=1e-3 * size + 1e-6
            )


@pytest.mark.parametrize("seed", slow_beyond(2, range(20)))
@pytest.mark.parametrize("outcome", ["optimal", "infeasible", "unbounded"])
def test_planted_outcomes_are_found_in_any_units(outcome, seed):
    problem, value = models.planted(np.random.default_rng(seed), 5, outcome)
    assert solve(problem).status == outcome
    assert problem.value == pytest.approx(value, rel=2e-6, abs=0)


@pytest.mark.parametrize(
    ("model", "form", "constraints"),
    [(models.max_cut, "primal", 20), (models.largest_eigenvalue, "dual", 4)],
)
def test_the_smaller_form_is_chosen(model, form, constraints):
    found = details(solve(model(np.random.default_rng(0))))
    assert (found["form"], found["constraints"]) == (form, constraints)


def test_long_norms_and_dense_rows_take_little_memory(monkeypatch):
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", "0.1")
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((10_000, 3)), rng.standard_normal(10_000), cp.Variable(3)
    solve(cp.Problem(cp.Minimize(cp.norm(A @ x - b))))
    np.testing.assert_allclose(x.value, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-7)

    c, x = rng.random(300), cp.Variable(300)
    problem = solve(cp.Problem(cp.Minimize(c @ x), [x >= 0, x <= 0.5, cp.sum(x) == 1]))
    assert problem.value == pytest.approx(np.sort(c)[:2].mean(), rel=1e-6)
    assert details(problem)["method"] == "interior_point"


@pytest.mark.parametrize("bound", [1e6, 1e12, np.inf])
def test_a_far_bound_costs_no_accuracy(bound):
    x, c = cp.Variable(8), np.arange(8) / 7
    constraints = [x >= -bound, cp.norm(x - 1) <= 1e-2]
    problem = solve(cp.Problem(cp.Minimize(c @ x), constraints))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(c.sum() - 1e-2 * np.linalg.norm(c), rel=1e-6)


@pytest.mark.parametrize("nonneg", [False, True])
def test_dependent_equalities_are_met_unless_they_contradict(nonneg):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((9, 4)) @ rng.standard_normal((4, 6))
    x, point, c = cp.Variable(6, nonneg=nonneg), rng.random(6), rng.standard_normal(9) @ A
    problem = solve(cp.Problem(cp.Minimize(c @ x), [A @ x == A @ point]))
    assert (problem.status, problem.value) == ("optimal", pytest.approx(c @ point))

    b = A @ point + 1e-4 * np.eye(9)[0]
    problem = solve(cp.Problem(cp.Minimize(c @ x), [A @ x == b]))
    y = problem.constraints[0].dual_value
    assert (problem.status, b @ y) == ("infeasible", pytest.approx(-1))
    assert (A.T @ y).min() > -1e-6


def test_models_with_no_cone():
    x = cp.Variable(3)
    assert solve(cp.Problem(cp.Minimize(0 * x[0] + 2))).value == 2
    assert solve(cp.Problem(cp.Minimize(x[0]))).status == "unbounded"
    assert solve(cp.Problem(cp.Minimize(x[0]), [cp.sum(x) == 1])).status == "unbounded"
    assert solve(cp.Problem(cp.Minimize(x[0]), [x == [1, 2, 3]])).value == pytest.approx(1)


def test_a_ray_with_no_point_to_start_from_is_not_unbounded():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(x[0]), [x[0] <= 0, cp.norm(x[1:]) <= 1, x[1] >= 1.001])
    assert solve(problem).status == "infeasible"


@pytest.mark.parametrize("options", [{"max_iter": 2}, {"time_limit": 0}])
def test_stopping_short_is_reported(options):
    problem = models.max_cut(np.random.default_rng(0), 5)
    with pytest.warns(UserWarning, match="inaccurate"):
        assert solve(problem, **options).status == "user_limit"
    assert problem.solver_stats.num_iters <= 2


@pytest.mark.slow
def test_a_tolerance_out_of_reach_is_inaccurate():
    problem = models.max_cut(np.random.default_rng(0), 5)
    with pytest.warns(UserWarning, match="inaccurate"):
        assert solve(problem, tol=1e-17).status == "optimal_inaccurate"


def test_a_warm_start_saves_iterations(capsys):
    X, C = cp.Variable((6, 6), PSD=True), cp.Parameter((6, 6))
    problem = cp.Problem(cp.Maximize(cp.trace(C @ X)), [cp.trace(X) == 1])
    C.value = np.diag(np.arange(6.0))
    cold = solve(problem).solver_stats.num_iters
    C.value = C.value + 1e-3
    assert solve(problem).solver_stats.num_iters < cold / 2
    assert problem.value == pytest.approx(np.linalg.eigvalsh(C.value)[-1], rel=1e-6)
    assert solve(problem, warm_start=False, verbose=True).solver_stats.num_iters > cold / 2
    assert "primal_residual" in capsys.readouterr().out


def test_admm_takes_second_order_cones():
    problem = models.nearest_correlation(np.random.default_rng(0), 4)
    value = problem.solve(solver=ts.sdp.CvxpySolver(method="admm", tol=1e-4))
    assert details(problem)["method"] == "admm"
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-4)


def test_what_it_cannot_take_is_named():
    x = cp.Variable(3)
    with pytest.raises(cp.SolverError, match="ExpCone"):
        solve(cp.Problem(cp.Minimize(cp.log_sum_exp(x))))
    with pytest.raises(cp.SolverError, match="PowCone3D"):
        solve(cp.Problem(cp.Minimize(x[0]), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]))
    with pytest.raises(cp.SolverError, match="integer"):
        solve(cp.Problem(cp.Minimize(cp.Variable(integer=True))))
    with pytest.raises(TypeError, match="unknown option 'eps'"):
        solve(cp.Problem(cp.Minimize(cp.norm(x))), eps=1e-3)
    with pytest.raises(ValueError, match="tol"):
        ts.sdp.CvxpySolver(tol=-1)


def test_an_old_package_is_named_when_the_solver_is_made(monkeypatch):
    monkeypatch.setattr(lazy.metadata, "version", lambda package: "1.0.4")
    solver = ts.sdp.CvxpylayersSolver
    with pytest.raises(ImportError, match=r"needs cvxpylayers>=1\.2, and found 1\.0\.4"):
        solver()


@pytest.mark.slow
def test_the_sdp_package_does_not_import_cvxpy():
    code = "import sys, torchstarm.sdp; sys.exit(any('cvxpy' in m[:5] for m in sys.modules))"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("size", [1e-7, 1e7])
def test_squares_of_any_size(size):
    rng, x = np.random.default_rng(0), cp.Variable(4)
    A, b = rng.standard_normal((9, 4)), size * rng.standard_normal(9)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))))
    np.testing.assert_allclose(x.value, np.linalg.pinv(A) @ b, rtol=1e-6)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [A[:2] @ x == b[:2]]))
    np.testing.assert_allclose(x.value, np.linalg.pinv(A[:2]) @ b[:2], rtol=1e-6)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * b[:4] @ x)))
    np.testing.assert_allclose(x.value, b[:4], rtol=1e-6)


def test_an_objective_with_no_value_on_the_boundary():
    X, v = cp.Variable((3, 3), symmetric=True), np.array([1.0, -2, 0.5])
    problem = solve(cp.Problem(cp.Minimize(cp.matrix_frac(v, X)), [cp.trace(X) <= 1]))
    assert problem.value == pytest.approx(v @ v, rel=1e-4)


@pytest.mark.parametrize(
    ("x", "z", "s", "is_optimal"),
    [
        ([2, 1], [1, 1, -1, 1], [1, 1, 1, -1], True),
        ([2, 1.01], [1, 1, -1, 1], [1.01, 1, 1, -1], False),  # only the gap is open
        ([0, 5], [1, 5, 1, 3], [5, 1, -1, -3], False),  # only z's equation for x is broken
    ],
)
def test_a_square_is_judged_though_no_constant_feels_it(x, z, s, is_optimal):
    """min t subject to (x − 1)² + (x − 3)² ≤ 2·t·1."""

    def row(numbers):
        return torch.tensor([numbers], dtype=torch.float64)

    R = Entries(torch.tensor([0, 2, 3]), torch.tensor([1, 0, 0]), row([1, 1, 1]), (4, 2))
    judge = Judge(Model(row([0, 1]), R, row([0, 1, -1, -3]), Cones(0, 0, (4,), ())))
    errors = judge.errors(Candidate(row(x), row(z), row(s)), 1e-6)
    assert bool(errors.max() <= 1e-6) == is_optimal
