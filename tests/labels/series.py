"""Tables with a known truth."""

import numpy as np
import pandas as pd


def readings(index, hours=None):
    """Three daily waves in very different units, whose size drifts from day to day."""
    hours = index.hour + index.minute / 60 if hours is None else hours
    phase = 2 * np.pi * np.asarray(hours) / 24
    size = 1 + 0.3 * np.sin(np.arange(len(index)) / 90)
    columns = {
        "kelvin": 280 + 5 * size * np.sin(phase),
        "pascals": 1e5 + 300 * size * np.cos(phase),
        "share": 1e-3 * size * (np.sin(phase) + np.cos(2 * phase)),
    }
    return pd.DataFrame(columns, index=index)


def hourly(start="2024-01-01 07:00", periods=230, **options):
    return readings(pd.date_range(start, periods=periods, freq="h", name="time", **options))


def with_holes(frame, share=0.1, seed=0):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)


def error(filled, truth, holed):
    """The mean absolute error in the holes, in standard deviations."""
    return np.nanmean(((filled - truth).abs() / truth.std()).where(holed.isna()).to_numpy())
