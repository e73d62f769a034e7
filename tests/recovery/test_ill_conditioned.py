"""Every model converges, with true bounds and right gradients, however M is conditioned."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstarm as ts
from tests import reference
from tests.recovery import problems
from tests.recovery.problems import MASKS, MODELS, assert_certified, matrix_of, problem, solve
from tests.reference import assert_close
from torchstarm.kernels import threads
from torchstarm.recovery import _pipeline, _splittings

# A tenth of the default. Without preconditioning, these take several times as many.
BUDGET = 1000
KINDS = ["oblique", "graded rows", "graded columns", "row-orthogonal", "complex", "paired"]
slow = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("model", "mask", "kind"),
    [
        *[(model, "entries", "oblique") for model in ("noise", "smooth", "robust")],
        *[pytest.param(model, "tubes", "paired", marks=slow) for model in MODELS],
        *[pytest.param(model, "entries", "complex", marks=slow) for model in MODELS],
    ],
)
def test_the_bounds_enclose_the_optimum_of_cvxpy(model, mask, kind, device):
    (Y, mask), M = problem(mask, (4, 3, 3), device=device), 30 * matrix_of(kind, 1000, 3)
    X, result = solve(model, Y, mask, M, tol=1e-5, max_iter=BUDGET)
    assert_certified(model, X, result, Y, mask, M, 1e-5)
    best = problems.optimum(model, Y, mask, M, X.is_complex())
    assert result.lower_bound <= best * (1 + 1e-6)
    assert result.objective >= best * (1 - 1e-6)


@slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    model=st.sampled_from(list(MODELS)),
    mask=st.sampled_from(MASKS),
    kind=st.sampled_from(KINDS),
    condition=st.sampled_from([30, 1e3, 1e5]),
    dtype=st.sampled_from([torch.float64, torch.complex128]),
    seed=st.integers(0, 99),
)
def test_any_model_is_certified_under_any_m(model, mask, kind, condition, dtype, seed):
    (Y, mask), M = problem(mask, (7, 6, 4), dtype, seed=seed), matrix_of(kind, condition, 4, seed)
    M = M * condition**0.5
    assert_certified(model, *solve(model, Y, mask, M, max_iter=BUDGET), Y, mask, M, 1e-3)


@pytest.mark.parametrize(
    ("model", "mask"),
    [
        ("plain", "tubes"),
        ("robust", "entries"),
        *[pytest.param(model, "entries", marks=slow) for model in list(MODELS)[:-1]],
    ],
)
def test_single_precision_is_certified_as_it_is_returned(model, mask, device):
    """These data are a thousand times their slices, which feel their rounding as much more."""
    M = matrix_of("oblique", 1000, 4)
    Y, mask = problems.planted(8, 2, 4, M, device=device).float(), problem(mask, (8, 8, 4))[1]
    X, result = solve(model, Y, mask.to(device), M, max_iter=BUDGET)
    assert (X.dtype, result.status) == (torch.float32, "optimal")
    value = problems.objective(model, X.double(), Y.double(), mask, M)
    assert_close(result.objective.double(), value, 3e-4)
    assert 0 <= value - result.lower_bound <= 1e-3 * value


@pytest.mark.parametrize("mask", ["entries", pytest.param("tubes", marks=slow)])
def test_rounding_that_costs_more_than_tol_is_not_called_optimal(mask, device):
    M = matrix_of("oblique", 1e5, 4)
    Y, mask = problems.planted(8, 1, 4, M, device=device).float(), problem(mask, (8, 8, 4))[1]
    with pytest.warns(ts.ConvergenceWarning, match="float64"):
        result = ts.complete(Y, mask.to(device), M, tol=1e-5)
    assert result.status == "stalled"
    assert_close(result.objective.double(), reference.nuclear_norm(result.X.double(), M), 1e-6)


@pytest.mark.parametrize(
    "model", ["robust", *[pytest.param(model, marks=slow) for model in list(MODELS)[:-1]]]
)
def test_a_batch_gives_what_its_items_do(model, device):
    M, Y = 30 * matrix_of("oblique", 1000, 4), reference.random(3, 6, 5, 4, device=device)
    Y = Y * Y.new_tensor([1, 100, 0])[:, None, None, None]
    masks = torch.stack([problem("entries", (6, 5, 4), seed=seed)[1] for seed in range(3)])
    for mask in masks.to(device), masks[:1].to(device):
        together = solve(model, Y, mask, M, max_iter=BUDGET)[1]
        assert together.status == ["optimal"] * 3
        alone = solve(model, Y[1], mask.expand(Y.shape)[1], M)[1]
        assert_close(together.objective[1], alone.objective, 1e-3)


@slow
@pytest.mark.parametrize(
    ("model", "mask", "kind"),
    [
        *[(model, "entries", "oblique") for model in MODELS],
        *[(model, "tubes", "complex") for model in ("smooth_noise", "robust")],
        ("noise", "entries", "row-orthogonal"),
    ],
)
def test_gradients_match_finite_differences(model, mask, kind, device):
    Y, mask = problem(mask, (4, 4, 3), device=device, seed=3)
    M = torch.tensor(30 * matrix_of(kind, 1000, 3), device=device)
    probe = reference.random(*Y.shape, dtype=torch.complex128, device=device, seed=6)

    def loss(Y, M):
        X, result = solve(model, Y, mask, M, tol=1e-10)
        return (X * probe).real.sum() + result.objective

    leaves = Y.clone().requires_grad_(), M.clone().requires_grad_()
    for_Y, for_M = torch.autograd.grad(loss(*leaves), leaves)
    # M moves in proportion to itself, so that its smallest singular value hardly does.
    dY, dM = reference.random(*Y.shape, device=device, seed=5), probe[0, :3].real.to(M) @ M
    step = 1e-6
    slope = (loss(Y + step * dY, M + step * dM) - loss(Y - step * dY, M - step * dM)) / (2 * step)
    terms = torch.stack([(for_Y * dY).sum(), (for_M.conj() * dM).real.sum()])
    assert_close(terms.sum(), slope, 2e-3, scale=terms.abs().sum())


def test_noise_that_explains_everything_leaves_nothing(device):
    (Y, mask), M = problem("entries", device=device), matrix_of("oblique", 1000, 3)
    assert not ts.complete(Y, mask, M, noise=10.0).X.any()
    flat = ts.complete(Y + 100, mask, M, noise=10.0, smooth=(0, 1), max_iter=BUDGET)
    assert (flat.status, float(flat.objective)) == ("optimal", 0)


def test_a_missing_frame_keeps_the_level_of_its_neighbours(device):
    Y = 10 + ts.datasets.generated_scene(6, 5, 4).to(device, torch.float64)
    Y[..., 2] = torch.nan
    result = ts.complete(Y, M=matrix_of("oblique", 1000, 4), smooth=(0, 1), max_iter=BUDGET)
    assert_close(result.X[..., 2].mean(), Y[..., 1::2].mean(), 1e-3)


@slow
@pytest.mark.parametrize("model", ["noise", "smooth_tubes", "robust"])
def test_a_warm_start_resumes(model, device):
    (Y, mask), M = problem("entries", (7, 6, 4), device=device), 30 * matrix_of("oblique", 1000, 4)
    first = solve(model, Y, mask, M, tol=1e-6)[1]
    assert solve(model, Y, mask, M, warm_start=first)[1].iterations <= 3


def test_a_mask_of_tubes_needs_no_matrix_per_tube(device, monkeypatch):
    monkeypatch.setattr(_splittings, "_OBLIQUE_BYTES", 0)
    (Y, mask), M = problem("tubes", (7, 6, 4), device=device), matrix_of("oblique", 1e4, 4)
    assert_certified("noise", *solve("noise", Y, mask, M, max_iter=200), Y, mask, M, 1e-3)


@slow
@pytest.mark.parametrize("model", ["noise", "robust"])
def test_gradients_are_within_one_percent_at_the_default_tolerance(model, device):
    Y = ts.datasets.generated_scene(8, 7, 5).to(device, torch.float64)
    mask, probe = problem("entries", Y.shape, device=device)[::-1]
    M = torch.tensor(30 * matrix_of("oblique", 1000, 5, seed=1), device=device)
    options = {"noise": 0.01} if model == "noise" else {}

    def gradients(**tol):
        leaves = Y.clone().requires_grad_(), M.clone().requires_grad_()
        X = solve(model, leaves[0], mask, leaves[1], **options, **tol)[0]
        return torch.autograd.grad((X * probe).sum(), leaves)

    for usual, tight in zip(gradients(), gradients(tol=1e-9), strict=True):
        assert problems.relative_error(usual, tight) < 0.01


def test_a_batch_too_large_for_its_matrices_is_preconditioned_in_shares(device, monkeypatch):
    monkeypatch.setattr(_splittings, "_OBLIQUE_BYTES", 7 * 6 * 4 * 4 * 8)
    monkeypatch.setattr(_pipeline, "_CPU_SHARE", 7 * 6 * 4)
    monkeypatch.setattr(_pipeline, "_DEVICE_SHARE", 7 * 6 * 4)
    monkeypatch.setattr(threads, "worker_count", lambda device: 1)
    Y, mask = problem("entries", (2, 7, 6, 4), device=device)
    result = solve("noise", Y, mask, matrix_of("oblique", 1e4, 4), max_iter=200)[1]
    assert result.status == ["optimal"] * 2
