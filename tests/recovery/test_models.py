"""What smoothness, noise and robust PCA are for."""

import math

import pytest
import scipy.io
import torch

import torchstarm as ts
from tests import reference
from tests.recovery import problems
from tests.recovery.problems import relative_error
from tests.reference import assert_close


def gentle_scene(device):
    axes = (torch.linspace(0, 1, n, dtype=torch.float64, device=device) for n in (12, 11, 6))
    row, column, frame = torch.meshgrid(*axes, indexing="ij")
    return 3 + torch.sin(2 * row + column) + row * frame + frame


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("smooth", [(0, 1), (0, 1, 2)])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_smoothness_fills_missing_rows_columns_and_frames(axis, smooth, device):
    truth = gentle_scene(device)
    X = ts.complete(
        truth.index_fill(axis, torch.tensor(3, device=device), math.nan), smooth=smooth
    ).X
    assert relative_error(X.select(axis, 3), truth.select(axis, 3)) < 0.03


def test_differences_do_not_wrap_around(device):
    Y = torch.tensor([0, 1, 2, math.nan], dtype=torch.float64, device=device).reshape(4, 1, 1)
    result = ts.complete(Y, smooth=0, tol=1e-10)
    assert_close(result.X.flatten(), [0, 1, 2, 2], 1e-4)
    assert_close(result.objective, 2**0.5, 1e-9)


@pytest.mark.parametrize("kind", problems.MASKS)
def test_an_offset_does_not_change_a_smooth_completion(kind, device):
    Y, mask = problems.problem(kind, device=device)
    plain, shifted = (ts.complete(Y + offset, mask, smooth=(0, 1)) for offset in (0, 1e5))
    assert_close(shifted.objective, plain.objective, 1e-3)
    assert shifted.iterations <= 2 * plain.iterations


@pytest.mark.parametrize("kind", problems.MASKS)
def test_a_single_precision_offset_does_not_fool_the_certificate(kind, device):
    scene, matrix = gentle_scene(device), reference.transform("dct", 6)[1]
    mask = problems.random_mask(kind, scene.shape, 0.6, device)
    Y = (scene + 30).float()
    problems.assert_certified("smooth", *problems.solve("smooth", Y, mask), Y, mask, matrix, 1e-3)
    with pytest.warns(ts.ConvergenceWarning, match="stalled.*float64"):
        X, result = problems.solve("smooth", (scene + 1e4).float(), mask)
    assert_close(result.objective, problems.objective("smooth", X, Y, mask, matrix), 1e-6)


def stretched(digits, n3=4):
    left, right = torch.linalg.qr(reference.random(2, n3, n3))[0]
    return left * torch.logspace(0, digits, n3, dtype=torch.float64) @ right


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:kernel=.* has no effect")
def test_an_ill_conditioned_transform(device):
    Y, mask = problems.problem("entries", (6, 5, 4), device=device)
    for model, digits in [("plain", 5), ("smooth", 2)]:
        M = stretched(digits)
        X, result = problems.solve(model, Y, mask, M, kernel="subspace", max_iter=2000)
        problems.assert_certified(model, X, result, Y, mask, M.numpy(), 1e-3)
    with pytest.raises(ValueError, match="M is too close to singular for this model"):
        ts.robust_pca(
            Y,
            mask,
            torch.tensor(
                [[1, 1, 0, 0], [1, 1 + 1e-12, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
                dtype=torch.float64,
            ),
        )


def test_allowing_for_noise_removes_some(device):
    truth = problems.planted(30, 1, 3, "dct", device=device)
    Y = truth + 0.5 * reference.random(*truth.shape, device=device)
    mask = problems.random_mask("entries", Y.shape, 0.8, device)
    kept, moved = (ts.complete(Y, mask, noise=noise).X for noise in (0, 0.5))
    assert relative_error(moved, truth) < 0.7 * relative_error(kept, truth)
    assert_close((moved - Y)[mask].square().mean().sqrt(), 0.5, 1e-3)


@pytest.mark.parametrize("smooth", [(), (0, 1)])
def test_noise_that_explains_all_the_data_leaves_nothing(smooth, device):
    result = ts.complete(*problems.problem("entries", device=device), smooth=smooth, noise=5)
    assert result.status == "optimal"
    assert result.iterations < 200
    assert result.objective < 1e-10


@pytest.mark.parametrize("share", [1, 0.8])
@pytest.mark.parametrize("kind", ["dct", "dft"])
def test_robust_pca_separates_planted_parts(kind, share, device):
    truth = problems.planted(30, 1, 3, kind, device=device)
    spikes = 10 * (reference.random(*truth.shape, device=device) > 1.9)
    mask = problems.random_mask("entries", truth.shape, share, device)
    result = ts.robust_pca(truth + spikes, mask, kind, tol=1e-6)
    assert relative_error(result.low_rank, truth) < 1e-4
    assert_close(result.sparse, spikes * mask, 1e-4)
    assert_close(mask * (result.low_rank + result.sparse), mask * (truth + spikes))


def test_the_default_weight_is_the_standard_one(device):
    Y = reference.random(6, 4, 3, device=device)
    for M, weight in [("dct", 6**-0.5), ("dft", 3 * (6 * 3) ** -0.5)]:  # Lu's, times n3
        given = ts.robust_pca(Y, M=M, weight=weight)
        assert_close(ts.robust_pca(Y, M=M).objective, given.objective, 1e-8)
    with pytest.raises(ValueError, match="weight must be finite and positive"):
        ts.robust_pca(Y, weight=0)


@pytest.mark.slow
def test_robust_pca_takes_people_out_of_the_escalator_video(data_folder):
    video = scipy.io.loadmat(data_folder / "escalator_data.mat")["X"].reshape(
        130, 160, 200, order="F"
    )
    frames = torch.tensor(video[10:74, 50:114] / 255)
    background, Y = frames.median(-1, keepdim=True).values, frames[..., :120:3]
    people = (Y - background).abs() > 0.3
    standard, halved = ts.robust_pca(Y), ts.robust_pca(Y, weight=0.5 / 8)
    assert standard.sparse[people].abs().mean() > 10 * standard.sparse[~people].abs().mean()
    # The standard weight leaves shadows of the people in the background, and half of it few.
    assert (halved.low_rank - background)[people].norm() < 0.3 * (Y - background)[people].norm()
