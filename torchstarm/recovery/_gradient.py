"""Gradients of the answer and of the objective, from the conditions that a solution meets."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstarm._iterative.implicit import implicit_root, with_gradient_of
from torchstarm._iterative.items import dot, spread
from torchstarm.kernels import precision, spectral
from torchstarm.recovery._layout import Batch, Layout
from torchstarm.recovery._method import Best
from torchstarm.recovery._results import CompletionResult


def with_gradients(
    result: CompletionResult, layout: Layout, batch: Batch, best: Best
) -> CompletionResult:
    basis = batch.basis(precision.widest(batch.Y.dtype, batch.Y.device))
    splitting = batch.split(basis, differentiable=True)
    term, scale = splitting.term, splitting.term.scale
    Z = best.Z.to(precision.widest(best.Z.dtype, best.Z.device))
    Z, tau = Z / spread(scale, Z), best.tau / scale

    def prox(state: Tensor) -> Tensor:
        return splitting.prox(state, tau, spectral.shrink)

    attainable = max(layout.tol, precision.epsilon(Z.dtype) ** 0.5)
    root = implicit_root(lambda state: splitting.step(state, prox(state), tau), Z, attainable)
    S = prox(root)
    X = splitting.primal(S)

    # At a saddle point, only the explicit dependence of the Lagrangian on Y and M counts.
    with torch.no_grad():
        V, W = splitting.dual(Z, S, tau)
    lagrangian = dot(W, splitting.analyse(X.detach())) + dot(V, term.Y)
    lagrangian = lagrangian + term.with_data(term.Y.detach()).value(X.detach())

    X, objective = layout.from_problems(X * spread(scale, X)), layout.total(lagrangian * scale)
    X = with_gradient_of(result.X, X, result.converged)
    objective = with_gradient_of(result.objective, objective, result.converged)
    return replace(result, X=X, objective=objective)
