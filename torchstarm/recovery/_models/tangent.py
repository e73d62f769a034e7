"""Any model near its solution, for the backward solve."""

import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.recovery._models.exact import Exact


class Tangent(Exact):
    """The quadratic term, without data, whose prox is the derivative of `term.prox(X, tau)`."""

    def __init__(self, term: Exact, X: Tensor, tau: Tensor, dtype: torch.dtype) -> None:
        term = term.with_data(term.Y.to(dtype))
        self._derivative = term.prox_derivative(X.to(dtype), tau.to(precision.real_of(dtype)))
        vars(self).update(vars(term), Y=torch.zeros_like(term.Y))

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        return self._derivative(X)

    def feasible(self, X: Tensor) -> Tensor:
        return X
