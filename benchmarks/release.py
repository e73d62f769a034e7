"""This checkout beside the release, on the same data and at the same tolerance.

For each row, each version has a new process, and the two take turns. Times are the best of several,
with the compiled kernels warm unless TORCHSTARM_COMPILED=0. Operators and waits are counted in one
more solve, on one thread and on the torch path; not for `impute`, where that takes many minutes. An
outcome gives the statuses, the sum of the values, the worst gap and the most iterations. A layer's
gradient is compared with the same version's at a tolerance 100 times tighter.
"""

import io
import multiprocessing
import subprocess
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchstarm as ts
from benchmarks import release_side
from benchmarks.harness import MissingDataError, escalator, print_table, ratio
from benchmarks.release_side import Job, Side
from benchmarks.sdp import dense_problems

RELEASE = "03c6961"
_CHECKOUT = Path(__file__).resolve().parents[1]


class Row(NamedTuple):
    title: str
    job: Callable[[], Job]
    target: float
    rounds: int
    is_large: bool = False
    is_counted: bool = True


def _sdps(count: int) -> Job:
    return Job(release_side.sdp, [T.squeeze(0).numpy() for T in dense_problems(count, 8, 8, 20)])


def _sdp_layer() -> Job:
    C, A, b = _sdps(32).data
    return Job(release_side.sdp_layer, [C, A, b, np.random.default_rng(0).normal(size=C.shape)])


def _completion_layer() -> Job:
    cube = ts.datasets.indian_pines()[:64, :128, 20:180:10]
    patches = (cube / cube.max()).unfold(0, 16, 16).unfold(1, 16, 16).flatten(0, 1).movedim(1, -1)
    return Job(release_side.completion_layer, _masked(patches.numpy(), 0.3, axes=4))


def _pines() -> Job:
    return Job(release_side.completion, _masked(ts.datasets.indian_pines().numpy(), 0.25, axes=2))


def _pines_imputed() -> Job:
    return _pines()._replace(build=release_side.imputation)


def _escalator() -> Job:
    return Job(release_side.completion, _masked(escalator(), 0.25, axes=3))


def _tiled() -> Job:
    """Each of 12 slices is a mosaic of 16 bands. Copies of one band would have a low rank."""
    bands = ts.datasets.indian_pines().numpy()[..., :192].reshape(145, 145, 4, 4, 12)
    mosaic = bands.transpose(2, 0, 3, 1, 4).reshape(580, 580, 12)
    return Job(release_side.completion, _masked(mosaic, 0.25, axes=2))


def _masked(Y: np.ndarray, share: float, axes: int) -> list[np.ndarray]:
    return [np.ascontiguousarray(Y), np.random.default_rng(0).random(Y.shape[:axes]) < share]


ROWS = {
    "sdps": Row("64 M-SDPs, n = n3 = 8, 20 constraints", partial(_sdps, 64), 3, 12),
    "sdp": Row("One such M-SDP", partial(_sdps, 1), 3, 30),
    "sdp-layer": Row("`nn.SDP`, 32 of them, forward and backward", _sdp_layer, 3, 10),
    "completion-layer": Row(
        "`nn.Completion`, 32 of 16×16×16, 30% of entries, M learnable", _completion_layer, 3, 4
    ),
    "pines": Row("Indian Pines, 25% of tubes", _pines, 1.7, 2, True),
    "escalator": Row("Escalator 130×160×200, 25% of entries", _escalator, 2, 2, True),
    "tiled": Row("580×580×12 from Indian Pines, 25% of tubes", _tiled, 1.7, 2, True),
    "impute": Row("`impute` on Indian Pines, 25% of tubes", _pines_imputed, 5, 1, True, False),
}


def run(device: torch.device, rows: Sequence[str] = tuple(ROWS)) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _unpack_release(Path(folder))
        print_table(
            f"Release {RELEASE} → this checkout",
            [
                *("Work", "Seconds", "Speed-up", "Target", "Operators", "Views", "Waits"),
                *("Extra peak / tensor", "The release's outcome", "Ours"),
            ],
            (compare(ROWS[name], [Path(folder), _CHECKOUT], device) for name in rows),
        )


def compare(row: Row, folders: Sequence[Path], device: torch.device) -> list[object]:
    job, spawn = row.job(), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as old, ProcessPoolExecutor(1, spawn) as new:

        def in_turn(method: Callable[[Side], Any]) -> list[Any]:
            return [side.submit(release_side.ask, method).result() for side in (old, new)]

        def at_once(method: Callable[[Side], Any]) -> list[Any]:
            asked = [side.submit(release_side.ask, method) for side in (old, new)]
            return [answer.result() for answer in asked]

        for started in [
            side.submit(release_side.start, folder, job, device)
            for side, folder in zip((old, new), folders, strict=True)
        ]:
            started.result()
        first, peaks = zip(*in_turn(Side.seconds_and_peak), strict=True)
        seconds = np.min([first, *(in_turn(Side.seconds) for _ in range(row.rounds - 1))], 0)
        outcomes, counts = in_turn(Side.outcome), ["", "", ""]
        if row.is_counted:
            counts = [_change(pair, ",") for pair in zip(*at_once(Side.counts), strict=True)]
    return [
        *(row.title, _change(seconds, ".3g"), ratio(*seconds), f"{row.target:g}×"),
        *counts,
        _change(peaks, ".1f") if row.is_large else "",
        *outcomes,
    ]


def _change(pair: Sequence[float], style: str) -> str:
    return " → ".join(format(value, style) for value in pair)


def _unpack_release(folder: Path) -> None:
    command = ["git", "archive", "--format=zip", RELEASE, "torchstarm"]
    try:
        archive = subprocess.run(command, cwd=_CHECKOUT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise MissingDataError(f"it needs git, and a clone that has commit {RELEASE}") from error
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
