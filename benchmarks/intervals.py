"""The coverage and sharpness of `impute`'s intervals, on a crop of each data set."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import scipy.io
import torch
from torch import Tensor

import torchstarm as ts
from benchmarks.harness import data_path, escalator, print_table, timed

_MISSING, _LEVELS = 0.3, (0.5, 0.9)


def run(device: torch.device) -> None:
    print_table(
        "Intervals: 30% missing at random",
        ["Data", "Crop", "Inside the 50%", "Inside the 90%", "Score ÷ constant's", "Time ÷ fill's"],
        (_row(name, torch.as_tensor(truth).float().to(device)) for name, truth in _crops()),
    )


def _crops() -> Iterator[tuple[str, Tensor | np.ndarray]]:
    def load(name: str) -> Tensor:
        return ts.io.load(data_path(name)).float()

    def counts(name: str) -> Tensor:
        values = load(name)
        return values.masked_fill(values == 0, torch.nan)

    yield "Escalator", escalator()[50:78, 60:88, :16]
    yield "Hangzhou", counts("hangzhou_tensor.mat")[:16, :8]
    yield "Birmingham", counts("birmingham_tensor.mat")[:, :24]
    yield "Corn kernel", load("corn-kernel-hyperspectral.hdr")[..., 20::58]
    cube = scipy.io.loadmat(data_path("gatorsense_hsi_sub.mat"))["hsi_img_sub"]
    yield "GatorSense", cube[10:42, 20:52, ::6]
    yield "Calcium", load("calcium_imaging.tif")[..., :10]
    yield "Carphone", load("carphone_pristine.mp4")[50:78, 70:98, :16]
    yield "MRI", load("anatomical.nii")[..., 8:17]
    yield "Astronaut", load("astronaut.png")[80:144, 180:244]
    table = pd.read_csv(data_path("ETTh1.csv.gz"), index_col=0).to_numpy()
    yield "ETTh1", table[: 75 * 24].reshape(75, 24, 7).T.copy()


def _row(name: str, truth: Tensor) -> tuple[object, ...]:
    draws = torch.rand(truth.shape, generator=torch.Generator().manual_seed(0))
    lost = (draws < _MISSING).to(truth.device) & ~truth.isnan()
    filling = partial(ts.impute, truth.masked_fill(lost, torch.nan), progress=False)
    fill_seconds, result = timed(filling, truth.device)
    seconds, bounds = timed(lambda: [result.interval(level) for level in _LEVELS], truth.device)
    shares = [
        float(((low <= truth) & (truth <= high))[lost].float().mean()) for low, high in bounds
    ]

    level, (low, high) = _LEVELS[-1], bounds[-1]
    errors = (result.X - truth)[lost].abs()
    # The constant width is the best there is, since it is taken from the true errors.
    ours, constant = (
        float((half + (errors - half).clamp_min(0) / (1 - level)).mean())
        for half in ((high - low)[lost] / 2, errors.quantile(level))
    )
    return name, "×".join(map(str, truth.shape)), *shares, ours / constant, seconds / fill_seconds
