"""Where the rows of a table go in the tensor."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.labels.series import hourly, readings, with_holes
from torchstarm._labels.labels import Request
from torchstarm._labels.tables import Table


def folded(frame, **request):
    return Table(frame, Request(may_share=True, **request))


def noise(index):
    return pd.DataFrame({"a": np.random.default_rng(0).normal(size=len(index))}, index=index)


def test_each_value_lies_at_its_hour_and_day_despite_ragged_ends_gaps_and_order():
    frame = hourly().sample(frac=0.8, random_state=0)
    table = folded(frame)
    assert table.axes == ("column", "time of day", "day")
    assert table.values.shape == (3, 24, 10)
    assert np.array_equal(table.values[:, frame.index.hour, frame.index.day - 1], frame.T)
    assert table.absent.sum() == 240 - len(frame)


@pytest.mark.parametrize(
    ("index", "shape"),
    [
        (pd.date_range("2024-01-01", periods=400, freq="15min"), (96, 5)),
        (pd.date_range("2024-01-01 00:30", periods=96, freq="h"), (24, 4)),
        (pd.date_range("2024-01-01", periods=96, freq="h").as_unit("s"), (24, 4)),
        (pd.date_range("1924-01-01", periods=96, freq="h").astype(str), (24, 4)),
        (pd.date_range("2024-01-01", periods=70, freq="D"), (7, 10)),
        (pd.date_range("2024-03-04", periods=70, freq="D", tz="Europe/Paris"), (7, 10)),
        (pd.Index(pd.date_range("2024-01-01", periods=70).date), (7, 10)),
        (pd.bdate_range("2024-01-01", periods=50), (5, 10)),
        (pd.date_range("2024-01-01 09:00", periods=280, freq="bh"), (8, 35)),
        (pd.date_range("2020-01-01", periods=48, freq="ME"), (12, 4)),
        (pd.period_range("2020-03", periods=48, freq="M"), (12, 5)),
        (pd.period_range("2020Q1", periods=20, freq="Q"), (4, 5)),
        (pd.timedelta_range(0, periods=96, freq="h"), (24, 4)),
        (pd.date_range("2024-01-01", periods=240, freq="min"), (60, 4)),
        (pd.date_range("2024-01-01", periods=30, freq="h"), (30,)),
        (pd.date_range("2000-01-01", periods=20, freq="YS"), (20,)),
        (pd.date_range("2024-01-01", periods=1), (1,)),
        (pd.Index([2001, 2002, 2004, 2005]), (5,)),
        (pd.Index(list("dcba")), (4,)),
    ],
)
def test_the_calendar_gives_the_period(index, shape):
    assert folded(noise(index)).values.shape == (1, *shape)


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(510), pd.date_range("2024", periods=510, freq="h")]
)
def test_a_period_that_no_calendar_has_is_found_in_the_values(index):
    wave = np.sin(2 * np.pi * np.arange(510) / 17)[:, None]
    assert folded(with_holes(0.2 * noise(index) + wave, 0.3)).values.shape == (1, 17, 30)


def test_noise_and_a_random_walk_have_no_period():
    frame = noise(pd.RangeIndex(500))
    assert folded(frame).values.shape == folded(frame.cumsum()).values.shape == (1, 500)


def test_a_logger_that_is_seconds_off_keeps_its_grid():
    exact = hourly()
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-40, 40, len(exact)), unit="s")
    np.testing.assert_array_equal(
        folded(exact.set_axis(exact.index + jitter)).values, folded(exact).values
    )


def test_irregular_times_are_taken_in_order():
    seconds = np.random.default_rng(0).choice(10**6, 100, replace=False)
    frame = noise(pd.to_datetime(seconds, unit="s"))
    assert np.array_equal(folded(frame).values[0], frame.sort_index()["a"])


def test_one_far_date_costs_no_huge_tensor():
    frame = hourly()
    stray = readings(pd.DatetimeIndex(["1970-01-01 05:00"]))
    table = folded(pd.concat([stray, frame]))
    assert table.values.shape == (3, 24, 11)
    assert table.values[0, 5, 0] == stray.iloc[0, 0]


@pytest.mark.parametrize("start", ["2024-03-26", "2024-10-22"])
@pytest.mark.parametrize("is_naive", [False, True])
def test_data_that_follows_the_wall_clock_is_folded_by_it(start, is_naive):
    frame = hourly(start, tz="Europe/Berlin")
    table = folded(frame.tz_localize(None) if is_naive else frame)
    evenings = frame["kelvin"][frame.index.hour == 13]
    assert np.array_equal(table.values[0, 13, : len(evenings)], evenings)


def test_data_that_follows_the_sun_is_folded_by_elapsed_time():
    frame = hourly("2024-10-22", tz="UTC")
    table = folded(frame.tz_convert("Europe/Berlin"))
    assert np.array_equal(table.values[0, 15], frame["kelvin"][frame.index.hour == 13])


@given(st.sets(st.integers(0, 3000), min_size=1, max_size=200), st.booleans(), st.booleans())
def test_unfolding_undoes_folding(steps, is_zoned, may_share):
    start = pd.Timestamp("2024-10-20", tz="Europe/London" if is_zoned else None)
    frame = noise(start + pd.to_timedelta(list(steps), unit="h"))
    table = Table(frame, Request(may_share=may_share))
    pd.testing.assert_frame_equal(table.unfold(table.values), frame, check_exact=True)
    if not may_share:
        pd.testing.assert_frame_equal(table.unfold(2 * table.values), 2 * frame, check_exact=True)


def long_table():
    levels = [["b", "a"], ["visit 10", "visit 2", "visit 1"], [0.5, 1.5]]
    index = pd.MultiIndex.from_product(levels, names=["subject", "visit", "dose"])
    return pd.DataFrame({"x": np.arange(12.0), "y": -np.arange(12.0)}, index=index)


def test_a_long_table_has_an_axis_for_each_level():
    table = folded(long_table().iloc[1:])
    expected = np.arange(12.0).reshape(2, 3, 2)[::-1, ::-1]
    expected[1, 2, 0] = np.nan
    assert table.axes == ("column", "subject", "visit", "dose")
    np.testing.assert_array_equal(table.values, [expected, -expected])
    assert folded(long_table()["x"], last=["subject"]).axes == ("visit", "dose", "subject")


def test_keys_among_the_columns_are_found_or_named():
    flat = long_table().reset_index()
    named = folded(flat, last=["subject", "visit", "dose"])
    np.testing.assert_array_equal(named.values, folded(long_table()).values)
    assert folded(flat[flat["dose"] == 0.5]).axes == ("column", "subject", "visit")

    wide = hourly()
    melted = wide.reset_index().melt("time")
    assert folded(melted).axes == ("variable", "time of day", "day")
    np.testing.assert_array_equal(folded(melted).values, folded(wide).values)
    np.testing.assert_array_equal(folded(wide.reset_index()).values, folded(wide).values)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (hourly().iloc[[0, 1, 2, 1]], "duplicate key.*time 2024-01-01 08:00"),
        (hourly().iloc[[0, 1, 2, 1]].reset_index(), "duplicate key.*time 2024-01-01 08:00"),
        (long_table().iloc[[0, 3, 3]], "duplicate key.*subject b, visit visit 2, dose 1.5"),
        (
            pd.DataFrame([(f"s{n // 6}", n % 6, 0.5) for n in (*range(30), 8)]),
            "duplicate key.*0 s1, 1 2",
        ),
        (hourly().set_axis(list("aba"), axis=1), "duplicate column.*'a'"),
        (noise(pd.DatetimeIndex(["2024", None], name="when")), "when is missing in row 2"),
        (hourly().iloc[:0], "empty"),
        (pd.DataFrame({"name": ["a", "b"]}), "no column of numbers"),
        (pd.DataFrame({"a": [1, np.inf]}), "'a' has inf in row 2"),
        (pd.DataFrame({"a": [np.nan, np.nan]}), "nothing is observed"),
    ],
)
def test_a_bad_table_is_refused_by_name(frame, message):
    with pytest.raises(ValueError, match=message):
        folded(frame)


def test_keys_whose_combinations_cannot_fit_are_refused():
    index = pd.MultiIndex.from_arrays([np.arange(20_000)] * 3, names=list("xyz"))
    with pytest.raises(ValueError, match=r"x \(20000\) × y.*memory limit"):
        folded(noise(index))
