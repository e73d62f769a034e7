"""Smoothing along the axes of a tube, and the gradients of a recovery, under a tuple M."""

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.order.test_order_recovery import problem
from tests.order.tuples import name, transforms
from tests.reference import assert_close, random


def least_variation(Y, mask, matrix, axes):
    import cvxpy as cp

    n1, n2, n3 = *Y.shape[:2], len(matrix)
    x, units = cp.Variable(Y.size), np.eye(Y.size).reshape(-1, *Y.shape)
    norms = []
    for axis in axes:
        steps = np.diff(units, axis=axis + 1, append=units.take([-1], axis + 1))
        maps = reference.slices(steps.reshape(-1, n1, n2, n3), matrix).reshape(Y.size, n3, -1)
        norms += [cp.normNuc(cp.reshape(x @ maps[:, k], (n1, n2), order="C")) for k in range(n3)]
    seen = np.flatnonzero(mask)
    return cp.Problem(cp.Minimize(sum(norms)), [x[seen] == Y.ravel()[seen]]).solve("CLARABEL")


@pytest.mark.parametrize(
    ("kinds", "smooth"),
    [
        (("dct", "weighted"), (2,)),
        pytest.param(("haar", "dct"), (0, -1), marks=pytest.mark.slow),
        pytest.param(("invertible", "dct"), (2,), marks=pytest.mark.slow),
        pytest.param(("dct", "invertible"), (1, 2, 3), marks=pytest.mark.slow),
    ],
    ids=name,
)
def test_smoothing_runs_along_each_axis_of_a_tube(kinds, smooth):
    (M, matrix), Y = transforms(kinds, (3, 2)), random(3, 2, 3, 2)
    mask = torch.arange(Y.numel()).reshape(Y.shape) % 5 < 3
    result = ts.complete(Y, mask, M, smooth=smooth, tol=1e-5)
    best = least_variation(Y.numpy(), mask.numpy(), matrix, [axis % 4 for axis in smooth])
    assert result.lower_bound <= best * (1 + 1e-7)
    assert_close(result.objective, best, 2e-5)


@pytest.mark.parametrize("smooth", [(2,), pytest.param((0, 3), marks=pytest.mark.slow)], ids=name)
def test_a_member_of_condition_1000_does_not_stall_smoothing(smooth):
    steep, Y = reference.H @ np.diag([1, 1e-3]) @ reference.H, random(3, 2, 3, 2)
    mask = torch.arange(Y.numel()).reshape(Y.shape) % 5 < 3
    result = ts.complete(Y, mask, ("haar", steep), smooth=smooth, max_iter=500)
    matrix = np.kron(reference.haar_matrix(3), steep)
    best = least_variation(Y.numpy(), mask.numpy(), matrix, smooth)
    assert result.lower_bound <= best * (1 + 1e-7)
    assert_close(result.objective, best, 1e-3)


def test_a_preconditioner_that_cannot_fit_is_refused_before_it_is_made():
    Y = torch.ones(1, 1, 500_000, 2)
    Y[0, 0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="preconditioning tubes of 1000000 entries needs"):
        ts.complete(Y, M=("dct", reference.N))


@pytest.mark.parametrize(
    ("call", "options", "masks", "first"),
    [
        (ts.complete, {}, "tubes", "dft"),
        pytest.param(
            ts.complete,
            {"noise": 0.2, "smooth": (0, 3)},
            "entries",
            "matrix",
            marks=pytest.mark.slow,
        ),
        pytest.param(ts.robust_pca, {}, "entries", "learned dft", marks=pytest.mark.slow),
    ],
)
def test_gradients_reach_the_data_and_every_member(call, options, masks, first):
    Y, mask = problem(masks, (3, 2))
    members = {
        "dft": lambda: ts.transforms.dft(3),
        "matrix": lambda: ts.nn.LearnableTransform("haar", "invertible", n3=3),
        "learned dft": lambda: ts.nn.LearnableTransform("dft", "row_orthogonal", n3=3),
    }
    M = torch.nn.ModuleList([members[first](), ts.nn.LearnableTransform("dct", "invertible", n3=2)])
    weights = random(*Y.shape, seed=3)

    def loss():
        result = call(Y, mask, tuple(M), tol=1e-8, **options)
        X = result.X if call is ts.complete else result.low_rank
        return (X * weights).sum() + result.objective

    inputs = [Y.requires_grad_(), *M.parameters()]
    for value, gradient in zip(inputs, torch.autograd.grad(loss(), inputs), strict=True):
        step, ends = 1e-4 * random(*value.shape, seed=4), []
        with torch.no_grad():
            for move in (1, -2):
                value += move * step
                ends.append(loss())
            value += step
        scale = gradient.norm() * step.norm()
        assert_close((gradient * step).sum(), (ends[0] - ends[1]) / 2, 5e-3, scale=scale)
