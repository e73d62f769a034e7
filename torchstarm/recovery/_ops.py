"""`torchstarm::recover` and its backward solve, as operators of `torch.library`.

Both take Y and the mask from `flatten_with_holes`, in single precision or more, and complex if X
is to be. M comes packed, as `transform` and `matrix`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchstarm._iterative import results
from torchstarm._iterative.operators import Gradient, define
from torchstarm._iterative.options import Options
from torchstarm._masks import checked
from torchstarm.kernels import precision
from torchstarm.recovery import _gradient, _pipeline
from torchstarm.recovery._models import Model
from torchstarm.recovery._pipeline import Answer
from torchstarm.recovery._processes import group_named
from torchstarm.recovery._results import Start
from torchstarm.transforms._packing import unpack


def _recover(
    Y: Tensor,
    matrix: Tensor | None,
    observed: Tensor,
    guess: Tensor | None,
    dual: Tensor | None,
    step_sizes: Tensor | None,
    transform: str,
    tube_shape: Sequence[int],
    model: str,
    level: float,
    smooth: Sequence[int],
    tol: float,
    max_iter: int | None,
    time_limit: float | None,
    progress: bool | None,
    kernel: str,
    group: str | None,
    finish: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    options = Options.starting_now(
        tol,
        max_iter,
        time_limit,
        warm_start=None if guess is None else Start(guess, dual, step_sizes),
        progress=progress,
        kernel=kernel,
        polish=finish,
        group=group_named(group),
    )
    M = unpack(transform, matrix, tube_shape)
    found = _pipeline.recover(Y, checked(Y, observed), M, Model.of(model, level, smooth), options)
    return found._replace(history=results.padded(found.history.float(), max_iter))


def _recover_shapes(Y: Tensor, *others: Any) -> Answer:
    smooth, _, max_iter = others[9:12]
    batch, real = Y.shape[:-3], precision.real_of(Y.dtype)
    return Answer(
        X=Y.new_empty(Y.shape),
        objective=Y.new_empty(batch, dtype=real),
        lower_bound=Y.new_empty(batch, dtype=real),
        gap=Y.new_empty(batch, dtype=real),
        codes=Y.new_empty(batch, dtype=torch.long),
        converged=Y.new_empty(batch, dtype=torch.bool),
        iterations=Y.new_empty(batch, dtype=torch.long),
        history=Y.new_empty(results.history_length(max_iter), 2, dtype=torch.float32),
        dual=Y.new_empty(*batch, len(smooth) or 1, *Y.shape[-3:]),
        step_sizes=Y.new_empty(*batch, Y.shape[-1], dtype=real),
    )


def _keep(arguments: Sequence[Any], outputs: Sequence[Tensor]) -> Sequence[Any]:
    found, data, settings = Answer(*outputs), arguments[:3], arguments[6:12]
    return *data, found.X, found.dual, found.step_sizes, found.converged, *settings


def _recover_backward(
    for_X: Tensor,
    for_objective: Tensor,
    Y: Tensor,
    matrix: Tensor | None,
    observed: Tensor,
    X: Tensor,
    dual: Tensor,
    step_sizes: Tensor,
    converged: Tensor,
    transform: str,
    tube_shape: Sequence[int],
    model: str,
    level: float,
    smooth: Sequence[int],
    tol: float,
) -> tuple[Tensor, Tensor]:
    M, solution = unpack(transform, matrix, tube_shape), Start(X, dual, step_sizes)
    problem = Y, checked(Y, observed), M, Model.of(model, level, smooth), tol
    for_Y, for_M = _gradient.pull_back(for_X, for_objective, solution, converged, *problem)
    return for_Y, for_M if matrix is None else for_M.reshape(Y.shape[:-3] + matrix.shape).to(matrix)


def _recover_backward_shapes(
    for_X: Tensor, for_objective: Tensor, Y: Tensor, matrix: Tensor | None, *_: Any
) -> tuple[Tensor, Tensor]:
    batch = Y.shape[:-3]
    for_M = Y.new_empty(*batch, 0) if matrix is None else matrix.new_empty(*batch, *matrix.shape)
    return Y.new_empty(Y.shape), for_M


recover_backward = define(
    "recover_backward", _recover_backward, _recover_backward_shapes, shared=["matrix"]
)
recover = define(
    "recover",
    _recover,
    _recover_shapes,
    Gradient(outputs=2, inputs=2, keep=_keep, pull=recover_backward),
    shared=["matrix", Answer._fields.index("history")],
)
