"""The iteration of `complete`, with a Wiener filter in place of singular value shrinkage.

Axes without windows get the principal directions of the current estimate, as M does. The noise
level of the filter falls until it is near the error on the hidden values.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm.kernels import precision
from torchstarm.recovery._imputation.axes import along, back_along, named, principal_axes
from torchstarm.recovery._imputation.models.iteration import Iteration
from torchstarm.recovery._imputation.models.windows import wiener
from torchstarm.recovery._imputation.task import Fit, Stage, Task

_RELAXATION = 1.5
# The noise level starts and ends at these multiples of the error. Falling faster, or further,
# freezes the estimate before coarse structure has spread into the holes.
_FIRST_LEVEL, _LAST_LEVEL, _COOLING = 16.0, 1.2, 0.85
# Under its own directions a window is sparser, and the level can go further.
_LAST_LOCAL_LEVEL = 0.7
# Averaging the iterates averages over the positions of the windows.
_AVERAGING = 0.25
# A fit has settled once this many iterations gained less than this share of the error.
_PATIENCE, _WORTHWHILE = 5, 0.01
_REFIT_EVERY = 2
# Within this factor of its last level, a fit knows whether it has lost.
_NEAR = 4.0
# Multiples of the last noise level, for taking in the hidden values.
_FINISH = tuple(max(5 * _COOLING**step, 0.9) for step in range(16))


@dataclass(frozen=True)
class Shrinkage:
    """`windowed` are the axes along which the data is taken to be locally sparse in frequency.

    Along the axis `local`, each window has its own M, as a part of a video has its own motion.
    """

    windowed: tuple[int, ...]
    width: int = 16
    order: int = 3
    local: int | None = None
    stage = Stage.SHRINKING

    def __str__(self) -> str:
        windows = f"windows of {self.width} along {named(self.windowed)}"
        bases = f"refitted M along {named(self.fitted)}"
        parts = [windows] * bool(self.windowed) + [bases] * bool(self.fitted)
        parts += [f"per window along axis {self.local}"] * (self.local is not None)
        return f"Wiener shrinkage ({'; '.join(parts)})"

    @property
    def fitted(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(self.order) if axis not in self.windowed)

    def fit(self, task: Task, start: Tensor, options: Options) -> Fit:
        state = _Cooling(self, task, start, options.tol)
        is_settled = state.settle(options)

        def finish(Y: Tensor, known: Tensor) -> Tensor:
            for multiple in _FINISH[-(options.max_iter or len(_FINISH)) :]:
                if not options.is_late():
                    state.filter(Y, known, multiple * state.level)
            return state.X

        return Fit(state.X, finish, not is_settled)


class _Cooling(Iteration):
    """`X` is the running average of the filtered iterates, of which `S` is the last."""

    def __init__(self, model: Shrinkage, task: Task, start: Tensor, tol: float) -> None:
        self.model, self.task, self.tol, self.turn = model, task, tol, 0
        self.Z = self.S = self.X = start
        self.bases: dict[int, Tensor] = {}
        self.errors, self.floor = [task.error(start)], 10 * precision.epsilon(start.dtype)
        self.level = _FIRST_LEVEL * self.errors[0] + self.floor

    def step(self, allowed: int) -> None:
        self.filter(self.task.Y, self.task.known, self.level)

    def check(self) -> tuple[float, bool]:
        self.errors.append(error := self.task.error(self.X))
        last = (_LAST_LEVEL if self.model.local is None else _LAST_LOCAL_LEVEL) * error + self.floor
        self.level = min(self.level, max(_COOLING * self.level, last))
        if self.level < _NEAR * last and self.task.is_lost(error):
            return error, True
        if self.level > last / _COOLING or len(self.errors) <= _PATIENCE:
            return error, False
        is_flat = error >= (1 - _WORTHWHILE) * self.errors[-1 - _PATIENCE]
        return error, is_flat or error <= 0.1 * self.tol * self.errors[0]

    def filter(self, Y: Tensor, known: Tensor, level: float) -> None:
        model, X = self.model, torch.where(known, Y, self.S)
        centre = X.mean(model.windowed or model.fitted, keepdim=True)
        if self.turn % _REFIT_EVERY == 0:
            self.bases = {a: principal_axes(X - centre, a)[1].to(X.dtype) for a in model.fitted}
        S = wiener(
            along(self.bases, self.Z - centre),
            model.windowed,
            model.width,
            level,
            self.turn,
            model.local,
        )
        self.S = S = (back_along(self.bases, S) + centre).contiguous()
        self.Z = self.Z.add(torch.where(known, Y - S, S - self.Z), alpha=_RELAXATION)
        self.X = self.X.lerp(S, _AVERAGING)
        self.turn += 1
