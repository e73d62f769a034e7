"""`impute` on the Hangzhou metro data, beside the best figures that xinychen/transdim prints."""

from collections.abc import Iterator

import numpy as np
import torch

import torchstarm as ts
from benchmarks.harness import data_path, print_table

_BLACKOUT = 6
# What is missing, its share, and the least MAPE and RMSE of any of their notebooks.
_PUBLISHED = (
    ("entries", 0.3, 18.63, 24.95),
    ("entries", 0.7, 20.14, 28.25),
    ("entries", 0.9, 22.95, 34.44),
    ("station-days", 0.3, 19.39, 47.38),
    ("station-days", 0.7, 22.64, 41.83),
    ("blackouts", 0.3, 21.37, 28.64),
)


def run(device: torch.device) -> None:
    header = ("Missing", "MAPE %", "Published", "RMSE", "Published")
    print_table("Hangzhou metro", header, _rows(device))


def _rows(device: torch.device) -> Iterator[tuple[str, ...]]:
    truth = ts.io.load(data_path("hangzhou_tensor.mat")).float().numpy().transpose(0, 2, 1)
    for kind, rate, mape, rmse in _PUBLISHED:
        kept = _kept(kind, rate, *truth.shape)
        X = ts.impute(torch.as_tensor(truth * kept, device=device), kept & (truth > 0)).X
        scored = ~kept & (truth > 0)
        misses = (X.cpu().numpy() - truth)[scored]
        ours = 100 * np.abs(misses / truth[scored]).mean(), np.sqrt(np.square(misses).mean())
        yield f"{rate:.0%} as {kind}", *(f"{x:.2f}" for x in (ours[0], mape, ours[1], rmse))


def _kept(kind: str, rate: float, stations: int, times: int, days: int) -> np.ndarray:
    """Their masks, which broadcast against station × time of day × day."""

    def drawn(*shape: int) -> np.ndarray:
        return np.round(np.random.RandomState(1000).rand(*shape) + 0.5 - rate) == 1

    if kind == "entries":
        return drawn(stations, times, days)
    if kind == "station-days":
        return drawn(stations, days)[:, None]
    return drawn(times * days // _BLACKOUT).repeat(_BLACKOUT).reshape(days, times).T[None]
