import dataclasses
import math

import numpy as np
import pytest
import scipy.optimize
import torch

import torchstarm as ts
from experiments.baselines import interpolation
from torchstarm.recovery._imputation import search
from torchstarm.recovery._imputation.blend import blend
from torchstarm.recovery._imputation.contest import Contest
from torchstarm.recovery._imputation.holdout import hide
from torchstarm.recovery._imputation.models.harmonic import Harmonic
from torchstarm.recovery._imputation.models.windows import wiener

SCENE = ts.datasets.generated_scene(12, 10, 4)


def random_mask(shape, share):
    # Not the seed of the global generator, or the mask would depend on random data.
    return torch.rand(shape, generator=torch.Generator().manual_seed(1)) < share


SEEN = random_mask(SCENE.shape, 0.6)


def error(X, truth):
    return float((torch.as_tensor(X).cpu() - truth).norm() / truth.norm())


def best_baseline(truth, mask):
    baselines = interpolation.spatial, interpolation.along_tubes, lambda *a: ts.complete(*a).X
    return min(error(fill(truth, mask), truth) for fill in baselines)


@pytest.fixture(scope="module")
def result(device):
    return ts.impute(SCENE.float().to(device), SEEN.to(device))


def test_result_keeps_the_data_and_describes_itself(result, device):
    assert (result.X.dtype, result.X.device.type) == (torch.float32, device.type)
    assert torch.equal(result.X.cpu()[SEEN], SCENE.float()[SEEN])
    assert error(result.X, SCENE) < best_baseline(SCENE, SEEN)
    assert sum(result.settings.weights.values()) == pytest.approx(1)
    assert all(model in str(result.settings) for model in result.settings.weights)
    assert repr(result).startswith("ImputationResult(X=(12, 10, 4), validation_error=0.")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.X = None


def test_the_answer_depends_on_the_observed_values_alone(result, device):
    Y = torch.where(SEEN, SCENE.float(), math.nan).to(device).requires_grad_()
    state = torch.manual_seed(5).get_state()
    again = ts.impute(Y)
    assert torch.equal(again.X, result.X)
    assert torch.equal(torch.get_rng_state(), state)
    assert not again.X.requires_grad
    assert Y.isnan().sum() == (~SEEN).sum()


def test_items_of_a_batch_are_filled_alone_at_any_scale(result, device):
    scales = torch.tensor([2.0**-60, 2.0**60, 1], device=device).view(3, 1, 1, 1)
    masks = torch.stack([SEEN, SEEN, torch.zeros_like(SEEN)])
    with pytest.warns(UserWarning, match="nothing is observed in 1 batch items"):
        batch = ts.impute(SCENE.float().to(device) * scales, masks)
    torch.testing.assert_close(batch.X / scales, torch.stack([result.X, result.X, 0 * result.X]))
    assert batch.settings[:2] == [result.settings] * 2
    assert batch.validation_error.isnan().tolist() == [False, False, True]


def test_faint_variation_on_a_large_offset_survives(device):
    X = ts.impute(SCENE.to(device) + 1e8, SEEN).X - 1e8
    assert error(X, SCENE) < best_baseline(SCENE, SEEN)


def test_validation_error_predicts_the_error_in_the_holes(device):
    # Nothing predicts noise, so a lower figure would mean that the hidden values leaked.
    truth, mask = torch.randn(20, 20, 5), random_mask((20, 20, 5), 0.7)
    found = ts.impute(truth.to(device), mask)
    assert float(found.validation_error) == pytest.approx(1, abs=0.05)
    assert error(found.X.cpu()[~mask], truth[~mask]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_low_rank_data_is_recovered(dtype, device):
    truth = ts.product(
        torch.randn(18, 1, 3, dtype=dtype), torch.randn(1, 18, 3, dtype=dtype), "dct"
    )
    found = ts.impute(truth.to(device), random_mask(truth.shape, 0.7))
    assert found.X.dtype == dtype
    assert error(found.X, truth) < 2e-3


@pytest.mark.slow
def test_one_missing_frame_among_scattered_holes_is_filled(device):
    truth = torch.rand(10, 1, 1) * torch.rand(1, 10, 1) * torch.linspace(1, 3, 40)
    mask = random_mask(truth.shape, 0.4)
    mask[..., 30] = False
    assert error(ts.impute(truth.to(device), mask).X[..., 30], truth[..., 30]) < 0.05


def test_a_textured_matrix_beats_interpolation(device):
    y, x = torch.meshgrid(torch.arange(24.0), torch.arange(24.0), indexing="ij")
    truth, mask = (0.9 * x + 0.02 * y * x + 0.5 * y).sin()[..., None], random_mask((24, 24), 0.5)
    assert error(ts.impute(truth.to(device), mask).X, truth) < 0.5 * best_baseline(truth, mask)


def test_a_large_tensor_is_shortlisted_on_a_crop(monkeypatch, device):
    monkeypatch.setattr(search, "_CROP_ENTRIES", 1000)
    truth = ts.datasets.generated_scene(24, 24, 6).float()
    mask = random_mask(truth.shape, 0.5)
    mask[:12, :12] = True
    assert error(ts.impute(truth.to(device), mask).X, truth) < best_baseline(truth, mask)


@pytest.mark.parametrize("shape", [(1, 1, 3), (3, 1, 1), (2, 2, 1), (2, 2, 2), (1, 9, 2)])
def test_tiny_tensors_give_finite_values(shape, device):
    Y = torch.arange(math.prod(shape), dtype=torch.float16, device=device).view(shape)
    mask = Y != 1
    X = ts.impute(Y, mask).X
    assert X.dtype == Y.dtype
    assert X.isfinite().all()
    assert torch.equal(X[mask], Y[mask])


@pytest.mark.parametrize("value", [0, 7])
def test_constant_data_stays_constant(value):
    assert (value == ts.impute(np.full(SEEN.shape, value), SEEN).X).all()


def test_nothing_to_fill():
    found = ts.impute(SCENE)
    assert torch.equal(found.X, SCENE)
    assert found.X.data_ptr() != SCENE.data_ptr()
    assert found.validation_error.isnan()
    assert ts.impute(torch.zeros(0, 3, 3, 3)).settings == []


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"max_iter": 1}])
def test_stopping_short_warns_and_still_fills(limit):
    with pytest.warns(ts.ConvergenceWarning, match="Raise max_iter or time_limit"):
        found = ts.impute(SCENE, SEEN, **limit)
    assert error(found.X, SCENE) < error(torch.where(SEEN, SCENE, SCENE.mean()), SCENE)


def test_a_warm_start_skips_the_search(result, monkeypatch, device):
    monkeypatch.setattr(Contest, "enter_all", lambda *_: pytest.fail("searched again"))
    again = ts.impute(SCENE.float().to(device), SEEN, warm_start=result)
    assert error(again.X, SCENE) < 1.2 * error(result.X, SCENE)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mask": torch.zeros(12, 10)}, "nothing is observed"),
        ({"mask": torch.ones(5, 5)}, "mask has shape"),
        ({"warm_start": torch.ones(2, 2, 2)}, "warm_start has shape"),
        ({"tol": 0}, "tol must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ts.impute(SCENE, **arguments)


@pytest.mark.parametrize("span", [(), (0,), (1,), (2,), (0, 1), (0, 2), (1, 2)])
def test_hidden_values_span_the_axes_that_the_holes_span(span):
    mask = random_mask([1 if axis in span else 30 for axis in range(3)], 0.7).expand(30, 30, 30)
    hidden = hide(mask, ~mask, seed=0) > 0
    assert not (hidden & ~mask).any()
    assert hidden.sum() / mask.sum() == pytest.approx(0.1, abs=0.03)
    assert tuple(a for a in range(3) if torch.equal(hidden.any(a), hidden.all(a))) == span


@pytest.mark.parametrize("side", [6, 30])
def test_blocks_are_imitated_by_blocks(side):
    mask = torch.ones(40, 40, 40, dtype=torch.bool)
    mask[:side, :side, :side] = False
    hidden = hide(mask, ~mask, seed=0) > 0
    assert 0.08 < hidden.sum() / mask.sum() < 0.3
    assert (hidden[1:] & hidden[:-1]).sum() > 0.7 * hidden.sum()


def test_a_rare_kind_of_hole_weighs_its_share():
    mask = random_mask((20, 20, 50), 0.5)
    mask[..., 7] = False
    weights = hide(mask, ~mask, seed=0)
    whole = ((weights > 0) == mask).all((0, 1))
    assert float(weights[..., whole].sum()) == pytest.approx(400 / int((~mask).sum()), rel=1e-4)


def test_harmonic_interpolation_along_one_axis_is_linear(device):
    mask = SEEN | (torch.arange(4) == 1)
    X = Harmonic((2,)).fill((SCENE * mask).float().to(device), mask.to(device))
    np.testing.assert_allclose(X.cpu(), interpolation.along_tubes(SCENE, mask), atol=1e-3)


def test_spatial_baseline_reproduces_a_plane():
    plane = np.add.outer(np.arange(12.0), 2 * np.arange(10.0))[..., None] * np.arange(1, 5)
    mask = SEEN.numpy().copy()
    mask[::11, ::9] = True
    np.testing.assert_allclose(interpolation.spatial(plane * mask, mask), plane, atol=1e-9)


@pytest.mark.parametrize("axes", [(1,), (0, 2), (0, 1, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_windows_without_noise_change_nothing(axes, dtype, device):
    X = torch.randn(9, 21, 8, dtype=dtype, device=device)
    torch.testing.assert_close(wiener(X, axes, 8, noise=0, turn=1), X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_windows_in_their_own_directions_change_nothing_either(dtype, device):
    X = torch.randn(9, 5, 2, 21, dtype=dtype, device=device)
    torch.testing.assert_close(wiener(X, (0, 3), 8, noise=0, turn=1, local=1), X, atol=1e-4, rtol=0)


def test_blend_solves_the_least_squares_problem_on_the_simplex():
    misses = torch.randn(4, 200, dtype=torch.float64) * torch.tensor([[1], [1.5], [2], [0.1]])
    misses[3] += 2 * misses[0]
    expected = scipy.optimize.minimize(
        lambda w: np.mean((w @ misses.numpy()) ** 2),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    ).x
    np.testing.assert_allclose(blend(misses), expected, atol=1e-4)


def test_an_estimate_that_fails_in_one_split_stays_out_of_the_blend():
    steady, erratic = torch.randn(2, 2, 100)
    weights = blend(
        torch.stack([steady[0], 0.1 * erratic[0]]), torch.stack([steady[1], 100 * erratic[1]])
    )
    assert weights[0] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "crop", "mask_shape"),
    [
        ("astronaut.png", np.s_[80:176, 180:276], (96, 96)),
        ("anatomical.nii", np.s_[:], (33, 41, 25)),
        ("hangzhou_tensor.mat", np.s_[:30, :14], (30, 14, 108)),
    ],
)
def test_real_data_beats_every_baseline(data_folder, name, crop, mask_shape, device):
    truth, mask = ts.io.load(data_folder / name)[crop].float(), random_mask(mask_shape, 0.3)
    assert error(ts.impute(truth.to(device), mask).X, truth) < 0.95 * best_baseline(truth, mask)


@pytest.mark.slow
def test_a_blend_within_the_tolerance_does_not_warn_of_slower_models():
    random = np.random.default_rng(0)
    truth = np.einsum("ir,jr,kr->ijk", *(random.random((size, 2)) for size in (14, 12, 5)))
    result = ts.impute(truth, random.random(truth.shape) < 0.7)  # a warning would be an error
    assert np.linalg.norm(result.X.numpy() - truth) < 1e-3 * np.linalg.norm(truth)
