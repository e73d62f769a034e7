"""`complete` as a candidate: as it is, and with M refitted to the estimate."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Progress
from torchstarm._iterative.status import MAX_ITER
from torchstarm._masks import checked
from torchstarm.recovery._imputation.axes import named, principal_axes
from torchstarm.recovery._imputation.models.iteration import fit_in_rounds
from torchstarm.recovery._imputation.task import Fit, Stage, Task
from torchstarm.recovery._layout import choose_layout
from torchstarm.recovery._models import Model
from torchstarm.recovery._pipeline import solve
from torchstarm.recovery._results import Start
from torchstarm.recovery._start import with_warm_start
from torchstarm.transforms._order import flatten_with_holes
from torchstarm.transforms._transform import TransformLike

# The error settles long before the duality gap does, so M is refitted after this many iterations,
_ROUND = 15
# until a round gains less than this share of the error.
_WORTHWHILE = 0.03
# Row weights are the energies to this power. The floor keeps M well conditioned.
_WEIGHT_POWER, _ENERGY_FLOOR = -0.25, 1e-4


@dataclass(frozen=True)
class Plain:
    """`complete` with its defaults, and the DCT along every axis but the first two."""

    order: int = 3
    stage = Stage.REFINING

    def __str__(self) -> str:
        return f"completion (DCT along {named(tuple(range(2, self.order)))})"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        M = ("dct",) * (self.order - 2)
        # It runs to `tol`, which costs the most, so first it must show that it can keep up.
        X, is_cut_short = _complete(task.Y, task.known, start, _brief(options), M)
        if is_cut_short and not task.is_lost(task.error(X)):
            X, is_cut_short = _complete(task.Y, task.known, X, options, M)
        else:
            is_cut_short &= (options.max_iter or _ROUND) < _ROUND
        return Fit(X, lambda Y, known: _complete(Y, known, X, options, M)[0], is_cut_short)


@dataclass(frozen=True)
class Refitted:
    """Completion of the centred data, under the principal directions of the estimate's tubes.

    Attributes:
        tube: the axis that M acts on. In a tensor of higher order, all but two, joined.
        smooth: as for `complete`, in the axes of the data.
        weighted: whether weak directions cost more, which draws the tubes towards a subspace.
    """

    tube: int | tuple[int, ...]
    smooth: tuple[int, ...] = ()
    weighted: bool = False
    stage = Stage.REFINING

    @property
    def tubes(self) -> tuple[int, ...]:
        return (self.tube,) if isinstance(self.tube, int) else self.tube

    def __str__(self) -> str:
        weights = " with row weights" * self.weighted
        smooth = f"; smooth along {named(self.smooth)}" * bool(self.smooth)
        return f"completion (centred; refitted M{weights} along {named(self.tubes)}{smooth})"

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        return fit_in_rounds(self.round, task, start, options, _ROUND, _WORTHWHILE)

    def round(self, Y: Tensor, known: Tensor, X: Tensor, options: Options) -> Tensor:
        order = [*(axis for axis in range(Y.ndim) if axis not in self.tubes), *self.tubes]
        shape, X = Y.permute(order).shape, torch.where(known, Y, X)
        Y, known, X = (part.permute(order).flatten(2) for part in (Y, known, X))
        centre = X.mean((0, 1))
        energies, M = principal_axes(X - centre, 2)
        if self.weighted and energies[-1] > 0:
            M = (energies / energies[-1]).clamp_min(_ENERGY_FLOOR)[:, None] ** _WEIGHT_POWER * M
        smooth = tuple(order.index(axis) for axis in self.smooth)
        filled, _ = _complete(Y - centre, known, X - centre, _brief(options), M, smooth)
        filled = (filled.to(X.dtype) + centre).reshape(shape)
        return filled.movedim(tuple(range(len(order))), order).contiguous()


def _brief(options: Options) -> Options:
    return replace(options, max_iter=min(options.max_iter or _ROUND, _ROUND))


def _complete(
    Y: Tensor,
    known: Tensor,
    start: Tensor,
    options: Options,
    M: TransformLike,
    smooth: tuple[int, ...] = (),
) -> tuple[Tensor, bool]:
    """The estimate, and whether the budget ended it.

    These are the stages of `recover` without its warnings and certificate: stopping early is
    intended, and the hidden values expose a model that cannot fill a row.
    """
    shape = Y.shape
    Y, known, M = flatten_with_holes(Y, known, M)
    known = checked(Y, known)
    layout = choose_layout(Y, known, M, Model("impute", smooth=smooth), options.tol)
    problems = layout.to_problems(Y)
    batch = layout.batch(problems, known, layout.slack(problems))
    batch = with_warm_start(batch, layout, Start(start.flatten(2)))
    run = solve(batch, replace(options, tol=layout.aim), Progress("impute", 1, False))
    X = torch.where(known, Y, layout.from_problems(run.best.X))
    return X.reshape(shape), bool((run.codes == MAX_ITER).any())
