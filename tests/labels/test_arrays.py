"""Labelled arrays keep their dimensions, coordinates and attributes."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchstarm as ts
from tests.labels.series import error, hourly, with_holes

LAND = np.zeros((8, 9), dtype=bool)
LAND[0], LAND[:, -1], LAND[3:5, 2:4] = True, True, True


def sea(times=None):
    t, y, x = np.ogrid[:6, :8, :9]
    coordinates = {
        "time": pd.date_range("2024-01-01", periods=6) if times is None else times,
        "lat": ("lat", np.linspace(60, 53, 8), {"units": "degrees_north"}),
        "lon": np.arange(9.0),
        "area": (("lat", "lon"), np.ones((8, 9))),
    }
    values = ((2 + np.sin(t / 2)) * (3 + y / 4) * (1 + x / 9)).astype("float32")
    return xr.DataArray(values, coordinates, ("time", "lat", "lon"), "sst", {"units": "degC"})


def clouded(array):
    return array.where(np.random.default_rng(0).random(array.shape) > 0.15)


@pytest.mark.parametrize(
    "solve", [pytest.param(ts.impute, marks=pytest.mark.slow), ts.complete, ts.robust_pca]
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_sea_is_filled_and_the_land_left_alone(solve):
    truth = sea().where(~LAND[None])
    filled = solve(clouded(truth), dims=("lat", "lon", "time"), leave_unobserved=True).to_xarray()
    assert filled.dtype == "float32"
    xr.testing.assert_identical(filled.copy(data=truth.values), truth)
    assert np.array_equal(filled.isnull(), truth.isnull())
    assert abs(filled - truth).mean() < 0.05 * truth.std()


def test_an_array_is_solved_as_its_values_are():
    Y = clouded(sea())
    assert np.array_equal(ts.complete(Y).to_xarray(), ts.complete(Y.values).X)


def test_axes_are_given_by_name():
    Y = clouded(sea())
    named = ts.complete(Y, dims="time", smooth=("lat", "lon")).to_xarray()
    by_hand = ts.complete(Y.values.transpose(1, 2, 0), smooth=(0, 1)).X.permute(2, 0, 1)
    np.testing.assert_allclose(named, by_hand, rtol=1e-5)
    for option in ("dims", "smooth", "leave_unobserved"):
        with pytest.raises(ValueError, match=f"{option} names 'depth'.*'lat'"):
            ts.complete(Y, **{option: "depth"})


def test_a_mask_is_matched_by_name_and_coordinate():
    seen = clouded(sea()).notnull().isel(time=0, drop=True)
    filled = ts.complete(sea(), seen.T.sortby("lat"), dims="time").to_xarray()
    xr.testing.assert_equal(filled, ts.complete(sea().where(seen), dims="time").to_xarray())
    with pytest.raises(ValueError, match="mask must have the coordinates of Y"):
        ts.complete(sea(), seen.assign_coords(lon=seen.lon + 0.5))


def test_time_is_found_in_any_calendar():
    times = xr.date_range("2024-02-27", periods=6, calendar="360_day", use_cftime=True)
    Y = clouded(sea(times).where(~LAND[None])).rename(time="day")
    filled = ts.complete(Y, leave_unobserved=True).to_xarray()
    assert (filled.isnull().values == LAND).all()
    assert filled.indexes["day"].equals(times)


@pytest.mark.parametrize("turned", [False, True])
def test_series_side_by_side_are_folded_as_a_table_is(turned):
    truth = hourly()
    holed = with_holes(truth)
    Y = xr.DataArray(holed, dims=("time", "sensor"))
    result = ts.complete(Y.T if turned else Y)
    assert result.X.shape == (3, 24, 10)
    filled = result.to_xarray().transpose("time", "sensor").to_pandas()
    assert error(filled, ts.complete(holed).to_pandas(), holed) == 0


@pytest.mark.parametrize("shape", [(9,), (9, 8), (2, 5, 4, 3)])
@pytest.mark.filterwarnings("ignore:row . has no observed value")
def test_any_number_of_dimensions_comes_back(shape):
    Y = clouded(xr.DataArray(np.ones(shape)))
    filled = ts.complete(Y).to_xarray()
    assert filled.notnull().all()
    xr.testing.assert_identical(filled.where(Y.notnull()), Y)


def test_the_variables_of_a_dataset_are_filled_together():
    truth = xr.Dataset({"sst": sea(), "pressure": 1e5 + 50 * sea().T.astype(float)})
    truth = truth.assign(depth=sea().isel(time=0, drop=True)).assign_attrs(title="survey")
    Y = truth.assign(sst=clouded(truth["sst"]), pressure=clouded(truth["pressure"]))
    filled = ts.complete(Y).to_xarray()
    xr.testing.assert_allclose(filled, truth, rtol=0.1)
    assert filled.attrs == truth.attrs
    assert filled["pressure"].dims == truth["pressure"].dims


def test_integers_with_a_fill_value_stay_integers():
    truth = (100 * sea()).round().astype("int16")
    Y = clouded(truth).fillna(-999).astype("int16").assign_attrs(_FillValue=-999)
    filled = ts.complete(Y).to_xarray()
    assert filled.dtype == "int16"
    assert abs(filled - truth).max() < 20


def test_a_packing_that_the_answer_overflows_is_dropped():
    Y = clouded(sea())
    Y.encoding = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768, "zlib": True}
    result = ts.complete(Y)
    assert result.to_xarray().encoding == Y.encoding
    assert result.to_xarray(2 * result.X).encoding == {"zlib": True}


@pytest.mark.filterwarnings("error::UserWarning")
def test_plain_tensors_leave_cells_alone_at_the_same_optimum():
    Y = torch.tensor(clouded(sea().where(~LAND[None])).values).permute(1, 2, 0).requires_grad_()
    result = ts.complete(Y, leave_unobserved=True, tol=1e-5)
    assert (result.X.isnan() == torch.tensor(LAND)[..., None]).all()
    cropped = ts.complete(Y[1:, :-1].detach(), tol=1e-5)
    assert result.objective.item() == pytest.approx(cropped.objective.item(), rel=1e-4)
    assert torch.autograd.grad(result.objective, Y)[0].isfinite().all()
    along_first = ts.complete(Y.detach().permute(2, 0, 1), leave_unobserved=0).X
    assert (along_first.isnan() == torch.tensor(LAND)).all()


@pytest.mark.slow
def test_impute_takes_all_dimensions_together_unless_a_batch_is_named():
    Y = clouded(xr.concat([sea()[:3, :4, :4], 2 * sea()[:3, :4, :4]], "member")).transpose(
        "time", ...
    )
    together, apart = ts.impute(Y), ts.impute(Y, batch_dims="member")
    assert (together.validation_error.shape, apart.validation_error.shape) == ((), (2,))
    assert np.array_equal(apart.to_xarray()[:, 1], ts.impute(Y[:, 1]).to_xarray())
    xr.testing.assert_identical(together.to_xarray().where(Y.notnull()), Y)
    with pytest.raises(ValueError, match="batch_dims names"):
        ts.impute(hourly(), batch_dims="time")


def test_a_plain_matrix_leaves_its_empty_rows_alone():
    mask = np.ones((4, 6), dtype=bool)
    mask[1], mask[2, 3] = False, False
    X = ts.impute(np.ones((4, 6)), mask, batch_dims=0, leave_unobserved=True).X
    assert X.isnan().sum(1).tolist() == [0, 6, 0, 0]
