import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.reference import H, assert_close, random
from tests.sdp.problems import on, random_problem


def assert_matches_differences(loss, inputs, tol=1e-3, step=1e-4):
    """Compare the gradient at default settings with central differences of accurate solves."""
    inputs = [T.clone().requires_grad_() for T in inputs]
    gradients = torch.autograd.grad(loss(*inputs), inputs)
    for which, gradient in enumerate(gradients):
        direction = random(*gradient.shape, dtype=gradient.dtype, device=gradient.device, seed=5)
        direction = direction / direction.norm() + gradient / gradient.norm()
        ends = []
        for sign in (1, -1):
            moved = [T.detach() for T in inputs]
            moved[which] = moved[which] + sign * step * direction
            ends.append(float(loss(*moved, method="admm", tol=1e-11)))
        slope = float((gradient.conj() * direction).real.sum())
        assert slope == pytest.approx((ends[0] - ends[1]) / (2 * step), rel=tol), which


def mixture(result):
    parts = result.X, result.y, result.S, result.value
    return sum((T * random(*T.shape, device=T.device, seed=3)).real.sum() for T in parts)


@pytest.mark.parametrize("sense", ["max", "min"])
@pytest.mark.parametrize("kind", ["dct", "dft", "weighted", "unitary"])
def test_gradients_reach_the_data(kind, sense, device):
    M, matrix = reference.transform(kind, 3)
    problem = random_problem(3, 3, 7, matrix, is_complex=kind == "unitary")

    def loss(C, A, b, **options):
        return mixture(ts.sdp.solve(C, A, b, M, sense=sense, **options))

    assert_matches_differences(loss, on(device, *problem))


def test_gradients_reach_inequalities_and_the_transform(device):
    matrix = reference.transform("weighted", 3)[1]
    C, A, b = on(device, *random_problem(3, 3, 7, matrix))
    M = torch.as_tensor(matrix, device=device)

    def loss(G, h, turn, **options):
        moved = M @ torch.linalg.matrix_exp(turn - turn.mT)
        return mixture(ts.sdp.solve(C, A[:3], b[:3], moved, G=G, h=h, **options))

    assert_matches_differences(loss, [A[3:], b[3:] + 0.05, 0 * M])


@pytest.mark.parametrize("method", ["admm", "scs"])
def test_every_method_has_the_same_gradient(method, device):
    C, A, b = on(device, *random_problem(4, 2, 6, H))
    C.requires_grad_()
    gradients = [
        torch.autograd.grad(mixture(ts.sdp.solve(C, A, b, H, method=name)), C)[0]
        for name in (method, "interior_point")
    ]
    assert_close(*gradients, 1e-3)


def test_sparse_values_get_their_gradient(device):
    C, A, b = on(device, *random_problem(12, 2, 5, H, density=0.03))
    dense, sparse = A.clone().requires_grad_(), A.to_sparse().requires_grad_()
    for given in (dense, sparse):
        mixture(ts.sdp.solve(C, given, b, H)).backward()
    assert_close(sparse.grad.to_dense(), dense.grad * (A != 0), 1e-3)


def test_the_gradient_of_the_value_is_the_solution_and_needs_no_solve(device, monkeypatch):
    monkeypatch.delattr("torchstarm.sdp._gradient._solve_adjoint")
    C, A, b = (T.requires_grad_() for T in on(device, *random_problem(4, 2, 6, H)))
    result = ts.sdp.solve(C, A, b, H)
    result.value.backward()
    assert_close(C.grad, result.X)
    assert_close(b.grad, result.y)
    assert_close(A.grad, -result.y[:, None, None, None] * result.X)


def test_a_failed_item_gets_no_gradient(device):
    C, A, b = on(device, *random_problem(3, 2, 4, H))
    C, b = torch.stack([C, C]).requires_grad_(), torch.stack([b, -b])
    A.requires_grad_()
    result = ts.sdp.solve(C, A, b, H)
    assert result.status == ["optimal", "infeasible"]
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 items"):
        result.X.square().sum().backward()
    alone = torch.autograd.grad(ts.sdp.solve(C[0], A, b[0], H).X.square().sum(), [C, A])
    assert not C.grad[1].any()
    assert_close(C.grad, alone[0], 1e-4)
    assert_close(A.grad, alone[1], 1e-4)


@pytest.mark.filterwarnings("ignore::torchstarm.ConvergenceWarning")
def test_what_is_unique_in_a_degenerate_solution_has_its_gradient(device):
    """Any X of trace b is optimal, and the constraint is repeated; yet the trace follows b."""
    (identity,) = on(device, reference.tensor(np.tile(np.eye(3), (2, 1, 1)), H))
    C, b = identity.clone().requires_grad_(), identity.new_ones(1).requires_grad_()
    result = ts.sdp.solve(C, torch.stack([identity, identity]), b.expand(2), H)
    to_C, to_b = torch.autograd.grad((identity * result.X).sum(), [C, b])
    assert_close(to_b, [1], 1e-4)
    assert_close(to_C, 0 * identity, 1e-4, scale=1)
