"""The fits of many models to one choice of hidden values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from torchstarm.kernels import threads
from torchstarm.recovery._imputation import candidates
from torchstarm.recovery._imputation.blend import blend
from torchstarm.recovery._imputation.models.roots import OnRoots, evenness, is_skewed
from torchstarm.recovery._imputation.models.shrinkage import Shrinkage
from torchstarm.recovery._imputation.request import Request
from torchstarm.recovery._imputation.task import Candidate, Fit, Stage, Task

# Models and their shares, largest first.
Blend: TypeAlias = list[tuple[Candidate, float]]

# A model within this factor of the least error is close. With more data, it may well win.
_CLOSE = 1.2
_MAIN, _WORTH_ITS_COST = 0.1, 0.99
# Between these sizes, each thread takes whole fits. Below, they would only contend for Python.
_FEWEST_FOR_THREADS, _MOST_FOR_ONE_THREAD = 2**14, 2**18


class Contest:
    def __init__(self, request: Request, hidden: Tensor) -> None:
        self.request, self.options = request, request.options
        self.task = Task.of(request.Y, request.observed, hidden)
        self.is_skewed = is_skewed(self.task)
        # A few large values would otherwise choose the blend, and by luck.
        self.emphasis = evenness(self.task) if self.is_skewed else 1.0
        self.fits: dict[Candidate, Fit] = {}
        self.errors: dict[Candidate, float] = {}

    def enter(self, models: Sequence[Candidate], share: float = 0) -> None:
        """Fit the models stage by stage, and advance the bar by `share`."""
        for stage in Stage:
            entrants = [model for model in models if model.stage == stage]
            new = [model for model in entrants if model not in self.fits]
            if new:
                start = self._start(stage)
                self._fit(new[:1], start)  # the likeliest sets the pace for the others
                self._fit(new[1:], start)
            self.request.advance(share * len(entrants) / max(len(models), 1))

    def enter_all(self, shape: torch.Size, share: float) -> None:
        """Every model that suits a tensor of `shape`, of which this one may be a part."""
        simple = candidates.interpolations(shape)
        self.enter(simple, 0.1 * share)
        errors = {model.axes: self.errors[model] for model in simple if model in self.errors}
        self.enter(candidates.everything(shape, errors), 0.7 * share)
        self._localise(shape)
        if self.is_skewed:
            for _ in range(2):  # roots may change who leads
                self.enter([OnRoots(m) for m in self.leaders() if not isinstance(m, OnRoots)])
        self.request.advance(0.2 * share)

    def best(self, before: int = len(Stage)) -> Blend:
        """The best blend, of all stages or of those `before` one."""
        return best_blend([model for model in self.fits if model.stage < before], [self])

    def leaders(self) -> list[Candidate]:
        """The main members of the best blend, and then the best of each other family if close.

        Interpolation, which they start from, is left out.
        """
        leaders = [model for model, weight in self.best() if weight >= _MAIN]
        scores = {model: float(self.penalties(model).norm()) for model in self.fits}
        for model in sorted(scores, key=scores.__getitem__):
            is_new = all(_family(model) != _family(leader) for leader in leaders)
            if is_new and scores[model] <= _CLOSE * min(scores.values()):
                leaders.append(model)
        return [model for model in leaders if model.stage > Stage.INTERPOLATING]

    def penalties(self, model: Candidate) -> Tensor:
        return self.task.misses(self.fits[model].X) * self.emphasis

    def estimate(self, members: Blend) -> Tensor:
        parts = [weight * self.fits[model].X for model, weight in members]
        return sum(parts[1:], parts[0])

    def misses(self, members: Blend) -> Tensor:
        """The size of the blend's error at each hidden place, and NaN elsewhere."""
        sizes = self.task.misses(self.estimate(members)).abs() / self.task.importance
        return self.task.placed(sizes, math.nan)

    def _localise(self, shape: torch.Size) -> None:
        """Of the best shrinkage and its local form, which costs more, only one stays."""
        shrinkages = [model for model in self.fits if isinstance(model, Shrinkage)]
        best = min(shrinkages, key=self.errors.__getitem__, default=None)
        if best is not None and (local := candidates.localised(best, shape)):
            self.enter([local])
            if local in self.fits:
                loser = best if self.errors[local] < _WORTH_ITS_COST * self.errors[best] else local
                del self.fits[loser], self.errors[loser]

    def _start(self, stage: Stage) -> Tensor:
        if stage == Stage.INTERPOLATING:
            return self.task.Y
        start, guess = self.estimate(self.best(before=stage)), self.request.guess
        if guess is None or stage == Stage.REFINING:
            return start
        # At a hidden place, a guess would give the answer away.
        return torch.where(self.request.observed, start, guess)

    def _fit(self, models: list[Candidate], start: Tensor) -> None:
        task = replace(self.task, rival=min(self.errors.values(), default=math.inf))

        def fitted(model: Candidate) -> Fit | None:
            is_too_late = self.fits and self.options.is_late()
            return None if is_too_late else model.fit(task, start, self.options)

        is_small = _FEWEST_FOR_THREADS <= start.numel() <= _MOST_FOR_ONE_THREAD
        fits = (
            threads.parallel_map(fitted, models, start.device) if is_small else map(fitted, models)
        )
        for model, fit in zip(models, fits, strict=True):
            if fit is not None and fit.X.isfinite().all():
                self.fits[model], self.errors[model] = fit, task.error(fit.X)


def best_blend(models: list[Candidate], contests: list[Contest]) -> Blend:
    models = [model for model in models if all(model in one.fits for one in contests)]
    splits = (torch.stack([one.penalties(model) for model in models]) for one in contests)
    weights = blend(*splits)
    return [(models[i], float(weights[i])) for i in (-weights).argsort() if weights[i] > 0]


def _family(model: Candidate) -> object:
    return (OnRoots, type(model.model)) if isinstance(model, OnRoots) else type(model)
