"""What the reference back end makes of each way in which SCS can stop."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import scs
import torch

import torchstarm as ts
from tests.reference import assert_close, random

pytestmark = pytest.mark.filterwarnings("error:Solved/Inaccurate")  # diffcp's own warning


def sdp(data, **limits):
    trace = ts.eye(3, 3, "dct", dtype=data.dtype)[None]
    return ts.nn.SDP("dct", "cvxpylayers", **limits)(data, trace, [1.0])


def entries(data, **limits):
    return ts.nn.Completion("dct", "cvxpylayers", **limits)(data, random(3, 3, 3, seed=3) > -0.4)


def tubes(data, **limits):
    return ts.nn.Completion("dct", "cvxpylayers", **limits)(data, ~torch.eye(3, dtype=torch.bool))


@pytest.fixture(params=[sdp, entries, tubes])
def layer(request):
    return request.param


@pytest.fixture
def runs(monkeypatch):
    """Records SCS's settings. The first run ends with `runs.status`, if that is set."""

    class Runs(list):
        status = None

    def solve(data, cones, **settings):
        found = real_solve(data, cones, **settings)
        if recorded.status and not recorded:
            found["info"]["status"] = recorded.status
        recorded.append(settings)
        return found

    recorded, real_solve = Runs(), scs.solve
    monkeypatch.setattr(scs, "solve", solve)
    return recorded


@pytest.mark.parametrize("limits", [{"max_iter": 2}, {"max_iter": 9}, {"time_limit": 1e-9}])
def test_each_problem_runs_once_and_an_unfinished_one_warns(layer, limits, runs):
    data = random(2, 3, 3, 3).requires_grad_()
    with pytest.warns(ts.ConvergenceWarning, match="2 of 2 problems.*max_iter or time_limit") as w:
        X = layer(data, **limits)
    assert sum(note.category is ts.ConvergenceWarning for note in w) == 1
    assert len(runs) == (6 if layer is tubes else 2)
    assert torch.autograd.grad(X.square().sum(), data)[0].isfinite().all()


@pytest.mark.parametrize(
    ("status", "cause"),
    [
        ("infeasible (inaccurate - reached max_iters)", "max_iter"),
        ("unbounded (inaccurate - reached time_limit_secs)", "time_limit"),
        (" (inaccurate - reached max_iters)", "max_iter"),
        ("indeterminate", "stalled"),
        ("failure", "stalled"),
    ],
)
def test_a_guess_is_not_called_infeasible_and_spares_its_batch(layer, status, cause, runs):
    data = random(2, 3, 3, 3).requires_grad_()
    runs.status = status
    with pytest.warns(ts.ConvergenceWarning, match=cause) as caught:
        X = layer(data)
    (message,) = [str(note.message) for note in caught if note.category is ts.ConvergenceWarning]
    assert "1 of 2 problems" in message
    assert "infeasible" not in message
    assert len(runs) == (6 if layer is tubes else 2)
    assert_close(X[1], layer(data[1]))


def test_ctrl_c_inside_scs_stops_the_program(layer, runs):
    runs.status = "interrupted"
    with pytest.raises(KeyboardInterrupt):
        layer(random(2, 3, 3, 3))
    assert len(runs) == 1


def test_threads_leave_the_warning_filters_as_they_were():
    data = random(4, 2, 3, 3, 3)
    expected, filters = sdp(data), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert_close(torch.stack(list(pool.map(sdp, data))), expected)
    assert warnings.filters == filters


def test_an_empty_batch_has_an_empty_answer(layer):
    data = random(0, 3, 3, 3).requires_grad_()
    assert torch.autograd.grad(layer(data).sum(), data)[0].shape == data.shape
