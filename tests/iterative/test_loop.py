"""`iterate` and what is built on it, with methods whose every step is known."""

import itertools
import threading
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import torch

from tests.reference import assert_close, random
from torchstarm._iterative import options as options_module
from torchstarm._iterative.balance import Balance
from torchstarm._iterative.douglas_rachford import DouglasRachford, Iterate
from torchstarm._iterative.items import PerItem, Ranks, norm
from torchstarm._iterative.loop import Method, Run, State, Verdict, in_shares, iterate
from torchstarm._iterative.options import Options
from torchstarm._iterative.status import OPTIMAL, STALLED, decode


class Values(PerItem):
    per_item = ("values",)

    def __init__(self, values):
        self.values = values


class Best(NamedTuple):
    x: torch.Tensor


class Point(State):
    per_item = ("best", "x", "goal")

    def __init__(self, best, goal):
        self.best, self.x, self.goal = best, best.x, goal


class Countdown(Method):
    """Counts x down to its goal. It gives up at `floor`, and logs what each step was allowed."""

    max_iter = 50

    def __init__(self, wait=1, stride=1, floor=-1, **attributes):
        vars(self).update(wait=wait, stride=stride, floor=floor, log=[], sizes=[], **attributes)

    def init(self, problem, run):
        return Point(run.best, problem.values)

    def step(self, state, allowed):
        self.log.append(allowed)
        state.taken = min(self.stride, allowed)
        state.x = state.x - state.taken
        return state

    def iterations_of_step(self, state):
        return state.taken

    def check(self, state, spent):
        state.best, solved = Best(state.x), state.x <= state.goal
        codes = torch.where(solved, OPTIMAL, STALLED)
        return Verdict(state.x - state.goal, codes, solved | (state.x <= self.floor), self.wait)

    def prepare(self, state):
        self.sizes.append(len(state.x))


def started(*distances):
    """Items that start at 100, each this far from its goal."""
    goals = 100 - torch.tensor(distances, dtype=torch.float64)
    return Values(goals), Run.starting_at(Best(torch.full_like(goals, 100)))


def outcome(run):
    assert torch.equal(run.best.x, 100.0 - run.iterations)
    return list(zip(decode(run.codes), run.iterations.tolist(), strict=True))


def test_each_item_retires_with_its_own_answer_and_count():
    method, errors = Countdown(), []
    run = iterate(method, *started(3, 1, 4, 3), Options(1), SimpleNamespace(report=errors.append))
    assert outcome(run) == [("optimal", count) for count in (3, 1, 4, 3)]
    assert method.sizes == [3, 3, 1]
    assert run.history().tolist() == [[1, 3], [2, 2], [3, 1], [4, 0]]
    assert errors == [3, 2, 1, 0]


def test_a_check_may_come_before_the_first_step():
    run = iterate(Countdown(first_check=0), *started(0, 2), Options(1))
    assert outcome(run) == [("optimal", 0), ("optimal", 2)]


def test_the_last_step_is_told_so_and_is_checked_out_of_turn():
    method = Countdown(wait=3)
    run = iterate(method, *started(2, 6, 7), Options(1, max_iter=6))
    assert outcome(run) == [("optimal", 4), ("optimal", 6), ("max_iter", 6)]
    assert method.log == [6, 5, 4, 3, 2, 1]
    assert run.history()[:, 0].tolist() == [1, 4, 6]


@pytest.mark.parametrize(
    ("max_iter", "limit", "count"), [(None, None, 50), (70, None, 70), (70, 9, 9), (9, 70, 9)]
)
def test_a_methods_own_limit_holds_only_if_no_other_is_given(max_iter, limit, count):
    run = iterate(Countdown(), *started(99), Options(1, max_iter), limit=limit)
    assert outcome(run) == [("max_iter", count)]


def test_a_step_may_count_as_many_iterations():
    method = Countdown(stride=10)
    assert outcome(iterate(method, *started(99), Options(1, 25))) == [("max_iter", 25)]
    assert method.log == [25, 15, 5]


def test_methods_take_turns_on_what_is_left_within_one_budget():
    (problem, run), options = started(2, 7, 30), Options(1, max_iter=12)
    iterate(Countdown(floor=97), problem, run, options)
    assert outcome(run) == [("optimal", 2), ("stalled", 3), ("stalled", 3)]
    iterate(Countdown(), problem, run, options, limit=2)
    assert outcome(run) == [("optimal", 2), ("max_iter", 5), ("max_iter", 5)]
    for _ in range(2):  # the second finds nothing to do
        iterate(Countdown(), problem, run, options)
        assert outcome(run) == [("optimal", 2), ("optimal", 7), ("max_iter", 12)]
    assert run.history().tolist() == [[count, 30 - count] for count in range(1, 13)]


@pytest.mark.parametrize(("can_stop", "log"), [(True, [50, 49]), (False, [50, 49, 1])])
def test_a_deadline_that_passes_in_a_step_ends_the_run_as_soon_as_it_can(
    can_stop, log, monkeypatch
):
    class Rough(Countdown):
        def check(self, state, spent):
            return super().check(state, spent)._replace(can_stop=can_stop or self.log[-1] == 1)

    method = Rough()
    monkeypatch.setattr(options_module, "time", SimpleNamespace(monotonic=lambda: len(method.log)))
    assert outcome(iterate(method, *started(99), Options(1, deadline=2))) == [
        ("max_iter", len(log))
    ]
    assert method.log == log


def test_a_rank_stops_when_another_is_late():
    class OtherIsLate(Ranks):
        count, calls = 2, itertools.count()

        def max(self, values):
            return values + (next(self.calls) >= 2)

    run = iterate(Countdown(wait=4, ranks=OtherIsLate()), *started(99), Options(1))
    assert outcome(run) == [("max_iter", 5)]


@pytest.mark.parametrize(
    ("entries", "largest", "shares"),
    [(100, 1e9, 1), (10**5, 1e9, 2), (10**5, 4e4, 4), (10**5, 1, 5)],
)
def test_shares_join_into_the_run_of_the_whole_batch(entries, largest, shares, two_threads):
    (problem, start), workers = started(3, 1, 4, 1, 5), []

    def solve(share):
        workers.append(threading.current_thread())
        return iterate(Countdown(), problem.select(share), start.select(share), Options(1))

    run = in_shares(solve, 5, entries, torch.device("cpu"), largest)
    assert outcome(run) == [("optimal", count) for count in (3, 1, 4, 1, 5)]
    assert run.history().tolist() == [[count, 5 - count] for count in range(1, 6)]
    assert len(workers) == shares
    assert (threading.current_thread() in workers) == (shares == 1)


class Lasso(DouglasRachford):
    """min ‖x‖₁ + ½‖x − a‖², which soft thresholding solves."""

    max_iter, relaxation = 200, 1.5

    class Start(Iterate):
        per_item = (*Iterate.per_item, "a")

    def __init__(self, memory):
        self.memory = memory

    def init(self, problem, run):
        a = problem.values
        state = self.Start(run.best, 0 * a, torch.full_like(a[:, 0], 1e3), Balance(1, 1.5, 3))
        state.a, state.memory = a, self.memory
        return state

    def prox(self, state):
        return state.Z.sign() * (state.Z.abs() - state.tau[:, None]).relu()

    def move(self, state):
        tau = state.tau[:, None]
        return (2 * state.S - state.Z + tau * state.a) / (1 + tau) - state.S

    def check(self, state, spent):
        state.best, error = Best(state.S), norm(state.move)
        return Verdict(error, torch.where(error < 1e-10, OPTIMAL, STALLED), error < 1e-10)


@pytest.mark.parametrize("memory", [0, 8])
def test_douglas_rachford_recovers_from_a_bad_step_size(memory, device):
    a = 2 * random(4, 12, device=device)
    run = iterate(Lasso(memory), Values(a), Run.starting_at(Best(0 * a)), Options(1))
    assert decode(run.codes) == ["optimal"] * 4
    assert_close(run.best.x, torch.nn.functional.softshrink(a, 1), 1e-8)


@pytest.mark.filterwarnings("error")
def test_only_an_option_that_was_given_is_reported_as_unused():
    options = Options.starting_now(1e-3, None, None, polish=True)
    options.warn_unused("kernel", "nothing is shrunk")
    with pytest.warns(UserWarning, match="polish=True has no effect: there is no Newton step"):
        options.warn_unused("polish", "there is no Newton step")
