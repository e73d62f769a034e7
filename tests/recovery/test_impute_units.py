"""Features in different units are filled as well as in like units, and like units as before."""

import functools
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstarm as ts
from torchstarm.recovery._imputation.units import Units

SCALES, OFFSETS = np.array([8, 900, 0.05]), np.array([280, 1e5, 0.4])


def waves(features, seed=0, shape=(7, 24)):
    """Stations × times × features of about unit spread, and a mask."""
    random = np.random.default_rng(seed)
    phases = np.arange(shape[1])[:, None] / random.uniform(2, 4, features)
    truth = np.sin(phases + random.uniform(0, 6, (shape[0], 1, features)))
    return truth + 0.05 * random.normal(size=truth.shape), random.random(truth.shape) < 0.8


def errors(X, truth, seen):
    """The root mean square error in the holes of each feature."""
    return np.sqrt((abs(np.asarray(X) - truth) ** 2 * ~seen).sum((0, 1)) / (~seen).sum((0, 1)))


TRUTH, SEEN = waves(3)


@functools.cache
def weather():
    found = ts.impute(TRUTH * SCALES + OFFSETS, SEEN)
    return (found.X.numpy() - OFFSETS) / SCALES, float(found.validation_error)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_features_are_found_along_any_axis(axis, device):
    Y, seen = (np.moveaxis(part, 2, axis) for part in (TRUTH * SCALES + OFFSETS, SEEN))
    Y = torch.tensor(Y, dtype=torch.float32, device=device)
    found = ts.impute(Y, seen)
    assert found.settings.feature_axis == axis
    assert str(found.settings).startswith(f"features along axis {axis}: ")
    assert torch.equal(found.X.cpu()[seen], Y.cpu()[seen])
    X = (found.X.cpu().movedim(axis, 2).numpy() - OFFSETS) / SCALES
    assert errors(X, TRUTH, SEEN).max() < 0.15


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 2**16))
def test_other_units_give_the_same_answer(seed):
    random = np.random.default_rng(seed)
    scales = 10 ** (random.permutation(3) * random.uniform(1.2, 6) + random.uniform(-100, 100))
    offsets = scales * random.normal(size=3) * 10 ** random.uniform(0, 4)
    found = ts.impute(TRUTH * scales + offsets, SEEN)
    X, error = weather()
    np.testing.assert_allclose((found.X.numpy() - offsets) / scales, X, atol=0.01)
    assert float(found.validation_error) == pytest.approx(error, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scales",
    [[10, 1], [1, 1e-12], np.logspace(0, 2, 8), np.logspace(0, 6, 30)]
    + [np.where(np.arange(count) == 4, odd, 1) for count in (9, 30) for odd in (1e-6, 100)],
)
def test_each_feature_is_filled_as_well_as_in_like_units(scales):
    truth, seen = waves(len(scales), seed=1, shape=(12, 32))
    alike, found = ts.impute(truth, seen), ts.impute(truth * scales, seen)
    assert (alike.settings.feature_axis, found.settings.feature_axis) == (None, 2)
    ratios = errors(found.X.numpy() / scales, truth, seen) / errors(alike.X, truth, seen)
    assert ratios.max() < 1.3
    assert np.median(ratios) < 1.1


@pytest.mark.slow
def test_transformer_readings_in_other_units(data_folder):
    table = np.loadtxt(data_folder / "ETTh1.csv.gz", delimiter=",", skiprows=1, usecols=range(1, 8))
    truth = table[: 60 * 24].reshape(60, 24, 7)
    seen, scales = np.random.default_rng(0).random(truth.shape) < 0.7, np.logspace(-5, 7, 7)
    found = errors(ts.impute(truth * scales, seen).X.numpy() / scales, truth, seen)
    assert (found < 1.2 * errors(ts.impute(truth, seen).X, truth, seen)).all()


@pytest.mark.slow
def test_dim_and_bright_bands_are_not_features(data_folder):
    cube = ts.io.load(data_folder / "corn-kernel-hyperspectral.hdr")[::2, ::2, ::20].float()
    seen = np.random.default_rng(0).random(cube.shape) < 0.6
    assert ts.impute(cube, seen).settings.feature_axis is None


@pytest.mark.parametrize("scales", [[1e4, 1, 1e-2], [10, 10, 1]])
def test_validation_error_shows_a_small_feature_that_nothing_predicts(scales):
    truth = TRUTH.copy()
    truth[..., 2] = np.random.default_rng(1).normal(size=truth.shape[:2]) / 2
    assert 0.7 < float(ts.impute(truth * scales, SEEN).validation_error) < 1.5


def test_constant_rare_and_unseen_features_do_not_spoil_the_others():
    Y = np.dstack([TRUTH * SCALES + OFFSETS, np.ones((7, 24, 4)) * [0.1, 0, 3e7, 5]])
    seen = np.dstack([SEEN, SEEN[..., :2], np.zeros((7, 24, 2), bool)])
    seen[2, 3, 5] = True
    with pytest.warns(UserWarning, match="slices along axis 2 with no observed value"):
        found = ts.impute(Y, seen)
    np.testing.assert_allclose((found.X[..., :3].numpy() - OFFSETS) / SCALES, weather()[0])
    np.testing.assert_array_equal(found.X[..., 3:6], Y[..., 3:6])
    assert found.X.isfinite().all()
    assert found.validation_error >= 1


def test_a_station_without_its_largest_feature_is_not_a_feature():
    seen = SEEN.copy()
    seen[3, :, 1] = False
    assert ts.impute(TRUTH * [1, 1e6, 1e-3], seen).settings.feature_axis == 2


def test_each_item_of_a_batch_has_its_own_units():
    found = ts.impute(np.stack([TRUTH, TRUTH * [1e-3, 1e6, 1]]), SEEN)
    assert [one.feature_axis for one in found.settings] == [None, 2]
    np.testing.assert_allclose(found.X[1].numpy() / [1e-3, 1e6, 1], weather()[0], atol=0.01)


@pytest.mark.slow
def test_complex_features_and_a_warm_start():
    truth, scales = TRUTH + 1j * np.roll(TRUTH, 4, 1), np.array([1e5j, 1, 1e-4])
    first = ts.impute((truth + 30) * scales, SEEN)
    alike = errors(ts.impute(truth, SEEN).X, truth, SEEN)
    for found in (first, ts.impute((truth + 30) * scales, SEEN, warm_start=first)):
        assert (errors(found.X.numpy() / scales - 30, truth, SEEN) < 1.3 * alike).all()


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_levels_and_spreads_are_those_of_the_observed_values(axis):
    units = Units.along(axis, torch.tensor(TRUTH * SEEN * 1e200), torch.tensor(SEEN))
    slices = np.moveaxis(np.where(SEEN, TRUTH, np.nan), axis, 0)
    np.testing.assert_allclose(units.levels.flatten() / 1e200, np.nanmean(slices, (1, 2)))
    np.testing.assert_allclose(units.spreads.flatten() / 1e200, np.nanstd(slices, (1, 2)))


@pytest.mark.slow
def test_a_missing_slice_warns_only_if_nothing_predicts_it():
    truth, _ = waves(2, shape=(12, 24))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ts.impute(np.where(np.arange(24)[:, None] == 9, np.nan, truth))
    noise = np.random.default_rng(0).normal(size=(2, 6, 7, 5))
    noise[1, 4] = np.nan
    with pytest.warns(UserWarning, match=r"Y\[1\] has slices along axis 0 with no observed value"):
        ts.impute(noise)


def test_large_integers_are_kept_and_filled():
    counts = (2**30 + 400 * TRUTH).astype(np.int32)
    X = ts.impute(counts, SEEN).X
    assert X.dtype == torch.float64
    np.testing.assert_array_equal(X[SEEN], counts[SEEN])
    assert errors(X, counts, SEEN).max() < 60
