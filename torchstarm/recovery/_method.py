"""The method for every model: Douglas–Rachford steps, until a duality gap is certified."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.anderson import MEMORY
from torchstarm._iterative.balance import Balance
from torchstarm._iterative.douglas_rachford import DouglasRachford, Iterate
from torchstarm._iterative.items import or_one, take
from torchstarm._iterative.loop import Run, Verdict
from torchstarm._iterative.options import Options
from torchstarm._iterative.patience import Patience
from torchstarm._iterative.status import OPTIMAL, STALLED
from torchstarm.kernels import jacobi, paths, precision
from torchstarm.kernels.compiled.library import Library
from torchstarm.recovery._finish import Finish
from torchstarm.recovery._freedom import Freedom
from torchstarm.recovery._layout import Batch
from torchstarm.recovery._splittings.isometric import Splitting

MAX_ITER_DEFAULT = 10_000

# Checks come this often. Once its ranks settle, a rough phase waits until its goal could be met if
# each step cut the gap to this share, but never longer than this.
_CHECK_EVERY, _SETTLED, _QUICKEST, _LONGEST_WAIT = 2, 7, 0.7, 5
# On a problem with this many entries a check costs so little that it may follow every step.
_CHEAP_CHECKS = 2**14
# These took the fewest iterations over images, video and planted tensors, 10% to 90% observed.
_BALANCE_BIAS, _BALANCE_SLACK, _BALANCE_EVERY = 1.2, 1.3, 3
# Up to this iteration, the degrees of freedom say more about τ than the balance does.
_LAST_ADVISED = 13
# Single precision hands over to double at this gap, which is not far above its rounding.
_ROUGH_GAP = 3e-5
# Before this iteration τ changes too often for extrapolation to learn anything.
_FIRST_ACCELERATED = 12
# A rough or compiled step is so cheap that only a short memory pays, and only later. A rough run
# must be this many times above its goal after this iteration, or still be going at twice that.
_SHORT_MEMORY, _SLOW_ERROR, _SLOW_AFTER = 4, 12, 16
_ACCELERATION_BYTES = 2**31
# A phase has stalled if its step did not get a tenth shorter in this many checks.
_ROUGH_PATIENCE, _EXACT_PATIENCE = 8, 500


class Best(NamedTuple):
    """Each problem's state to resume from, its last feasible X, and the bounds on its optimum.

    It is solved once upper − lower ≤ tol·upper + slack.
    """

    Z: Tensor
    tau: Tensor
    X: Tensor
    upper: Tensor
    lower: Tensor
    slack: Tensor


class _State(Iterate):
    """`exact` certifies, and takes the steps too unless there is a `rough` splitting.

    `ratio` is that of the last certified gap to its prediction.
    """

    per_item = (
        *Iterate.per_item,
        "exact",
        "rough",
        "shrink",
        "patience",
        "ratio",
        "freedom",
        "finish",
    )
    finish: Finish
    freedom: Freedom | None = None

    def __init__(
        self, best: Best, exact: Splitting, rough: Splitting | None, shrink: paths.Shrinker
    ) -> None:
        self.exact, self.rough, self.shrink, ranks = exact, rough, shrink, exact.ranks
        Z = best.Z.to(precision.fastest(best.Z.dtype, best.Z.device)) if rough else best.Z
        weights = ranks.gather((rough or exact).weights[None])
        self.dual_size = float(weights.norm() * min(Z.shape[-2:]) ** 0.5)
        balance = Balance(_BALANCE_BIAS, _BALANCE_SLACK, _BALANCE_EVERY, ranks, self.dual_size)
        super().__init__(best, Z, best.tau.to(weights.dtype), balance)
        self.patience, self.ratio = Patience(self.tau), torch.ones_like(self.tau)
        if exact.term.keeps_observed:  # with few holes, most of a step leaves the bounds alone
            self.ratio *= (1.5 * (1 - exact.term.observed_share())).clamp(0.04, 1).sqrt()


class Phase(DouglasRachford[Splitting, _State]):
    """The iteration on one kernel path. A rough one covers most of the way, and then stalls.

    Attributes:
        kernels: compiled ones, which then shrink in place of the path's own routine.
    """

    kernels: Library | None = None
    max_iter = MAX_ITER_DEFAULT
    # Towards 2 it helps on noisy data and starts to oscillate on exactly low rank.
    relaxation = 1.75

    def __init__(self, batch: Batch, path: str, tol: float) -> None:
        self.batch, self.path, self.is_rough, self.tol = batch, path, path != "exact", tol
        dtype = precision.fastest if self.is_rough else precision.widest
        self.basis = batch.basis(dtype(batch.Y.dtype, batch.Y.device))
        self.ranks = self.basis.ranks
        self.goal = max(tol, _ROUGH_GAP * self.is_rough)
        self.shortest_wait = 1 if batch.Y.shape[1:].numel() >= _CHEAP_CHECKS else _CHECK_EVERY

    def init(self, problem: Splitting, run: Run[Best]) -> _State:
        Z, rough, is_warm = run.best.Z, None, self.batch.W is not None
        if self.is_rough:
            term = problem.term.with_data(problem.term.Y.to(self.basis.domain.dtype))
            rough = self.batch.splitting(term, self.basis)
        done_before = int(run.iterations.max())
        shrink = paths.shrinker(self.path, self.tol, is_warm or done_before > 0, self.kernels)
        state, memory, first = _State(run.best, problem, rough, shrink), MEMORY, _FIRST_ACCELERATED
        if self.is_rough or self.kernels:
            memory, first = _SHORT_MEMORY, _SLOW_AFTER * (1 + self.is_rough)
        memory = min(memory, _ACCELERATION_BYTES // (2 * state.Z.nbytes + 1) - 1)
        state.memory = -int(self.ranks.max(torch.tensor(-memory, device=Z.device)))
        state.accelerated_from = 1 if is_warm else first - done_before
        is_fresh = not (is_warm or done_before)
        if is_fresh and problem.term.keeps_observed and not self.batch.model.smooth:
            state.freedom = Freedom((rough or problem).term, *Z.shape[-2:])
        state.finish = Finish(self.tol, self.batch.enough, run.iterations)
        return state

    def advice(self, state: _State) -> Tensor | None:
        if state.freedom is None or state.count > _LAST_ADVISED:
            return None
        ranks = state.shrink.effective_ranks()
        return None if ranks is None else state.freedom.advice(ranks)

    def prox(self, state: _State) -> Tensor:
        return (state.rough or state.exact).prox(state.Z, state.tau, state.shrink)

    def move(self, state: _State) -> Tensor:
        return (state.rough or state.exact).step(state.Z, state.S, state.tau)

    def check(self, state: _State, spent: Tensor) -> Verdict:
        """Certify the items that look finished, or that must stop."""
        predicted, objective = self._predict_gap(state)
        estimate, sound = state.ratio * predicted, predicted.isfinite()
        stuck = self._is_stuck(state, predicted, estimate)
        tol = state.finish.tolerance(state.count, estimate)
        ripe = estimate * objective <= tol * objective + state.best.slack
        # A rough phase that is stuck hands over, and needs no certificate of its own.
        wanted = (sound & (ripe | spent | (stuck & (not self.is_rough)))).nonzero()[:, 0]
        solved = torch.zeros_like(spent)
        if len(wanted):
            gap, solved[wanted] = self._certify(state, wanted, tol[wanted])
            state.ratio[wanted] = (gap / or_one(predicted[wanted])).to(predicted.dtype)

        # An item that has overflowed leaves as it came, for the exact phase to take up.
        if len(leaving := (sound & (solved | stuck | spent)).nonzero()[:, 0]):
            state.best.Z[leaving] = take(state.Z, leaving).to(state.best.Z.dtype)
            state.best.tau[leaving] = state.tau[leaving].to(state.best.tau.dtype)
        done, error = solved | (stuck & ~spent) | ~sound, estimate.nan_to_num(1).clamp_max(1)
        codes = torch.where(solved, OPTIMAL, STALLED)
        nearest = float(error.masked_fill(done, 1).min()) / self.goal
        if self.is_rough and state.count >= _SLOW_AFTER and nearest > _SLOW_ERROR:
            state.accelerated_from = 1
        is_unsettled = state.shrink.adapt() or state.count < _SETTLED
        # An exact phase keeps its beat, so that no item's answer depends on the rest of its batch.
        wait = _CHECK_EVERY if is_unsettled or not self.is_rough else self._wait(nearest)
        return Verdict(error, codes, done, wait)

    def _predict_gap(self, state: _State) -> tuple[Tensor, Tensor]:
        """Guess the relative gap and the objective, since a certificate costs several steps.

        The step bounds both the primal and the dual infeasibility. Spread evenly over the singular
        values, the first raises the objective and the second the dual norm, in proportion.
        """
        count = len(state.exact.weights)
        Z, S, length = state.Z[:, :count], state.S[:, :count], self.ranks.norm(state.move)
        objective = self.ranks.dot(Z - S, S).abs() / state.tau
        primal = (length * state.dual_size / objective).nan_to_num(0).clamp_max(1)
        return primal + length / (state.tau * state.dual_size), objective

    def _wait(self, error_over_goal: float) -> int:
        steps = math.log(1 / max(error_over_goal, 1), _QUICKEST)
        return min(max(math.ceil(steps), self.shortest_wait), _LONGEST_WAIT)

    def _is_stuck(self, state: _State, predicted: Tensor, estimate: Tensor) -> Tensor:
        idle = state.patience.idle_checks(predicted)
        if self.is_rough:
            return (idle > _ROUGH_PATIENCE) | (estimate < _ROUGH_GAP)
        at_rounding = predicted < 1000 * precision.epsilon(predicted.dtype)
        return idle > torch.where(at_rounding, _ROUGH_PATIENCE, _EXACT_PATIENCE)

    def _certify(self, state: _State, wanted: Tensor, tol: Tensor) -> tuple[Tensor, Tensor]:
        """Update the bounds of some items. Returns their new gaps, and which are solved."""
        best, exact, Z, S = state.best, state.exact, state.Z, state.S
        if len(wanted) < len(Z):
            exact, Z, S = exact.select(wanted), take(Z, wanted), take(S, wanted)
        X, upper, lower = exact.bounds(Z, S, state.tau[wanted].to(best.tau.dtype), self.tol)
        gap = (upper - lower).clamp_min(0) / or_one(upper)
        best.X[wanted], best.upper[wanted] = X, upper
        best.lower[wanted] = lower = torch.maximum(lower, best.lower[wanted]).minimum(upper)
        return gap, upper - lower <= tol * upper + best.slack[wanted]


def choose_phases(batch: Batch, options: Options) -> list[Phase]:
    """The exact phase, after a rough one where that can run and pays."""
    path = paths.choose(options.kernel, batch.Y.device, min(batch.Y.shape[1:3]))
    if path != "exact" and not batch.is_isometric:
        # Such an M is met through KᴴK, whose conditioning is too much for single precision.
        reason = "M is not row-orthogonal, or its rows are graded, so every step must be exact"
        options.warn_unused("kernel", reason)
        path = "exact"
    phases = [Phase(batch, each, options.tol) for each in dict.fromkeys([path, "exact"])]
    # Ranks could differ in whether their kernels are ready, and must take the same steps.
    if options.kernel == "auto" and phases[-1].ranks.count == 1:
        domain, Y = phases[-1].basis.domain, batch.Y
        like = Y.new_empty(0, dtype=domain.dtype if domain.has_real_matrix else torch.complex64)
        kernels = jacobi.library(like, len(Y) * domain.count, Y.shape[1:3])
        for phase in phases:
            phase.kernels = kernels
    return phases
