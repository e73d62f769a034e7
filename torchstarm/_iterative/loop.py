"""The one loop of the iterative solvers, and the interface of the methods that it runs.

The split into `init`, `step` and `check` follows Rader, Lyons and Kidger, "Optimistix: modular
optimisation in JAX and Equinox" (2024).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchstarm._iterative.items import ALONE, PerItem, Ranks, take
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Approach
from torchstarm._iterative.status import MAX_ITER, STALLED
from torchstarm.kernels import threads

# Below this many entries a share is bound by the interpreter, which threads do not speed up.
_SMALLEST_SHARE = 2**13
# No limit on the iterations, as a count that can be added to another without overflow.
_ENDLESS = 2**61


class State(PerItem):
    """All that a method knows of the items that are running. `best` is theirs of `Run.best`."""

    per_item: ClassVar[tuple[str, ...]] = ("best",)
    best: Any


ProblemT = TypeVar("ProblemT", bound=PerItem)
StateT = TypeVar("StateT", bound=State)
BestT = TypeVar("BestT", bound=tuple[Tensor, ...])


@dataclass
class Run(Generic[BestT]):
    """The record of a batch, across all the methods that work on it.

    Attributes:
        best: a named tuple of tensors, with the best that is known of each item.
        codes: `STALLED` until an item is settled or out of budget.
        checks: the iteration and the worst error of each check, in any order.
    """

    best: BestT
    codes: Tensor
    iterations: Tensor
    checks: list[tuple[int, float]] = field(default_factory=list)

    @classmethod
    def starting_at(cls, best: BestT) -> Self:
        counts = torch.zeros(len(best[0]), dtype=torch.long, device=best[0].device)
        return cls(best, counts + STALLED, counts)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Run[BestT]":
        """The run with `function` applied to each of its tensors."""
        best = type(self.best)(*map(function, self.best))
        return Run(best, function(self.codes), function(self.iterations), [*self.checks])

    def select(self, index: Tensor | slice) -> "Run[BestT]":
        return self.map(lambda values: take(values, index))

    def put(self, index: Tensor | slice, part: "Run[BestT]") -> None:
        """Write back a selection that has been worked on."""
        for whole, values in zip(
            (*self.best, self.codes, self.iterations),
            (*part.best, part.codes, part.iterations),
            strict=True,
        ):
            whole[index] = values
        self.checks = list({*self.checks, *part.checks})

    def history(self) -> Tensor:
        """`(checks, 2)`: each iteration that was checked, and the worst error at that time."""
        worst = dict(sorted(self.checks))
        return torch.tensor(list(worst.items()), device=self.codes.device).reshape(-1, 2)


class Verdict(NamedTuple):
    """What a check found, for each item.

    Attributes:
        error: for the history and the progress bar.
        codes: the status if it stops now. `STALLED` turns `MAX_ITER` if only its budget stops it.
        done: whether the method has finished with it.
        wait: the number of steps until the next check.
        can_stop: false if this iterate is too rough to end on, so that a last step must follow.
    """

    error: Tensor
    codes: Tensor
    done: Tensor
    wait: int = 1
    can_stop: bool = True


class Method(ABC, Generic[ProblemT, StateT]):
    """An algorithm. All that changes is in its state, which it may update in place.

    Attributes:
        max_iter: its own limit, for when the options have none.
        first_check: the number of steps before the first check, which may be 0.
        ranks: the processes that share each problem, and so must stop together.
    """

    max_iter: int
    first_check: int = 1
    ranks: Ranks = ALONE

    @abstractmethod
    def init(self, problem: ProblemT, run: Run[Any]) -> StateT:
        """The first state, given what earlier methods made of these items."""

    @abstractmethod
    def step(self, state: StateT, allowed: int) -> StateT:
        """Move on, and never wait for the device. With 1 iteration `allowed`, it is the last."""

    @abstractmethod
    def check(self, state: StateT, spent: Tensor) -> Verdict:
        """Judge the items and update `state.best`. Those that are `spent` have no budget left."""

    def prepare(self, state: StateT) -> None:
        """Follows each check, once finished items have left. It too may wait for the device."""

    def iterations_of_step(self, state: StateT) -> int:
        """How many iterations the step that gave `state` counts as."""
        return 1


def iterate(
    method: Method[ProblemT, Any],
    problem: ProblemT,
    run: Run[BestT],
    options: Options,
    progress: Approach | None = None,
    limit: int | None = None,
) -> Run[BestT]:
    """Work on the unsettled items of `run` until each is done or spent. Updates and returns `run`.

    Args:
        limit: the most iterations for this turn. `options.max_iter` limits all turns together.
    """
    total, device = min(options.max_iter or _ENDLESS, _ENDLESS), run.codes.device

    def is_late() -> bool:
        if method.ranks.count == 1:
            return options.is_late()
        return bool(method.ranks.max(torch.tensor(int(options.is_late()), device=device)))

    late = is_late()
    has_budget = (run.iterations < total) & (not late)
    index = ((run.codes == STALLED) | ((run.codes == MAX_ITER) & has_budget)).nonzero()[:, 0]
    if not len(index):
        return run
    is_all = len(index) == len(run.codes)
    state = method.init(*((problem, run) if is_all else (problem.select(index), run.select(index))))
    starts, wait, taken = run.iterations[index], method.first_check, 0
    budgets = (total - starts).clamp_max(min(limit or options.max_iter or method.max_iter, total))
    # All items step together, so the host can count for them without asking the device.
    latest, least = torch.stack([starts.max(), budgets.min()]).tolist()

    while True:
        state, more = _steps(method, state, wait, 1 if late else least - taken, options)
        taken, late = taken + more, is_late()
        spent = budgets <= (_ENDLESS if late else taken)
        verdict = method.check(state, spent)
        wait, leaves, codes = verdict.wait, verdict.done, verdict.codes
        if verdict.can_stop and (late or taken >= least):
            codes = codes.masked_fill(~leaves & (codes == STALLED), MAX_ITER)
            leaves = leaves | spent
        errors, is_leaving = torch.stack([verdict.error, leaves]).tolist()
        worst = math.nan if any(map(math.isnan, errors)) else max(errors)
        run.checks.append((latest + taken, worst))
        if progress is not None:
            progress.report(worst)

        if any(is_leaving):
            staying, order = is_leaving.count(0), leaves.argsort(stable=True)
            running, gone = order[:staying], order[staying:] if staying else slice(None)
            wholes = (*run.best, run.codes, run.iterations)
            places = index[gone]
            for whole, part in zip(wholes, (*state.best, codes, starts + taken), strict=True):
                if part is not whole:
                    whole[places] = take(part, gone)
            if not staying:
                return run
            state = state.select(running)
            index, starts, budgets = index[running], starts[running], budgets[running]
            latest, least = torch.stack([starts.max(), budgets.min()]).tolist()
        method.prepare(state)


def _steps(
    method: Method[Any, StateT], state: StateT, count: int, allowed: int, options: Options
) -> tuple[StateT, int]:
    """Take `count` steps, or fewer if the budget ends, and count their iterations."""
    taken = 0
    for _ in range(count):
        # Ranks could agree on the time only by waiting for each other, which is left to checks.
        if method.ranks.count == 1 and options.is_late():
            allowed = taken + 1
        state = method.step(state, max(allowed - taken, 1))
        taken += method.iterations_of_step(state)
        if taken >= allowed:
            break
    return state, taken


def in_shares(
    solve: Callable[[slice], Run[BestT]],
    items: int,
    entries: int,
    device: torch.device,
    largest: float = math.inf,
) -> Run[BestT]:
    """Deal a batch out among the threads, which then meet only once, and join their runs.

    Args:
        entries: the size of the whole batch.
        largest: the most entries that a share should have.
    """
    count, workers = max(math.ceil(entries / largest), 1), threads.worker_count(device)
    if entries >= workers * _SMALLEST_SHARE:
        count = math.ceil(count / workers) * workers
    # With fewer problems than workers, it is their matrices that are best spread.
    if items < workers or min(count, items) == 1:
        return solve(slice(None))
    kinds, checks = [], []

    def tensors_of(share: slice) -> tuple[Tensor, ...]:
        run = solve(share)
        kinds.append(type(run.best))
        checks.extend(run.checks)
        return *run.best, run.codes, run.iterations

    shares = threads.split_evenly(items, min(count, items))
    *best, codes, iterations = threads.parallel_cat(tensors_of, shares, device)
    return Run(kinds[0](*best), codes, iterations, checks)
