"""Between convergence checks, an iteration only queues work on the device."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.devices.calls import CALLS, Data, with_marks
from tests.devices.modes import Waits
from torchstarm._iterative import loop

ITERATED = [name for name in CALLS if name.startswith(("complete", "robust_pca"))]
ITERATED += [f"sdp.solve[{case}]" for case in ("admm", "polynomial", "interior_point", "sparse")]
QUICK = ("complete", "sdp.solve[admm]", "sdp.solve[interior_point]")


def watched(name, function):
    threads, data = torch.get_num_threads(), Data("cpu")
    torch.set_num_threads(1)  # worker threads would escape the mode
    try:
        with torch.no_grad(), Waits(function) as waits:
            CALLS[name].work(data)
    finally:
        torch.set_num_threads(threads)
    return waits


@pytest.mark.parametrize("name", with_marks(ITERATED, *QUICK))
def test_the_steps_between_checks_never_wait(name):
    waits = watched(name, loop._steps)
    assert waits.operators > 200
    assert not waits.places


@pytest.mark.parametrize(
    "work",
    [
        lambda A: float(A.sum()),
        lambda A: A[A > 0],
        lambda A: A.tolist(),
        lambda A: A.nonzero(),
        lambda A: torch.tensor([1.0, 2.0]),
        lambda A: torch.linalg.inv(A.tril()),
        lambda A: np.zeros(3),
        lambda A: scipy.linalg.norm([1.0]),
    ],
)
def test_the_mode_sees(work):
    A = torch.ones(2, 2)
    with Waits(work) as waits:
        work(A)
    assert waits.places
