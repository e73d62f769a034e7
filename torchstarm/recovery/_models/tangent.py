"""Any model near its solution, for the backward solve."""

from typing import Self

import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.recovery._models.exact import Exact


class Tangent(Exact):
    """The quadratic term, without data, whose prox is the derivative of `term.prox(X, tau)`."""

    def __init__(self, term: Exact, X: Tensor, tau: Tensor, dtype: torch.dtype) -> None:
        term = term.with_data(term.Y.to(dtype))
        X, tau = X.to(dtype), tau.to(precision.real_of(dtype))
        self.at, self._derivative = (term, X, tau), term.prox_derivative(X, tau)
        vars(self).update(vars(term), Y=term.Y.new_zeros(()).expand_as(X))

    def select(self, index: Tensor | slice) -> Self:
        term, X, tau = self.at
        return type(self)(term.select(index), X[index], tau[index], X.dtype)

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        return self._derivative(X)

    def feasible(self, X: Tensor) -> Tensor:
        return X
