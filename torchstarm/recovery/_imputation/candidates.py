"""The models that `impute` tries."""

from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm.recovery._imputation.harmonic import Harmonic
from torchstarm.recovery._imputation.nuclear import Plain, Refitted
from torchstarm.recovery._imputation.shrinkage import Shrinkage
from torchstarm.recovery._imputation.task import Candidate, Fit, Task, across

# Windows need some length to see frequencies, and a refitted M or smoothness costs a dense matrix
# as large as its axis.
_SHORTEST_WINDOWED, _LONGEST_FITTED = 8, 1024
# Counts and intensities with a longer tail than this tend to be noisier where they are large.
_SKEWED = 1.0


@dataclass(frozen=True)
class OnRoots:
    """A model of the square roots of the heights above the least value, which evens out noise."""

    model: Candidate

    def __str__(self) -> str:
        return f"{self.model} of square roots"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        least = task.Y[task.known].min()

        def root(X: Tensor) -> Tensor:
            return (X - least).clamp_min(0).sqrt()

        def square(X: Tensor) -> Tensor:
            return X.clamp_min(0).square() + least

        fit = self.model.fit(task.mapped(root), root(start), options)
        return Fit(
            square(fit.X), lambda Y, known: square(fit.finish(root(Y), known)), fit.is_cut_short
        )


def interpolations(shape: torch.Size) -> list[Candidate]:
    axes = [axis for axis in range(3) if shape[axis] > 1]
    return [Harmonic(chosen) for count in (3, 2, 1, 0) for chosen in combinations(axes, count)]


def shrinkages(shape: torch.Size, is_volume: bool) -> list[Shrinkage]:
    """Each split of the axes between windows and refitted bases.

    Windows along all three cost the most by far, and pay only in a volume: data that is about
    equally smooth along each axis.
    """
    axes = [axis for axis in range(3) if shape[axis] >= _SHORTEST_WINDOWED]
    models = [
        Shrinkage(chosen, 8 if count == 3 else 16)
        for count in (2, 0, 1, 3)
        for chosen in combinations(axes, count)
    ]
    usable = [model for model in models if all(shape[a] <= _LONGEST_FITTED for a in model.fitted)]
    return [model for model in usable if model.fitted or is_volume or len(usable) == 1]


def completions(shape: torch.Size) -> list[Candidate]:
    """Each axis as the tube, with and without smoothness along the others."""
    models: list[Candidate] = []
    for tube in (2, 1, 0):
        others = across(tube)
        if shape[tube] <= _LONGEST_FITTED and min(shape[axis] for axis in others) > 1:
            models.append(Refitted(tube))
            if max(shape) <= _LONGEST_FITTED:
                models.append(Refitted(tube, others))
            if shape[tube] > 1:
                models.append(Refitted(tube, weighted=True))
    return models


def is_completion(model: Candidate) -> bool:
    return isinstance(model.model if isinstance(model, OnRoots) else model, Plain | Refitted)


def is_skewed(task: Task) -> bool:
    if task.Y.is_complex():
        return False
    values = task.Y[task.known]
    values = values - values.mean()
    return bool(values.pow(3).mean() > _SKEWED * values.square().mean() ** 1.5)
