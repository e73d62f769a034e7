"""The method for every model: Douglas–Rachford steps, until a duality gap is certified."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.anderson import MEMORY
from torchstarm._iterative.balance import Balance
from torchstarm._iterative.douglas_rachford import DouglasRachford, Iterate
from torchstarm._iterative.items import PerItem, Ranks, or_one
from torchstarm._iterative.loop import Run, Verdict
from torchstarm._iterative.patience import Patience
from torchstarm._iterative.status import OPTIMAL, STALLED
from torchstarm.kernels import paths, precision
from torchstarm.recovery._splittings.isometric import Splitting

MAX_ITER_DEFAULT = 10_000

# A rough phase checks half as often from when the ranks settle until an item is this near its goal.
_CHECK_EVERY, _SETTLED, _NEAR = 2, 7, 4
# These took the fewest iterations over images, video and planted tensors, 10% to 90% observed.
_BALANCE_BIAS, _BALANCE_SLACK, _BALANCE_EVERY = 1.2, 1.3, 3
# Single precision hands over to double at this gap, where acceleration starts to pay as well.
_ROUGH_GAP = 1e-4
# Before this iteration τ changes too often for extrapolation to learn anything.
_FIRST_ACCELERATED = 12
_ACCELERATION_BYTES = 2**31
# A phase has stalled if its step did not get a tenth shorter in this many checks.
_ROUGH_PATIENCE, _EXACT_PATIENCE = 8, 500


class Best(NamedTuple):
    """Each problem's state to resume from, its last feasible X, and the bounds on its optimum."""

    Z: Tensor
    tau: Tensor
    X: Tensor
    upper: Tensor
    lower: Tensor


@dataclass
class Problems(PerItem):
    """The `exact` splitting certifies. It also takes the steps, unless there is a `rough` one."""

    per_item = ("exact", "slack", "rough")

    exact: Splitting
    slack: Tensor
    rough: Splitting | None = None

    @property
    def working(self) -> Splitting:
        return self.rough or self.exact


class _State(Iterate):
    """`ratio` is that of the last certified gap to its prediction."""

    per_item = (*Iterate.per_item, "problems", "shrink", "patience", "ratio")

    def __init__(self, problems: Problems, best: Best, shrink: paths.Shrinker) -> None:
        Z, weights, ranks = best.Z, problems.working.weights, problems.exact.ranks
        Z = Z.to(precision.fastest(Z.dtype, Z.device)) if problems.rough else Z
        self.dual_size = float(ranks.gather(weights[None]).norm() * min(Z.shape[-2:]) ** 0.5)
        balance = Balance(_BALANCE_BIAS, _BALANCE_SLACK, _BALANCE_EVERY, ranks, self.dual_size)
        super().__init__(best, Z, best.tau.to(weights.dtype), balance)
        self.problems, self.shrink = problems, shrink
        self.patience, self.ratio = Patience(self.tau), torch.ones_like(self.tau)


class Phase(DouglasRachford[Problems, _State]):
    """The iteration on one kernel path. A rough one covers most of the way, and then stalls."""

    max_iter = MAX_ITER_DEFAULT
    # Towards 2 it helps on noisy data and starts to oscillate on exactly low rank.
    relaxation = 1.75

    def __init__(self, path: str, tol: float, ranks: Ranks) -> None:
        self.path, self.is_rough, self.tol, self.ranks = path, path != "exact", tol, ranks

    def init(self, problem: Problems, run: Run[Best]) -> _State:
        state, Z = _State(problem, run.best, paths.shrinker(self.path, self.tol)), run.best.Z
        memory = 0 if self.is_rough else min(MEMORY, _ACCELERATION_BYTES // (2 * Z.nbytes + 1))
        state.memory = -int(self.ranks.max(torch.tensor(-memory, device=Z.device)))
        state.accelerated_from = _FIRST_ACCELERATED - int(run.iterations.max())
        return state

    def prox(self, state: _State) -> Tensor:
        return state.problems.working.prox(state.Z, state.tau, state.shrink)

    def move(self, state: _State) -> Tensor:
        return state.problems.working.step(state.Z, state.S, state.tau)

    def check(self, state: _State, spent: Tensor) -> Verdict:
        """Certify the items that look finished, or that must stop."""
        predicted, objective = self._predict_gap(state)
        estimate, sound = state.ratio * predicted, predicted.isfinite()
        stuck = self._is_stuck(state, predicted, estimate)
        ripe = estimate * objective <= self.tol * objective + state.problems.slack
        # A rough phase that is stuck hands over, and needs no certificate of its own.
        wanted = (sound & (ripe | spent | (stuck & (not self.is_rough)))).nonzero()[:, 0]
        solved = torch.zeros_like(spent)
        if len(wanted):
            gap, solved[wanted] = self._certify(state, wanted)
            state.ratio[wanted] = (gap / or_one(predicted[wanted])).to(predicted.dtype)

        # An item that has overflowed leaves as it came, for the exact phase to take up.
        if len(leaving := (sound & (solved | stuck | spent)).nonzero()[:, 0]):
            state.best.Z[leaving] = state.Z[leaving].to(state.best.Z.dtype)
            state.best.tau[leaving] = state.tau[leaving].to(state.best.tau.dtype)
        done, error = solved | (stuck & ~spent) | ~sound, estimate.nan_to_num(1).clamp_max(1)
        is_settled = self.is_rough and state.count >= _SETTLED
        is_far = is_settled and float(error.min()) > _NEAR * max(self.tol, _ROUGH_GAP)
        return Verdict(
            error, torch.where(solved, OPTIMAL, STALLED), done, _CHECK_EVERY * (1 + is_far)
        )

    def prepare(self, state: _State) -> None:
        state.shrink.adapt()

    def _predict_gap(self, state: _State) -> tuple[Tensor, Tensor]:
        """Guess the relative gap and the objective, since a certificate costs several steps.

        The step bounds both the primal and the dual infeasibility. Spread evenly over the singular
        values, the first raises the objective and the second the dual norm, in proportion.
        """
        count = len(state.problems.exact.weights)
        Z, S, length = state.Z[:, :count], state.S[:, :count], self.ranks.norm(state.move)
        objective = self.ranks.dot(Z - S, S).abs() / state.tau
        primal = (length * state.dual_size / objective).nan_to_num(0).clamp_max(1)
        return primal + length / (state.tau * state.dual_size), objective

    def _is_stuck(self, state: _State, predicted: Tensor, estimate: Tensor) -> Tensor:
        idle = state.patience.idle_checks(predicted)
        if self.is_rough:
            return (idle > _ROUGH_PATIENCE) | (estimate < _ROUGH_GAP)
        at_rounding = predicted < 1000 * precision.epsilon(predicted.dtype)
        return idle > torch.where(at_rounding, _ROUGH_PATIENCE, _EXACT_PATIENCE)

    def _certify(self, state: _State, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Update the bounds of some items. Returns their new gaps, and which are solved."""
        best, exact, Z, S = state.best, state.problems.exact, state.Z, state.S
        if len(wanted) < len(Z):
            exact, Z, S = exact.select(wanted), Z[wanted], S[wanted]
        tau = state.tau[wanted].to(best.tau.dtype)
        X, upper, lower = exact.bounds(Z.to(best.Z.dtype), S.to(best.Z.dtype), tau, self.tol)
        gap = (upper - lower).clamp_min(0) / or_one(upper)
        best.X[wanted], best.upper[wanted] = X, upper
        best.lower[wanted] = lower = torch.maximum(lower, best.lower[wanted]).minimum(upper)
        return gap, upper - lower <= self.tol * upper + state.problems.slack[wanted]
