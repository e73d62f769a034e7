"""From the user's tensor to a batch of independent problems, and back to a certified answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstarm._inputs import as_tensor, check_finite
from torchstarm._iterative import status
from torchstarm._iterative.budget import Budget
from torchstarm._iterative.implicit import with_gradient_of
from torchstarm._iterative.items import or_one
from torchstarm._iterative.progress import Progress
from torchstarm._iterative.status import MAX_ITER, OPTIMAL, STALLED, Statuses
from torchstarm.kernels import decompositions, precision
from torchstarm.recovery._batch import Start
from torchstarm.recovery._coverage import check_coverage
from torchstarm.recovery._graph import difference
from torchstarm.recovery._layout import BySlices, Coupled, aim, domain_of, rounding_of
from torchstarm.recovery._model import Model
from torchstarm.recovery._processes import Processes
from torchstarm.recovery._sharded import solve_sharded
from torchstarm.recovery._solver import Solution
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._transform import TransformLike, name_or_matrix

MAX_ITER_DEFAULT = 10_000

# The share of tol kept for rounding X to single precision, which its differences feel far more.
_SMOOTH_MARGIN = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Certified:
    """What every recovery model reports. Tensors have the batch's shape.

    Attributes:
        objective: the value that the returned answer attains.
        lower_bound: the value of a dual feasible point, below which no answer can be.
        gap: `(objective - lower_bound) / objective`.
        status: a `Status`, or nested lists of them for a batch.
        converged: whether the gap meets the tolerance.
        iterations: the most that any slice of the item took.
        history: `(checks, 2)`: the iteration, and the worst estimated gap at that time.
    """

    objective: Tensor
    lower_bound: Tensor
    gap: Tensor
    status: Statuses
    converged: Tensor
    iterations: Tensor
    history: Tensor
    _start: Start = field(kw_only=True)

    def _summary(self, **answer: Tensor) -> str:
        numbers = {"objective": self.objective, "gap": self.gap, "iterations": self.iterations}
        return status.summary(type(self).__name__, self.status, **answer, **numbers)


def recover(
    name: str,
    Y: Tensor,
    observed: Tensor,
    M: TransformLike,
    model: Model,
    budget: Budget,
    warm_start: Any,
    progress: bool | None,
    kernel: str,
    group: Any = None,
) -> tuple[Tensor, dict[str, Any]]:
    """Solve `model` for data from `as_observed`. Returns X, and the fields of `Certified`."""
    shape, domain = Y.shape[:-3], domain_of(Y, M, bool(model.smooth))
    if 0 in Y.shape[-3:]:
        raise ValueError(f"Y must have rows and columns, got shape {tuple(Y.shape)}")
    check_coverage(observed, model.smooth, M)
    if not shape.numel():
        return Y.to(domain.result_dtype), _no_items(Y, domain)
    arguments = Y.reshape(-1, *Y.shape[-3:]), observed.reshape(-1, *observed.shape[-3:]), M, domain
    by_slices = observed.shape[-1] == 1 and not model.ties_slices
    layout = BySlices(*arguments) if by_slices else Coupled(*arguments)
    margin = _SMOOTH_MARGIN * budget.tol if model.smooth and _is_single(Y) else 0
    target = aim(budget.tol - margin, Y.dtype)
    batch = layout.batch(model, target)
    start = _start_from(warm_start, Y, layout)
    solve = batch.solve
    if group is not None:
        ranks = Processes(group, Y.device)
        settings = {"options": (model, budget.tol, budget.max_iter, kernel, start is None)}
        ranks.check_same({"Y": Y, "mask": observed, "M": name_or_matrix(M), **settings})
        solve = partial(solve_sharded, batch, ranks, by_slices)
        progress = False if ranks.rank and progress in (None, True) else progress
    with Progress(name, 1, progress) as bar:
        slack = layout.slack(batch, target)
        solution = solve(slack, replace(budget, tol=target), kernel, start, bar)

    with torch.no_grad():
        X = layout.from_problems(solution.X).reshape(Y.shape)
        if model.keeps_observed:
            X = torch.where(observed, Y, X)
    upper, lower = (
        layout.total(bound).reshape(shape) for bound in (solution.upper, solution.lower)
    )
    if margin:
        upper = _after_rounding(upper, X, model.smooth, domain, margin)
        lower = lower.minimum(upper)
    is_out_of_budget = layout.largest((solution.codes == MAX_ITER).long()).reshape(shape) > 0
    largest = torch.linalg.vector_norm(Y.detach(), torch.inf, dim=(-3, -2, -1))
    size = size_of(largest, Y.shape, domain)
    gap, codes = judge(name, upper, lower, size, is_out_of_budget, budget.tol, Y.dtype)
    converged = codes == OPTIMAL

    objective = _as_number(upper, domain)
    if torch.is_grad_enabled() and (Y.requires_grad or domain.requires_grad):
        problems, values = batch.surrogates(solution, budget.tol)
        surrogate = layout.from_problems(problems).reshape(Y.shape)
        X = with_gradient_of(X, surrogate, converged)
        objective = with_gradient_of(objective.flatten(), layout.total(values), converged.flatten())
        objective = objective.reshape(shape)
    return X, {
        "objective": objective,
        "lower_bound": _as_number(lower, domain),
        "gap": _as_number(gap, domain),
        "status": status.decode(codes),
        "converged": converged,
        "iterations": layout.largest(solution.iterations).reshape(shape),
        "history": _history_of(solution),
        "_start": Start(X.detach(), solution.Z, solution.tau),
    }


def judge(
    name: str,
    upper: Tensor,
    lower: Tensor,
    size: Tensor,
    is_out_of_budget: Tensor,
    tol: float,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """The gaps and status codes, with a warning if they fall short. `size` is from `size_of`."""
    rounding = rounding_of(dtype)
    # Bounds that agree to the rounding of the data are as good as equal, even if both are near 0.
    gap = torch.where(upper <= rounding * size, 0, (upper - lower) / or_one(upper))
    short = torch.where(is_out_of_budget, MAX_ITER, STALLED)
    codes = torch.where(gap + rounding <= tol, OPTIMAL, short)
    advice = "Raise tol" + ("." if rounding < 1e-10 else ", or pass float64 data.")
    status.warn_if_short(name, codes, gap + rounding, tol, advice)
    return gap, codes


def size_of(largest: Tensor, shape: Sequence[int], domain: Domain) -> Tensor:
    """The scale of the M-nuclear norm of data of this shape and largest absolute value."""
    return largest.to(domain.real_dtype) * domain.row_norms().min() * math.prod(shape[-3:]) ** 0.5


def _start_from(warm_start: Any, Y: Tensor, layout: Coupled) -> Start | None:
    if warm_start is None:
        return None
    start = warm_start._start if isinstance(warm_start, Certified) else None
    X = start.X if start else as_tensor(warm_start, "warm_start")
    if X.shape != Y.shape:
        raise ValueError(f"warm_start has shape {tuple(X.shape)}, but Y has {tuple(Y.shape)}")
    check_finite(X, "warm_start")
    X = X.detach().to(Y.device).reshape(layout.Y.shape)
    with torch.no_grad():
        problems = layout.to_problems(X if layout.domain.dtype.is_complex else X.real)
    return replace(start, X=problems) if start else Start(problems)


def _is_single(Y: Tensor) -> bool:
    return precision.real_of(Y.dtype) == torch.float32


@torch.no_grad()
def _after_rounding(
    upper: Tensor, X: Tensor, axes: tuple[int, ...], domain: Domain, margin: float
) -> Tensor:
    """The smooth objective of `X`, recomputed if rounding could have moved it by the margin."""
    X, count = X.to(domain.dtype), min(X.shape[-3:-1]) * domain.n3
    error = precision.epsilon(torch.float32) * torch.linalg.vector_norm(X, dim=(-3, -2, -1))
    if (error * len(axes) * count**0.5 * domain.mean_row_norm() <= margin * upper).all():
        return upper
    slices = (domain.to_slices(difference(X, axis - 3)) for axis in axes)
    norms = torch.stack([decompositions.svdvals(part).sum(-1) for part in slices])
    return domain.sum_over_slices(norms.sum(0))


def _as_number(values: Tensor, domain: Domain) -> Tensor:
    """In the precision of the result, but at least single: a norm would overflow half."""
    return values.to(precision.real_of(precision.at_least_single(domain.result_dtype)))


def _history_of(solution: Solution) -> Tensor:
    return torch.tensor(sorted(solution.history.items()), device=solution.X.device)


def _no_items(Y: Tensor, domain: Domain) -> dict[str, Any]:
    codes = torch.zeros(Y.shape[:-3], dtype=torch.long, device=Y.device)
    numbers = dict.fromkeys(("objective", "lower_bound", "gap"), _as_number(codes, domain))
    history = torch.zeros(0, 2, device=Y.device)
    others = {"status": status.decode(codes), "converged": codes == OPTIMAL, "iterations": codes}
    return {**numbers, **others, "history": history, "_start": Start(Y)}
