"""Any model, of the square roots of counts and intensities."""

from dataclasses import dataclass

from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm.recovery._imputation.models.harmonic import slice_levels
from torchstarm.recovery._imputation.task import Candidate, Fit, Stage, Task

# Counts and intensities with a longer tail than this tend to be noisier where they are large.
_SKEWED = 1.0


@dataclass(frozen=True)
class OnRoots:
    """A model of the square roots of the heights above the least value, which evens out noise."""

    model: Candidate

    def __str__(self) -> str:
        return f"{self.model} of square roots"

    @property
    def stage(self) -> Stage:
        return self.model.stage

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


def is_skewed(task: Task) -> bool:
    if task.Y.is_complex():
        return False
    values = task.Y[task.known]
    values = values - values.mean()
    return bool(values.pow(3).mean() > _SKEWED * values.square().mean() ** 1.5)


def evenness(task: Task) -> Tensor:
    """Factors that even out the noise in the errors at the hidden places of skewed data."""
    roots = (task.Y - task.Y[task.known].min()).clamp_min(0).sqrt()
    levels = slice_levels(roots * task.known, task.known).flatten()[task.hidden]
    return 1 / levels.clamp_min(roots[task.known].mean() / 2)
