"""`complete` as a candidate: as it is, and with M refitted to the estimate."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Progress
from torchstarm._iterative.status import MAX_ITER
from torchstarm._masks import as_observed
from torchstarm.recovery._imputation.iteration import Iteration
from torchstarm.recovery._imputation.task import Fit, Task, across, named, principal_axes
from torchstarm.recovery._layout import choose_layout
from torchstarm.recovery._models import Model
from torchstarm.recovery._pipeline import solve
from torchstarm.recovery._results import Start
from torchstarm.recovery._start import with_warm_start
from torchstarm.transforms._transform import TransformLike

# The error settles long before the duality gap does, so M is refitted after this many iterations,
_ROUND = 15
# until a round gains less than this share of the error.
_WORTHWHILE = 0.03
# Row weights are the energies to this power. The floor keeps M well conditioned.
_WEIGHT_POWER, _ENERGY_FLOOR = -0.25, 1e-4


@dataclass(frozen=True)
class Plain:
    """`complete` with its defaults, which the blend should never lose to."""

    def __str__(self) -> str:
        return "completion (DCT along axis 2)"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        X, is_cut_short = _complete(task.Y, task.known, start, options)
        return Fit(X, lambda Y, known: _complete(Y, known, X, options)[0], is_cut_short)


@dataclass(frozen=True)
class Refitted:
    """Completion of the centred data, under the principal directions of the estimate's tubes.

    Attributes:
        tube: the axis that M acts on.
        smooth: as for `complete`, in the axes of the data.
        weighted: whether weak directions cost more, which draws the tubes towards a subspace.
    """

    tube: int
    smooth: tuple[int, ...] = ()
    weighted: bool = False

    def __str__(self) -> str:
        weights = " with row weights" * self.weighted
        smooth = f"; smooth along {named(self.smooth)}" * bool(self.smooth)
        return f"completion (centred; refitted M{weights} along axis {self.tube}{smooth})"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        state = _Rounds(self, task, start, options)
        is_settled = state.settle(options)
        return Fit(state.X, lambda Y, known: self.round(Y, known, state.X, options), not is_settled)

    def round(self, Y: Tensor, known: Tensor, X: Tensor, options: Options) -> Tensor:
        order = [*across(self.tube), self.tube]
        Y, known, X = (part.permute(order) for part in (Y, known, torch.where(known, Y, X)))
        centre = X.mean((0, 1))
        energies, M = principal_axes(X - centre, 2)
        if self.weighted and energies[-1] > 0:
            M = (energies / energies[-1]).clamp_min(_ENERGY_FLOOR)[:, None] ** _WEIGHT_POWER * M
        options = replace(options, max_iter=min(options.max_iter or _ROUND, _ROUND))
        smooth = tuple(order.index(axis) for axis in self.smooth)
        filled, _ = _complete(Y - centre, known, X - centre, options, M, smooth)
        return (filled.to(X.dtype) + centre).movedim(2, self.tube).contiguous()


class _Rounds(Iteration):
    """Each step is a short completion with checks of its own, so it does wait for the device."""

    stride = _ROUND

    def __init__(self, model: Refitted, task: Task, start: Tensor, options: Options) -> None:
        self.model, self.task, self.options = model, task, options
        self.X, self.error = start, task.error(start)

    def step(self, allowed: int) -> None:
        options = replace(self.options, max_iter=allowed)
        self.X = self.model.round(self.task.Y, self.task.known, self.X, options)

    def check(self) -> tuple[float, bool]:
        previous, self.error = self.error, self.task.error(self.X)
        return self.error, self.error >= (1 - _WORTHWHILE) * previous


def _complete(
    Y: Tensor,
    known: Tensor,
    start: Tensor,
    options: Options,
    M: TransformLike = "dct",
    smooth: tuple[int, ...] = (),
) -> tuple[Tensor, bool]:
    """The estimate, and whether the budget ended it.

    These are the stages of `recover` without its warnings and certificate: stopping early is
    intended, and the hidden values expose a model that cannot fill a row.
    """
    Y, known = as_observed(Y, known)
    layout = choose_layout(Y, known, M, Model("impute", smooth=smooth), options.tol)
    problems = layout.to_problems(Y)
    batch = layout.batch(problems, known, layout.slack(problems))
    batch = with_warm_start(batch, layout, Start(start))
    run = solve(batch, replace(options, tol=layout.aim), Progress("impute", 1, False))
    return torch.where(known, Y, layout.from_problems(run.best.X)), bool(
        (run.codes == MAX_ITER).any()
    )
