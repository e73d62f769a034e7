"""The fits of many models to one choice of hidden values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from torchstarm.recovery._imputation import candidates
from torchstarm.recovery._imputation.blend import blend
from torchstarm.recovery._imputation.models.roots import OnRoots, is_skewed
from torchstarm.recovery._imputation.request import Request
from torchstarm.recovery._imputation.task import Candidate, Fit, Stage, Task

# Models and their shares, largest first.
Blend: TypeAlias = list[tuple[Candidate, float]]

# A model within this factor of the least error is close. With more data, it may well win.
_CLOSE = 1.15


class Contest:
    def __init__(self, request: Request, hidden: Tensor) -> None:
        self.request, self.options = request, request.options
        self.task = Task.of(request.Y, request.observed, hidden)
        self.fits: dict[Candidate, Fit] = {}
        self.errors: dict[Candidate, float] = {}

    def enter(self, models: Sequence[Candidate], share: float = 0) -> None:
        """Fit the models stage by stage, and advance the bar by `share`."""
        for stage in Stage:
            entrants = [model for model in models if model.stage == stage]
            start = self._start(stage) if entrants else self.task.Y
            for model in entrants:
                if model not in self.fits and not (self.fits and self.options.is_late()):
                    self._fit(model, start)
                self.request.advance(share / len(models))

    def enter_all(self, shape: torch.Size, share: float) -> None:
        """Every model that suits a tensor of `shape`, of which this one may be a part."""
        simple = candidates.interpolations(shape)
        self.enter(simple, 0.1 * share)
        errors = {model.axes: self.errors[model] for model in simple if model in self.errors}
        self.enter(candidates.everything(shape, errors), 0.7 * share)
        if is_skewed(self.task):
            self.enter([OnRoots(model) for model in self.leaders()])
        self.request.advance(0.2 * share)

    def best(self, before: int = len(Stage)) -> Blend:
        """The best blend, of all stages or of those `before` one."""
        return best_blend([model for model in self.fits if model.stage < before], [self])

    def leaders(self) -> list[Candidate]:
        """The members of the best blend, and then the best of each other family that is close."""
        leaders, least = list(dict(self.best())), min(self.errors.values())
        for model in sorted(self.errors, key=self.errors.__getitem__):
            is_new = all(_family(model) is not _family(leader) for leader in leaders)
            if is_new and self.errors[model] <= _CLOSE * least:
                leaders.append(model)
        return leaders

    def estimate(self, members: Blend) -> Tensor:
        parts = [weight * self.fits[model].X for model, weight in members]
        return sum(parts[1:], parts[0])

    def misses(self, members: Blend) -> Tensor:
        """The size of the blend's error at each hidden place, and NaN elsewhere."""
        sizes = self.task.misses(self.estimate(members)).abs() / self.task.importance
        return self.task.placed(sizes, math.nan)

    def _start(self, stage: Stage) -> Tensor:
        if stage == Stage.INTERPOLATING:
            return self.task.Y
        start, guess = self.estimate(self.best(before=stage)), self.request.guess
        if guess is None or stage == Stage.REFINING:
            return start
        # At a hidden place, a guess would give the answer away.
        return torch.where(self.request.observed, start, guess)

    def _fit(self, model: Candidate, start: Tensor) -> None:
        rival = min(self.errors.values(), default=math.inf)
        fit = model.fit(replace(self.task, rival=rival), start, self.options)
        if fit.X.isfinite().all():
            self.fits[model], self.errors[model] = fit, self.task.error(fit.X)


def best_blend(models: list[Candidate], contests: list[Contest]) -> Blend:
    models = [model for model in models if all(model in one.fits for one in contests)]
    splits = (torch.stack([one.task.misses(one.fits[m].X) for m in models]) for one in contests)
    weights = blend(*splits)
    return [(models[i], float(weights[i])) for i in (-weights).argsort() if weights[i] > 0]


def _family(model: Candidate) -> type:
    return type(model.model if isinstance(model, OnRoots) else model)
