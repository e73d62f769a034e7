"""Between convergence checks, an iteration only queues work on the device."""

import ast
import functools
import inspect
import textwrap

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.devices.calls import CALLS, Data, with_marks
from tests.devices.modes import Waits
from torchstarm._iterative import loop
from torchstarm.sdp import _admm, _interior_point

ITERATED = [name for name in CALLS if name.startswith(("complete", "robust_pca"))]
LOOPS = {
    "sdp.solve[admm]": _admm.run,
    "sdp.solve[polynomial]": _admm.run,
    "sdp.solve[interior_point]": _interior_point.run,
    "sdp.solve[sparse]": _interior_point.run,
}


@functools.cache
def lines_of(function, kind, marker=""):
    """The lines in the bodies of the statements of a kind whose condition mentions `marker`."""
    lines, first = inspect.getsourcelines(function)
    found = set()
    for node in ast.walk(ast.parse(textwrap.dedent("".join(lines)))):
        if isinstance(node, kind) and (not marker or marker in ast.unparse(node.test)):
            found.update(range(first - 1 + node.body[0].lineno, first + node.end_lineno))
    return found


def watched(name, function):
    threads, data = torch.get_num_threads(), Data("cpu")
    torch.set_num_threads(1)  # worker threads would escape the mode
    try:
        with torch.no_grad(), Waits(function) as waits:
            CALLS[name].work(data)
    finally:
        torch.set_num_threads(threads)
    return waits


def is_a_check(loop, functions, line):
    if loop is _interior_point.run:
        # It checks at every iteration, also that its factorisation went through. The step does not.
        return not functions or functions[0].startswith(("Monitor.", "Factor.", "offer"))
    inside = lines_of(loop, (ast.For, ast.While))
    return line not in inside or line in lines_of(loop, ast.If, "_CHECK_EVERY")


@pytest.mark.parametrize("name", with_marks(ITERATED, "complete"))
def test_the_steps_between_checks_never_wait(name):
    waits = watched(name, loop._steps)
    assert waits.operators > 200
    assert not waits.places


@pytest.mark.parametrize("name", with_marks(LOOPS, "sdp.solve[admm]", "sdp.solve[interior_point]"))
def test_a_loop_waits_only_at_its_checks(name):
    waits = watched(name, LOOPS[name])
    assert waits.operators > 500
    assert waits.places
    for what, functions, line in waits.places:
        assert what != "numpy", functions
        assert is_a_check(LOOPS[name], functions, line), (what, functions, line)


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
