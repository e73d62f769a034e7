"""TCAM against mprod-package's."""

from functools import partial

import numpy as np
import torch
from mprod.dimensionality_reduction import TCAM as THEIR_TCAM

from benchmarks.harness import print_table, ratio, timed_in_turn
from torchstarm.estimators import TCAM

_SHAPES = (200, 2000, 20), (50, 500, 10), (2000, 100, 10)
_COMPONENTS, _ROUNDS = 5, 15


def run(device: torch.device) -> None:
    """Both run on the CPU, whatever the device."""
    print_table(
        f"TCAM: `fit_transform` with {_COMPONENTS} components, seconds",
        ["Subjects × features × times", "mprod-package", "torchstarm", "Speed-up", "Difference"],
        map(_row, _SHAPES),
    )


def _row(shape: tuple[int, int, int]) -> tuple[object, ...]:
    """Random walks in time. The difference is the largest of the scores, relative, up to signs."""
    X = np.random.default_rng(0).standard_normal(shape).cumsum(-1)
    works = [
        partial(kind(n_components=_COMPONENTS).fit_transform, X) for kind in (THEIR_TCAM, TCAM)
    ]
    expected, found = (abs(work()) for work in works)
    theirs, ours = timed_in_turn(works, None, _ROUNDS)
    difference = abs(found - expected).max() / expected.max()
    return " × ".join(map(str, shape)), theirs, ours, ratio(theirs, ours), f"{difference:.0e}"
