"""Answers and bounds against closed forms, planted tensors and cvxpy."""

import math

import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.recovery import problems
from tests.recovery.problems import MASKS, MODELS, assert_certified, problem, solve
from tests.reference import H, N, assert_close
from torchstarm.kernels.paths import KERNELS
from torchstarm.recovery import _splittings

NAN = math.nan


def grid(kinds, quick=()):
    """The plain model under all `kinds`. The others are slow, unless their kind is `quick`."""
    return [("plain", kind) for kind in kinds] + [
        pytest.param(model, kind, marks=() if kind in quick else pytest.mark.slow)
        for model in list(MODELS)[1:]
        for kind in kinds
        if kind in ("dct", "dft", "weighted", "invertible", "complex")
    ]


@pytest.mark.parametrize(
    ("M", "norm"),
    [("identity", 34**0.5 + 2), (H, 29**0.5 + 13**0.5), (2**0.5 * H, 58**0.5 + 26**0.5)],
)
def test_a_fully_observed_tensor_is_its_own_completion(M, norm, device):
    Y = torch.tensor([[[1, 0], [2, 1]], [[3, 1], [4, 0]]], dtype=torch.float64, device=device)
    result = ts.complete(Y, M=M, tol=1e-8)
    assert torch.equal(result.X, Y)
    assert_close(result.objective, norm)
    assert_close(result.lower_bound, norm, 1e-8)


@pytest.mark.parametrize(
    ("M", "given", "tube", "norm"),
    [
        ("identity", NAN, (2 / 3, 0), 130**0.5 / 3 + 5**0.5),
        (H, NAN, (1 / 4, 5 / 4), (125 / 8) ** 0.5 + 5**0.5),
        (N, NAN, (3 / 2, 0), 7 * 5**0.5 / 2),
        (H, 0, (0, 1), 17**0.5 + 5**0.5),
    ],
)
def test_the_worked_completions_have_their_known_values(M, given, tube, norm, device):
    Y = torch.tensor([[[3, 1], [1, 2]], [[2, 0], [given, NAN]]], dtype=torch.float64, device=device)
    result = ts.complete(Y, M=M, tol=1e-10)
    assert_close(result.X[1, 1], tube, 1e-4)
    assert result.lower_bound - 1e-13 <= norm <= result.objective + 1e-13


def check_against_cvxpy(model, kind, mask, dtype, device):
    (Y, mask), (M, matrix) = problem(mask, (4, 3, 3), dtype, device), reference.transform(kind, 3)
    X, result = solve(model, Y, mask, M, tol=1e-4)
    assert X.is_complex() == (Y.is_complex() or kind in reference.COMPLEXIFYING)
    assert_certified(model, X, result, Y, mask, matrix, 1e-4)
    best = problems.optimum(model, Y, mask, matrix, X.is_complex())
    assert result.lower_bound <= best * (1 + 1e-6)
    assert result.objective >= best * (1 - 1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("mask", MASKS)
class TestBoundsEncloseTheOptimum:
    @pytest.mark.parametrize(("model", "kind"), grid(reference.KINDS, ["dct"]))
    def test_real_data(self, model, kind, mask, device):
        check_against_cvxpy(model, kind, mask, torch.float64, device)

    @pytest.mark.slow
    @pytest.mark.parametrize("kind", ["dft", "complex"])
    @pytest.mark.parametrize("model", MODELS)
    def test_complex_data(self, model, kind, mask, device):
        check_against_cvxpy(model, kind, mask, torch.complex128, device)

    def test_without_room_for_a_matrix_per_tube(self, mask, device, monkeypatch):
        monkeypatch.setattr(_splittings, "_OBLIQUE_BYTES", 0)
        check_against_cvxpy("plain", "invertible", mask, torch.float64, device)


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("kind", ["dct", "dft", "invertible"])
def test_a_planted_tensor_is_recovered_exactly(kind, mask, device):
    M, matrix = reference.transform(kind, 3)
    truth = problems.planted(24, 1, 3, M, device=device)
    mask = problems.random_mask(mask, truth.shape, 0.7, device)
    result = ts.complete(truth.where(mask, NAN), M=M, tol=1e-8)
    assert_certified("plain", result.X, result, truth, mask, matrix, 1e-8)
    assert problems.relative_error(result.X, truth) < 1e-6


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize(("model", "kind"), grid(["dft", "invertible"]))
def test_double_precision_reaches_1e_8(model, kind, mask, device):
    (Y, mask), (M, matrix) = problem(mask, (7, 6, 4), device=device), reference.transform(kind, 4)
    assert_certified(model, *solve(model, Y, mask, M, tol=1e-8), Y, mask, matrix, 1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize(("model", "kind"), grid(["dft", "invertible"]))
def test_single_precision_reaches_the_default_tolerance(model, kind, mask, dtype, device):
    (Y, mask), (M, matrix) = problem(mask, (7, 6, 4), dtype, device), reference.transform(kind, 4)
    X, result = solve(model, Y, mask, M)
    assert (X.dtype, result.objective.dtype, X.device) == (dtype, torch.float32, Y.device)
    assert_certified(model, X, result, Y, mask, matrix, 1e-3)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("model", "mask", "kind"),
    [
        ("plain", "tubes", "dft"),
        ("plain", "entries", "dct"),
        pytest.param("smooth", "entries", "dft", marks=pytest.mark.slow),
    ],
)
def test_every_kernel_certifies_the_same_answer(model, mask, kind, kernel, device):
    M, matrix = reference.transform(kind, 3)
    Y = problems.planted(24, 2, 3, M, device=device)
    Y, mask = Y + 0.1 * reference.random(*Y.shape, device=device), problem(mask, Y.shape)[1]
    mask = mask.to(device)
    X, result = solve(model, Y, mask, M, tol=1e-5, kernel=kernel)
    assert_certified(model, X, result, Y, mask, matrix, 1e-5)
    exact, certificate = solve(model, Y, mask, M, tol=1e-5, kernel="exact")
    assert result.lower_bound <= certificate.objective
    assert certificate.lower_bound <= result.objective
    assert problems.relative_error(X, exact) < 3e-3


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("model", "mask"),
    [("plain", "tubes"), ("smooth", "entries"), ("noise", "entries"), ("robust", "entries")],
)
def test_scaling_the_data_changes_nothing_else(model, mask, dtype, scale, device):
    Y, mask = problem(mask, dtype=dtype, device=device)
    X, result = solve(model, Y, mask)
    noise = {"noise": scale * MODELS[model]["noise"]} if model == "noise" else {}
    scaled_X, scaled = solve(model, scale * Y, mask, **noise)
    assert scaled.iterations == result.iterations
    assert_close(scaled_X / scale, X, 1e-4)
    assert_close(scaled.lower_bound / scale, result.lower_bound, 1e-4)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize(
    ("model", "mask", "kind"),
    [("plain", "tubes", "dct"), ("plain", "entries", "invertible"), ("smooth", "entries", "dft")],
)
def test_scaling_the_transform_changes_nothing_else(model, mask, kind, scale, device):
    (Y, mask), matrix = problem(mask, device=device), reference.transform(kind, 3)[1]
    X, result = solve(model, Y, mask, matrix)
    scaled_X, scaled = solve(model, Y, mask, scale * matrix, max_iter=200)
    assert_close(scaled_X, X, 1e-4)
    assert_close(scaled.objective / scale, result.objective, 1e-4)


@pytest.mark.slow
def test_an_oblique_transform_of_long_tubes_with_threads(two_threads):
    """torch's batched LU hangs at this order once the thread count has been set."""
    (Y, mask), (M, matrix) = problem("entries", (3, 2, 160)), reference.transform("invertible", 160)
    assert_certified("plain", *solve("plain", Y, mask, M, tol=0.01), Y, mask, matrix, 0.01)
