"""Gradients of the answer and of the objective, from the conditions that a solution meets.

Write the problem as min N(AX) + f(X − Y), with A = KD and a subgradient W of the norm N. At a
saddle point only the explicit dependence on Y and M counts, so the objective moves by
⟨V, dY⟩ + ⟨W, dA X⟩, where V = AᴴW. To pull a gradient G back from X, solve the same problem to
second order with −⟨G, U⟩ added. If U and w are its solution and its multiplier,
⟨G, dX⟩ = ⟨G − Aᴴw, dY⟩ − ⟨w, dA X⟩ − ⟨W, dA U⟩.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstarm._iterative import implicit
from torchstarm._iterative.gmres import least_norm
from torchstarm._iterative.items import PerItem, as_rows, dot, from_rows, or_one, spread
from torchstarm.kernels import precision, threads
from torchstarm.kernels.shrink_derivative import ShrinkDerivative
from torchstarm.recovery._layout import Layout, choose_layout
from torchstarm.recovery._models import Model
from torchstarm.recovery._models.tangent import Tangent
from torchstarm.recovery._results import Start
from torchstarm.recovery._splittings.isometric import Splitting
from torchstarm.recovery._splittings.metric import difference_along
from torchstarm.recovery._start import first_point, with_warm_start
from torchstarm.transforms._packing import packed_gradient
from torchstarm.transforms._transform import TransformLike, members_of

# A gradient is off by about this multiple of the gap, and so may the backward solve be.
_LOOSER = 10
# The largest relative error that the backward solve leaves, and the least in single precision.
_ERROR, _SINGLE_ERROR = 2e-3, 1e-4
# An oblique M magnifies that error, which is lowered by its condition number over the first, and by
# at most the second.
_HARMLESS_CONDITION, _MOST_TIGHTENED = 10, 20
# It warns at this multiple of its aim.
_TOLERATED = 5
# The entries of a thread's share: below the first, the interpreter is all the cost.
_SMALLEST_SHARE, _LARGEST_SHARE = 2**14, 2**17


def pull_back(
    for_X: Tensor,
    for_objective: Tensor,
    solution: Start,
    converged: Tensor,
    Y: Tensor,
    observed: Tensor,
    M: TransformLike,
    model: Model,
    tol: float,
) -> tuple[Tensor, Tensor]:
    """The gradient for Y, and each tensor's for the packed M, which is empty for names."""
    layout = choose_layout(Y, observed, M, model, tol)
    problems = layout.to_problems(Y)
    batch = with_warm_start(
        layout.batch(problems, observed, layout.slack(problems)), layout, solution
    )
    for_X, for_objective = implicit.where_solved(converged, for_X, for_objective)
    G, for_objective = layout.dual_to_problems(for_X), layout.each_problem(for_objective)

    splitting = batch.split(batch.basis(precision.widest(batch.Y.dtype, Y.device)))
    Z, tau, *_ = first_point(batch, splitting)
    aim = max(min(_LOOSER * tol, _ERROR), precision.epsilon(Z.dtype) ** 0.5)
    is_rough = batch.is_isometric and aim >= _SINGLE_ERROR
    dtype = (precision.fastest if is_rough else precision.widest)(batch.Y.dtype, Y.device)
    derivative = ShrinkDerivative(splitting.slices_of(Z), tau[:, None] * splitting.weights, dtype)
    V, W = splitting.dual(Z, splitting.prox(Z, tau, lambda *_: derivative.value), tau)

    term = splitting.term
    X = term.feasible(layout.to_problems(solution.X) / spread(term.scale, V))
    tangent = Tangent(term, *splitting.data_point(Z, X, tau), dtype)
    linear = batch.splitting(tangent, batch.basis(dtype))
    # A loss may have any scale, and single precision cannot hold the squares of most.
    size = spread(or_one(as_rows(G).abs().amax(1)), G)
    found = _respond(
        linear, derivative, tau.to(precision.real_of(dtype)), (G / size).to(dtype), aim
    )
    U, w, v = (part * size for part in found)

    for_Y = layout.dual_from_problems(v + spread(for_objective, V) * V).to(Y.dtype)
    if not any(isinstance(member, Tensor) for member in members_of(M)):
        return for_Y, Y.new_empty(*Y.shape[:-3], 0)
    pairs = [
        _paired(layout, splitting, spread(for_objective, W) * W - w, solution.X),
        _paired(layout, splitting, -W, _unscaled(U, layout, splitting)),
    ]
    growth = None
    if term.grows_with_M:  # as its Frobenius norm
        slopes = term.scale * (for_objective * term.value(X) + dot(U.to(V.dtype), V))
        growth = layout.total(slopes).flatten()
    return for_Y, packed_gradient(M, layout.domain, pairs, growth)


@dataclass
class _Linearised(PerItem):
    """The splitting's step near its fixed point, on states `like` this that come as rows."""

    per_item = ("splitting", "derivative", "tau", "like")

    splitting: Splitting
    derivative: ShrinkDerivative
    tau: Tensor
    like: Tensor

    def prox(self, Z: Tensor) -> Tensor:
        return self.splitting.prox(Z, self.tau, lambda slices, _: self.derivative(slices))

    def __call__(self, rows: Tensor) -> Tensor:
        Z = from_rows(rows, self.like)
        return as_rows(self.splitting.step(Z, self.prox(Z), self.tau))


def _respond(
    linear: Splitting, derivative: ShrinkDerivative, tau: Tensor, G: Tensor, aim: float
) -> tuple[Tensor, Tensor, Tensor]:
    """U, w and the gradient for the data: a fixed point of the splitting's linearised step.

    Where the solution is not unique there is none, and U leaves out the directions that are flat.
    """
    push = linear.lift_dual(spread(tau, G) * G)
    target = linear.step(push, torch.zeros_like(push), tau)
    system = _Linearised(linear, derivative, tau, target)
    tighter = min(max(linear.condition / _HARMLESS_CONDITION, 1), _MOST_TIGHTENED)
    floor = precision.epsilon(target.dtype) ** 0.5
    rows, error = _solve_in_shares(system, as_rows(target), min(aim, max(aim / tighter, floor)))
    Z = implicit.vetted(from_rows(rows, target), target, error, _TOLERATED * aim)
    S = system.prox(Z)
    w = linear.slices_of(Z - S) / spread(tau, Z)
    return linear.primal(Z, S, tau), w, linear.term.seen * (G - linear.synthesise(w))


def _solve_in_shares(system: _Linearised, target: Tensor, aim: float) -> Sequence[Tensor]:
    """Each thread takes whole problems, and on the CPU no more at once than stay in cache."""
    count, workers = 1, threads.worker_count(target.device)
    if target.device.type == "cpu" and target.numel() >= workers * _SMALLEST_SHARE:
        count = workers * math.ceil(target.numel() / (workers * _LARGEST_SHARE))
    if len(target) < workers or min(count, len(target)) == 1:
        return least_norm(system, target, aim)
    shares = threads.split_evenly(len(target), min(count, len(target)))
    return threads.parallel_cat(
        lambda share: least_norm(system.select(share), target[share], aim), shares, target.device
    )


def _unscaled(U: Tensor, layout: Layout, splitting: Splitting) -> Tensor:
    return layout.from_problems(U * spread(splitting.term.scale, U))


def _paired(layout: Layout, splitting: Splitting, W: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """⟨W, AX⟩ for each tensor, as slices and the tensors whose transforms they meet."""
    X, shape = X.reshape(-1, *layout.shape[-3:]), layout.domain.tube_shape
    parts = [difference_along(X, axis, shape) for axis in layout.model.smooth] or [X]
    return layout.gather_slices(splitting.unweighted(W)), torch.stack(parts, 1)
