"""Gradients of solutions and optimal values, against finite differences."""

import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.recovery import problems
from tests.recovery.problems import MASKS, MODELS, problem, solve
from tests.reference import assert_close
from torchstarm.recovery import _gradient, _splittings

STEP = 1e-4
CASES = [
    *[("plain", mask, kind) for mask in MASKS for kind in ("orthogonal", "dft", "invertible")],
    ("smooth", "tubes", "orthogonal"),
    ("noise", "entries", "weighted"),
    ("robust", "entries", "orthogonal"),
    *[
        pytest.param(model, mask, kind, marks=pytest.mark.slow)
        for model in MODELS
        for mask, kind in [("tubes", "invertible"), ("entries", "dft"), ("entries", "unitary")]
        if model != "plain" or kind == "unitary"
    ],
]


def check_gradients(model, mask, kind, device, dtype=torch.float64, **options):
    """Along one random direction in Y and M together, which leaves the orthogonal matrices."""
    (Y, mask), (M, _) = problem(mask, (4, 4, 3), dtype, device, 3), reference.transform(kind, 3)
    inputs = [Y] if isinstance(M, str) else [Y, torch.tensor(M, device=device)]
    moves = [reference.random(*x.shape, dtype=x.dtype, device=device, seed=5) for x in inputs]
    probe = reference.random(*Y.shape, dtype=torch.complex128, device=device, seed=6)

    def outputs(Y, M=M):
        X, result = solve(model, Y, mask, M, tol=1e-11, **options)
        return torch.stack([(X * probe).real.sum(), result.objective])

    ahead, behind = (
        outputs(*(x + step * move for x, move in zip(inputs, moves, strict=True)))
        for step in (STEP, -STEP)
    )
    values = outputs(*(x.requires_grad_() for x in inputs))
    for value, expected in zip(values, (ahead - behind) / (2 * STEP), strict=True):
        gradients = torch.autograd.grad(value, inputs, retain_graph=True)
        slope = sum((g.conj() * move).real.sum() for g, move in zip(gradients, moves, strict=True))
        # Along a random direction, terms of the gradient's size can nearly cancel.
        assert_close(slope, expected, 1e-4, scale=sum(g.norm() for g in gradients))
        assert not (gradients[0] * ~mask).any()


@pytest.mark.parametrize(("model", "mask", "kind"), CASES)
def test_gradients_match_finite_differences(model, mask, kind, device):
    check_gradients(model, mask, kind, device)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["plain", "robust"])
def test_gradients_of_complex_data(model, device):
    check_gradients(model, "entries", "complex", device, torch.complex128)


@pytest.mark.slow
def test_the_default_weight_moves_with_the_transform(device):
    check_gradients("robust", "entries", "weighted", device, weight=None)


@pytest.mark.slow
def test_gradients_without_room_for_a_matrix_per_tube(device, monkeypatch):
    monkeypatch.setattr(_splittings, "_OBLIQUE_BYTES", 0)
    check_gradients("plain", "entries", "invertible", device)


def gradient_of(Y, mask, M="dct", model="plain", **options):
    Y = Y.clone().requires_grad_()
    X, result = solve(model, Y, mask, M, **options)
    (X.sin().sum() + result.objective.sum()).backward()
    return Y.grad


@pytest.mark.parametrize("mask", MASKS)
def test_single_precision_gradients_follow_double(mask, device):
    Y, mask = problem(mask, dtype=torch.float32, device=device)
    single = gradient_of(Y.where(mask, torch.nan), None, tol=1e-5)
    assert single.dtype == torch.float32
    assert_close(single, gradient_of(Y.double(), mask, tol=1e-10), 5e-3)


@pytest.mark.parametrize("mask", MASKS)
def test_a_failed_item_gets_a_zero_gradient_and_a_warning(mask, device):
    Y, mask = problem(mask, device=device)
    Y = torch.stack([Y, Y]).requires_grad_()
    with pytest.warns(ts.ConvergenceWarning, match="ran out"):
        result = ts.complete(Y, torch.stack([mask, mask | True]), max_iter=5)
    assert result.status == ["max_iter", "optimal"]
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 items.*zero gradient"):
        result.X.square().sum().backward()
    assert not Y.grad[0].any()
    assert_close(Y.grad[1], 2 * Y[1], 1e-3)


@pytest.mark.filterwarnings("ignore:the backward solve")
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("model", ["plain", "smooth", "noise", "robust"])
def test_gradients_are_finite_at_degenerate_solutions(model, mask, device):
    mask = problem(mask, (4, 4, 3), device=device)[1]
    ones = torch.ones(4, 4, 3, dtype=torch.float64, device=device)
    repeated_values = torch.eye(4, device=device)[..., None] * ones
    M = ts.transforms.dct(3).matrix.to(device).requires_grad_()
    gradient = gradient_of(torch.stack([0 * ones, ones, repeated_values]), mask, M, model)
    assert gradient.abs().max() < 1e3
    assert M.grad.abs().max() < 1e3


def test_saved_memory_does_not_grow_with_the_iterations(device):
    def saved_bytes(tol):
        Y, mask = problem("entries", device=device)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.nbytes), print):
            result = ts.complete(Y.requires_grad_(), mask, tol=tol)
        return sum(sizes), int(result.iterations)

    (loose, few), (tight, many) = saved_bytes(0.1), saved_bytes(1e-10)
    assert many > 3 * few
    assert 0 < tight == loose


def test_the_objective_needs_no_linear_solve(device, monkeypatch):
    monkeypatch.setattr("torchstarm._iterative.gmres._cycle", None)
    Y, mask = problem("entries", device=device)
    result = ts.complete(Y.requires_grad_(), mask, tol=1e-8)
    result.objective.backward()
    assert_close((Y.grad * Y).sum(), result.objective, 1e-7)  # a norm is homogeneous


def test_a_planted_tensor_follows_a_move_that_keeps_its_rank(device):
    truth = problems.planted(16, 1, 2, "dct", device=device)
    mask = problems.random_mask("entries", truth.shape, 0.8, device)
    gain = torch.ones(16, 1, 1, dtype=torch.float64, device=device, requires_grad=True)
    ts.complete(gain * truth, mask, tol=1e-8).X.sum().backward()
    assert_close(gain.grad.flatten(), truth.sum((1, 2)), 1e-4)


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e30), (torch.float64, 1e100)])
def test_the_scale_of_a_loss_does_not_matter(mask, dtype, scale, device):
    Y, mask = problem(mask, dtype=dtype, device=device)
    total = ts.complete(Y.requires_grad_(), mask).X.sin().sum()
    usual, *others = (
        torch.autograd.grad(factor * total, Y, retain_graph=True)[0] / factor
        for factor in (1, scale, 1 / scale)
    )
    for other in others:
        assert_close(other, usual, 1e-4)


@pytest.mark.parametrize(("model", "mask"), [("plain", "tubes"), ("noise", "entries")])
def test_threads_give_the_gradient_of_one(model, mask, two_threads, monkeypatch):
    Y, mask = problem(mask)
    Y = torch.stack([Y, Y.flip(0), 100 * Y.flip(1)])
    whole = gradient_of(Y, mask, "dft", model, tol=1e-8)
    monkeypatch.setattr(_gradient, "_SMALLEST_SHARE", 1)
    assert_close(gradient_of(Y, mask, "dft", model, tol=1e-8), whole, 1e-6)
