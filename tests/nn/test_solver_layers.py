import copy
import pickle

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.reference import assert_close, random
from torchstarm.nn._cvxpylayers import cone_programs

BACKENDS = ["native", "cvxpylayers"]


def completion_case(masks, device):
    Y = random(4, 3, 3, device=device)
    return Y, random(*((4, 3) if masks == "tubes" else Y.shape), device=device, seed=3) > -0.4


def sdp_case(matrix, device, batch=()):
    """A bounded problem with a strictly feasible point: its first constraint is a trace."""
    unit = ts.eye(3, len(matrix), matrix, dtype=torch.float64, device=device).real
    A = torch.cat([unit[None], random(3, *unit.shape, device=device, seed=1)])
    return random(*batch, *unit.shape, device=device), A, ts.inner(A, unit)


def check_gradients(function, inputs, tol):
    """Compare each input's gradient, along a random direction, with a central difference."""
    X = function()
    weights = random(*X.shape, seed=7, device=X.device)
    gradients = torch.autograd.grad((X * weights).sum(), inputs)
    for tensor, gradient in zip(inputs, gradients, strict=True):
        step = 1e-4 * random(*tensor.shape, seed=8, device=X.device)
        values = []
        with torch.no_grad():
            for move in (step, -2 * step):
                tensor += move
                values.append((function() * weights).sum())
            tensor += step
        error = (gradient * step).sum() - (values[0] - values[1]) / 2
        assert error.abs() <= tol * 1e-4 * gradient.norm() + 5e-8  # what the solves leave open
    return X, *gradients


def assert_agree(native, checked, idle):
    """Each on its own scale. If the last input is `idle`, its gradient is nothing beside M's."""
    if idle:
        assert max(native[-1].norm(), checked[-1].norm()) < 1e-4 * checked[-2].norm()
        native, checked = native[:-1], checked[:-1]
    for ours, theirs in zip(native, checked, strict=True):
        assert ours.dtype == theirs.dtype == torch.float64
        assert_close(ours, theirs, 1e-3)


@pytest.mark.parametrize("masks", ["tubes", "entries"])
@pytest.mark.parametrize(("name", "kind"), [("dct", "invertible"), ("dft", "row_orthogonal")])
def test_completion_gradients_agree_between_back_ends(name, kind, masks, device):
    Y, mask = completion_case(masks, device)
    M = ts.nn.LearnableTransform(name, kind, n3=3).to(device)
    inputs = [Y.requires_grad_(), *M.parameters()]
    layers = [ts.nn.Completion(M, backend, tol=1e-10) for backend in BACKENDS]
    results = [check_gradients(lambda f=f: f(Y, mask), inputs, 2e-3) for f in layers]
    assert_agree(*results, idle=(kind, masks) == ("row_orthogonal", "tubes"))


@pytest.mark.parametrize("name", [pytest.param("dct", marks=pytest.mark.slow), "weighted", "dft"])
def test_sdp_gradients_agree_between_back_ends(name, device):
    matrix = reference.transform(name, 3)[1]
    M = ts.nn.LearnableTransform(matrix, "row_orthogonal").to(device)
    C, A, b = sdp_case(matrix, device)
    G, h = torch.cat([A[2:], -A[2:]]), torch.cat([b[2:], -b[2:]]) + 0.1  # one of each pair binds
    data = [part.clone().requires_grad_() for part in (C, A[:2], b[:2], G, h)]
    layers = [ts.nn.SDP(M, backend, tol=1e-9) for backend in BACKENDS]
    inputs = [*data, *M.parameters()]
    results = [check_gradients(lambda f=f: f(*data), inputs, 2e-3) for f in layers]
    assert_agree(*results, idle=True)  # the weights of M's rows leave the cone as it is


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("scale", [1, 1e-12])
def test_completion_of_a_worked_example(backend, scale, device):
    nan = float("nan")
    Y = torch.tensor([[[3, 1], [1, 2]], [[2, 0], [nan, nan]]], dtype=torch.float64, device=device)
    for M, tube in ((reference.H, [0.25, 1.25]), (reference.N, [1.5, 0])):
        layer = pickle.loads(pickle.dumps(ts.nn.Completion(M, backend, tol=1e-9)))
        assert_close(layer(scale * Y)[1, 1] / scale, tube, 1e-3)
    Y[1, 1, 0] = 0
    layer = ts.nn.Completion(reference.H, backend, tol=1e-9)
    assert_close(layer(scale * Y)[1, 1] / scale, [0, 1], 1e-3)


@pytest.mark.parametrize("masks", ["tubes", "entries"])
@pytest.mark.parametrize(("name", "dtype"), [("dft", torch.float32), ("haar", torch.complex128)])
def test_reference_completes_batches_to_the_least_norm(name, dtype, masks, device):
    Y, mask = random(2, 1, 4, 3, 3, dtype=dtype, device=device), completion_case(masks, device)[1]
    X = ts.nn.Completion(name, "cvxpylayers")(Y, mask)
    assert X.dtype == dtype
    norm = reference.nuclear_norm(X, reference.transform(name, 3)[1])
    assert_close(norm, ts.complete(Y, mask, name, tol=1e-4).objective, 2e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["haar", "dft"])
@pytest.mark.parametrize("sense", ["max", "min"])
def test_sdp_finds_the_extreme_eigenvalue(backend, name, sense, device):
    matrix = reference.transform(name, 4)[1]
    C, A, _ = sdp_case(matrix, device, batch=(2, 1))
    X = ts.nn.SDP(name, backend, sense=sense)(C, A[:1].to_sparse(), C.new_ones(1))
    values = np.linalg.eigvalsh(reference.slices(C + ts.adjoint(C, name), matrix) / 2)
    assert_close(ts.inner(C, X), getattr(values, sense)((-1, -2)), 1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.filterwarnings("ignore::torchstarm.ConvergenceWarning")
def test_an_infeasible_item_spares_its_batch(backend, device):
    C, A, b = sdp_case(np.eye(2), device, batch=(2,))
    layer = ts.nn.SDP("identity", backend)
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 problems are infeasible"):
        X = layer(C.requires_grad_(), A, torch.stack([b, -b]))
    (gradient,) = torch.autograd.grad(X.square().sum(), C)
    (alone,) = torch.autograd.grad(layer(C[0], A, b).square().sum(), C)
    assert_close(gradient, alone, 1e-3)


@pytest.mark.parametrize("options", [{}, {"method": "admm", "tol": 1e-11}])
def test_sdp_gradient_is_accurate_at_default_settings(options, device):
    matrix = reference.transform("dct", 4)[1]
    C, A, b = sdp_case(matrix, device, batch=(4,))
    weights, move = random(2, *C.shape, device=device, seed=5)
    accurate = ts.nn.SDP("dct", **options)
    change = accurate(C + 1e-5 * move, A, b) - accurate(C - 1e-5 * move, A, b)
    (gradient,) = torch.autograd.grad(ts.nn.SDP("dct")(C.requires_grad_(), A, b), C, weights)
    assert_close(ts.inner(gradient, move), ts.inner(change, weights) / 2e-5, 1e-3)


@pytest.mark.slow
def test_completion_gradient_is_sound_where_slices_have_many_solutions(device):
    """So few tubes leave some slices with a flat optimum, and the backward system singular."""
    Y = 1 + random(2, 10, 10, 6, device=device)
    mask = (random(2, 10, 10, 1, seed=1) > 0.7).to(device) | torch.eye(10, device=device).bool()[
        ..., None
    ]
    M = ts.nn.LearnableTransform("dct", n3=6).to(device)

    def error(**options):
        return (ts.nn.Completion(M, **options)(Y, mask) - Y).norm()

    (gradient,) = torch.autograd.grad(error(), M.mixing)
    values = []
    with torch.no_grad():
        for step in (3e-3, -3e-3):
            M.mixing.copy_(step * gradient / gradient.norm())
            values.append(error(tol=1e-5))
    assert float(values[0] - values[1]) / 6e-3 == pytest.approx(float(gradient.norm()), rel=0.25)


def test_the_graph_of_an_sdp_does_not_grow_with_the_iterations(device):
    C, A, b = sdp_case(np.eye(3), device)

    def run(tol):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
            result = ts.sdp.solve(C.requires_grad_(), A, b, "identity", method="admm", tol=tol)
        return int(result.iterations), sum(tensor.nbytes for tensor in saved)

    (few, small), (many, large) = run(1e-2), run(1e-10)
    assert few < many
    assert 0 < small == large


@pytest.mark.parametrize("backend", BACKENDS)
def test_solver_layers_share_copy_and_ignore_autocast(backend, device):
    M = ts.nn.LearnableTransform("dct", "row_orthogonal", n3=3)
    layers = torch.nn.ModuleList([ts.nn.Completion(M, backend), ts.nn.SDP(M, backend)])
    layers = pickle.loads(pickle.dumps(copy.deepcopy(layers))).to(device, torch.float32)
    assert len(list(layers.parameters())) == 2
    Y, mask = completion_case("entries", device)
    _, A, b = (part.float() for part in sdp_case(reference.transform("dct", 3)[1], device))

    def run(autocast):
        with torch.autocast(device.type, torch.bfloat16, autocast):
            X = layers[1](layers[0](Y.float(), mask)[:3], A, b)
        return X, *torch.autograd.grad(X.square().sum(), list(layers.parameters()))

    for value, expected in zip(run(True), run(False), strict=True):
        assert value.dtype == torch.float32
        assert_close(value, expected, 1e-4)


def test_reference_is_built_once_and_keeps_small_gradients(device):
    Y, mask = completion_case("entries", device)
    cone_programs.completion_layer.cache_clear()
    X = ts.nn.Completion("dct", "cvxpylayers")(Y.requires_grad_(), mask)
    ts.nn.Completion("haar", "cvxpylayers")(Y, ~mask)
    assert cone_programs.completion_layer.cache_info().misses == 1
    (large,) = torch.autograd.grad(X.sum(), Y, retain_graph=True)
    assert_close(1e12 * torch.autograd.grad(1e-12 * X.sum(), Y)[0], large, 1e-6)


def test_bad_input_is_refused_by_name():
    with pytest.raises(ValueError, match="backend must be one of"):
        ts.nn.SDP("dct", "scs")
    with pytest.raises(ValueError, match="takes only tol, max_iter and time_limit, got smooth"):
        ts.nn.Completion("dct", "cvxpylayers", smooth=(0,))
    C, A, b = sdp_case(np.eye(2), "cpu")
    with pytest.raises(ValueError, match=r"A must have shape \(..., m, 3, 3, 2\)"):
        ts.nn.SDP("dct", "cvxpylayers")(C, A, b[:2])
    with pytest.raises(ValueError, match="row-orthogonal"):
        ts.nn.SDP(reference.N, "cvxpylayers")(C, A, b)
