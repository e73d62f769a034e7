"""`CvxpylayersSolver`, against cvxpy's values and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchstarm as ts

pytest.importorskip("cvxpylayers.interfaces.base")
CvxpyLayer = pytest.importorskip("cvxpylayers.torch").CvxpyLayer


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def max_cut():
    X, C, d = cp.Variable((5, 5), symmetric=True), cp.Parameter((5, 5)), cp.Parameter(5)
    problem = cp.Problem(cp.Maximize(cp.trace(C @ X)), [X >> 0, cp.diag(X) == d])
    return problem, {C: random(3, 5, 5), d: random(5).exp()}


def nearest_correlation():
    X, C = cp.Variable((4, 4), symmetric=True), cp.Parameter((4, 4))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0, cp.diag(X) == 1])
    return problem, {C: 2 * random(3, 4, 4)}


def quadratic():
    """Every matrix is a parameter, so each item has pivots of its own."""
    x, F, A, G = cp.Variable(6), cp.Parameter((8, 6)), cp.Parameter((3, 6)), cp.Parameter((4, 6))
    f, b = cp.Parameter(8), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(F @ x - f)), [A @ x == b, G @ x <= 0.1])
    return problem, {p: random(3, *p.shape) / (10 if p is b else 1) for p in (F, A, G, f, b)}


def standard_form():
    X, C, A = cp.Variable((4, 4), symmetric=True), cp.Parameter((4, 4)), cp.Parameter((2, 16))
    constraints = [X >> 0, cp.trace(X) == 1, A @ cp.vec(X - np.eye(4) / 4, "F") == 0]
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), constraints)
    return problem, {C: random(4, 4), A: random(3, 2, 16)}


def mixed_units():
    x, c, a, units = cp.Variable(4), cp.Parameter(4), cp.Parameter(4), np.logspace(-3, 3, 4)
    y = cp.multiply(units, x)
    problem = cp.Problem(cp.Minimize(c @ y), [cp.norm(y) <= 1, 1e4 * a @ y == 1e3, x <= 1e5])
    return problem, {c: random(3, 4), a: random(3, 4)}


def layer_of(problem, parameters, **options):
    outputs = problem.variables() + [each.dual_variables[0] for each in problem.constraints]
    solver = ts.sdp.CvxpylayersSolver(**options)
    return CvxpyLayer(problem, list(parameters), outputs, solver=solver), outputs, solver


@pytest.mark.parametrize(
    "model", [max_cut, nearest_correlation, quadratic, standard_form, mixed_units]
)
def test_values_and_gradients_of_variables_and_duals(model, device):
    problem, given = model()
    layer, outputs, _ = layer_of(problem, given)
    data = [values.to(device).requires_grad_() for values in given.values()]
    found = layer(*data)

    for parameter, values in given.items():
        parameter.value = values.detach().reshape(-1, *parameter.shape)[-1].numpy()
    problem.solve(solver="CLARABEL")
    for ours, theirs in zip(found, outputs, strict=True):
        np.testing.assert_allclose(ours[-1].numpy(force=True), theirs.value, rtol=2e-3, atol=2e-4)

    weights = [torch.randn_like(each) / (each.detach().abs().amax(0) + 1) for each in found]
    gradients = torch.autograd.grad(found, data, weights)
    moves = [1e-5 * torch.randn_like(values) for values in data]

    @torch.no_grad()
    def loss(sign):
        moved = [values + sign * move for values, move in zip(data, moves, strict=True)]
        found = layer(*moved, solver_args={"tol": 1e-8})
        return float(
            sum((each * weight).sum() for each, weight in zip(found, weights, strict=True))
        )

    slope = sum((gradient * move).sum() for gradient, move in zip(gradients, moves, strict=True))
    assert float(slope) == pytest.approx((loss(1) - loss(-1)) / 2, rel=1e-3)


def test_items_may_differ_in_rank_and_in_status():
    x, A, b = cp.Variable(3), cp.Parameter((2, 3)), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [A @ x == b])
    layer, _, solver = layer_of(problem, [A, b])
    matrices, sides = random(4, 2, 3), random(4, 2)
    matrices[1:3, 1], sides[1, 1] = 3 * matrices[1:3, 0], 3 * sides[1, 0]
    matrices[3, 0], sides[3, 0] = 0, 0
    with pytest.warns(ts.ConvergenceWarning, match="1 of 4 problems are infeasible"):
        found = layer(matrices, sides.requires_grad_())[0]
    assert solver.status == ["optimal", "optimal", "infeasible", "optimal"]
    expected = 1 + (matrices.pinverse() @ (sides - matrices.sum(2))[..., None])[..., 0]
    expected[2] = 0
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-6)
    with pytest.warns(ts.ConvergenceWarning, match="zero gradient"):
        found.sum().backward()
    torch.testing.assert_close(sides.grad[0], matrices[0].pinverse().sum(0), atol=1e-4, rtol=1e-4)
    assert not sides.grad[2].any()


def test_one_solver_serves_several_layers_and_single_items_in_single_precision():
    solver, x, p = ts.sdp.CvxpylayersSolver(), cp.Variable(3), cp.Parameter(3)
    box, ball = (
        CvxpyLayer(cp.Problem(cp.Maximize(p @ x), [bound]), [p], [x], solver=solver)
        for bound in (cp.abs(x) <= 1, cp.norm(x) <= 1)
    )
    c = torch.tensor([1.0, -2, 2], requires_grad=True)
    torch.testing.assert_close(box(c)[0].float(), c.sign())
    gradient = torch.autograd.grad(ball(c)[0][0], c)[0]
    torch.testing.assert_close(gradient, torch.autograd.grad(c[0] / c.norm(), c)[0])


def test_bad_input_is_named():
    x, p = cp.Variable(3), cp.Parameter(3)
    with pytest.raises(cp.SolverError, match="ExpCone"):
        layer_of(cp.Problem(cp.Maximize(p @ x + cp.sum(cp.entr(x)))), [p])
    layer, *_ = layer_of(cp.Problem(cp.Minimize(cp.norm(x - p))), [p])
    with pytest.raises(ValueError, match="finite"):
        layer(torch.full((3,), torch.nan))
    with pytest.raises(TypeError, match="unknown option 'eps'"):
        layer(torch.ones(3), solver_args={"eps": 1e-3})


def test_a_projection_has_its_gradient_at_any_scale():
    x, c = cp.Variable(4), cp.Parameter(4)
    layer, *_ = layer_of(cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [x >= 0]), [c])
    points = torch.tensor([[1, -2, 0.5, -1], [1, 2, 0.5, 3]], dtype=torch.float64)
    points = torch.cat([1e-4 * points, 1e5 * points]).requires_grad_()
    layer(points)[0].sum().backward()
    torch.testing.assert_close(points.grad, (points > 0).double(), atol=1e-3, rtol=0)
