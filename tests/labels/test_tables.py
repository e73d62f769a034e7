"""Tables go in, and come back as what they were."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal, assert_series_equal

import torchstarm as ts
from tests.labels.series import error, hourly, with_holes

TRUTH = hourly(periods=150)
HOLED = with_holes(TRUTH)


@pytest.fixture(scope="module")
def imputed():
    return ts.impute(HOLED)


def test_a_wide_table_comes_back_with_its_labels_and_observed_values(imputed):
    filled = imputed.to_pandas()
    assert_frame_equal(filled.where(HOLED.notna()), HOLED, check_exact=True)
    assert not filled.isna().any(axis=None)
    linear = HOLED.interpolate(limit_direction="both")
    assert error(filled, TRUTH, HOLED) < 0.5 * error(linear, TRUTH, HOLED)


def test_the_tensor_is_in_the_units_of_the_table(imputed):
    assert np.array_equal(imputed.X.mT.flatten(1)[:, 7:157].T, imputed.to_pandas())
    assert_frame_equal(imputed.to_pandas(imputed.X + 1), imputed.to_pandas() + 1)
    with pytest.raises(ValueError, match=r"X must have shape \(3, 24, 7\)"):
        imputed.to_pandas(imputed.X[0])


def test_a_result_keeps_its_labels_in_a_pickle(imputed):
    assert_frame_equal(pickle.loads(pickle.dumps(imputed)).to_pandas(), imputed.to_pandas())


@pytest.mark.slow
def test_a_result_warms_another_start(imputed):
    assert error(ts.impute(HOLED, warm_start=imputed).to_pandas(), TRUTH, HOLED) < 0.05
    cold = ts.complete(HOLED)
    assert ts.complete(HOLED, warm_start=cold).iterations < cold.iterations
    assert ts.complete(HOLED, warm_start=TRUTH).status == "optimal"


@pytest.mark.slow
def test_the_repeated_hour_keeps_what_was_observed_and_fills_what_was_not():
    truth = hourly("2024-10-24", 140, tz="Europe/Berlin").tz_localize(None)
    holed = truth.copy()
    holed.iloc[75, 0] = np.nan
    assert holed.index[74] == holed.index[75]
    filled = ts.impute(holed).to_pandas()
    assert filled.iloc[75, 0] == pytest.approx(truth.iloc[75, 0], abs=0.3)
    filled.iloc[75, 0] = np.nan
    assert_frame_equal(filled, holed, check_exact=True)


def test_every_dtype_comes_back_and_the_input_is_untouched():
    wave = HOLED["kelvin"]
    frame = HOLED.assign(
        single=wave.astype("float32"),
        nullable=wave.astype("Float64"),
        arrow=wave.astype("double[pyarrow]"),
        count=(10 * wave).round().astype("Int16"),
        clipped=(60 * (wave - 280)).clip(0, 255).round().astype("UInt8"),
        huge=pd.array([None, *(2**62 + 4096 * n + 1 for n in range(149))], dtype="Int64"),
        whole=np.arange(150),
        boxed=wave.astype(object).where(wave.notna(), None),
        money=[None if np.isnan(x) else Decimal(f"{x:.2f}") for x in wave],
        constant=wave * 0 + 0.1,
        note=["=1+1", None, "dry"] * 50,
        kind=pd.Categorical(["a", "b"] * 75),
        flag=[True, False] * 75,
    ).sample(frac=1, random_state=0)
    frame.attrs["site"] = "roof"
    before = frame.copy()
    filled = ts.complete(frame).to_pandas()
    assert_frame_equal(frame, before, check_exact=True)
    assert_series_equal(filled.dtypes, frame.dtypes)
    assert filled.attrs == frame.attrs
    for name, column in frame.items():
        assert filled[name][column.notna()].tolist() == column.dropna().tolist()
    assert list(filled.columns[filled.isna().any()]) == ["note"]
    assert (filled["constant"] == 0.1).all()
    assert (filled["count"] / 10 - TRUTH["kelvin"]).abs().max() < 2.5


def test_other_units_give_the_same_fill():
    scale, shift = np.array([1e-9, 1, 1e12]), np.array([0, -1e5, 7])
    other = (ts.complete(HOLED * scale + shift).to_pandas() - shift) / scale
    assert error(other, ts.complete(HOLED).to_pandas(), HOLED) < 1e-3


def test_a_series_comes_back_as_a_series():
    filled = ts.complete(HOLED["share"]).to_pandas()
    assert_series_equal(filled.where(HOLED["share"].notna()), HOLED["share"], check_exact=True)


@pytest.mark.parametrize("mask", [HOLED.notna().iloc[::-1, ::-1], HOLED.notna().to_numpy()])
def test_a_mask_is_a_table_or_an_array(mask):
    filled = ts.complete(HOLED.fillna(-999), mask).to_pandas()
    assert_frame_equal(filled, ts.complete(HOLED).to_pandas())


def test_a_column_with_no_value_is_not_invented():
    with pytest.warns(UserWarning, match=r"nothing is observed in the columns \['dead'\]"):
        assert ts.complete(HOLED.assign(dead=np.nan)).to_pandas()["dead"].isna().all()


@pytest.mark.filterwarnings("error")
def test_absent_days_draw_no_warning():
    frame = HOLED[HOLED.index.day != 3]
    assert ts.complete(frame, dims="time").to_pandas().index.equals(frame.index)


def test_a_long_table_of_low_rank_is_recovered():
    random = np.random.default_rng(0)
    cube = np.einsum("i,j,k->ijk", *(1 + random.random(n) for n in (10, 9, 4)))
    index = pd.MultiIndex.from_product(map(range, cube.shape), names=["site", "gene", "visit"])
    truth = pd.DataFrame({"level": cube.ravel()}, index).sample(frac=0.95, random_state=0)
    filled = ts.complete(with_holes(truth), tol=1e-5).to_pandas()
    assert_frame_equal(filled, truth, rtol=1e-2)


def test_robust_pca_finds_a_spike_and_its_parts_add_up():
    spiked = TRUTH.copy()
    spiked.iloc[60, 1] += 2000
    result = ts.robust_pca(spiked)
    sparse = result.to_pandas(result.sparse)
    assert sparse["pascals"].abs().argmax() == 60
    assert_frame_equal(result.to_pandas() + sparse, spiked, rtol=1e-9)


def test_plain_arrays_have_no_labels():
    Y = torch.ones(2, 2, 2)
    with pytest.raises(TypeError, match="to_pandas needs labels"):
        ts.complete(Y).to_pandas()
    with pytest.raises(TypeError, match="dims names dimensions"):
        ts.complete(Y, dims="time")
