"""`impute` on a table of hourly readings, against linear interpolation."""

from functools import partial

import numpy as np
import pandas as pd
import torch

import torchstarm as ts
from benchmarks.harness import data_path, print_table, timed

_HIDDEN = 0.1


def run(device: torch.device) -> None:
    """A table is on the CPU, whatever the device."""
    truth = pd.read_csv(data_path("ETTh1.csv.gz"), index_col=0, parse_dates=True)
    print_table(
        "Tables: ETTh1, 17,420 hours × 7 readings, mean absolute error in standard deviations",
        ["10% hidden", "Linear interpolation", "`impute`", "Ratio", "Seconds"],
        (
            _row(truth, name, hours)
            for name, hours in (("at random", 1), ("in blocks of a day", 24))
        ),
    )


def _row(truth: pd.DataFrame, name: str, hours: int) -> tuple[object, ...]:
    draws = np.random.default_rng(0).random((-(-len(truth) // hours), truth.shape[1]))
    hidden = (draws < _HIDDEN).repeat(hours, axis=0)[: len(truth)]
    holed = truth.mask(hidden)
    seconds, result = timed(partial(ts.impute, holed, progress=False))
    linear, ours = (
        float(((filled - truth).abs() / truth.std()).to_numpy()[hidden].mean())
        for filled in (holed.interpolate(limit_direction="both"), result.to_pandas())
    )
    return name, linear, ours, ours / linear, seconds
