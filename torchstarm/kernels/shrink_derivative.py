"""The derivative of `spectral.shrink` at fixed matrices, for a solver to apply many times."""

import copy
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchstarm.kernels import precision, spectral
from torchstarm.kernels.gradients import divide, pairs
from torchstarm.kernels.threads import map_matrices

# Up to this ratio of ε·σ₁² to τ², the Gram matrix still has the singular values around τ.
_GRAM_ERROR = 1e-7


class ShrinkDerivative:
    """A symmetric map with eigenvalues in [0, 1], at four products a call, computed in `dtype`.

    Attributes:
        value: the shrunk matrices.
    """

    def __init__(self, matrices: Tensor, tau: Tensor, dtype: torch.dtype) -> None:
        self._is_wide = matrices.shape[-2] < matrices.shape[-1]
        tall, tau = matrices.mT if self._is_wide else matrices, tau.expand(matrices.shape[:-2])
        ratios = torch.linalg.matrix_norm(tall) / tau
        by_gram = (precision.epsilon(tall.dtype) * ratios**2 < _GRAM_ERROR).all()
        route = spectral.shrink_by_gram if by_gram else spectral.shrink_by_svd
        value, U, values, Vh = map_matrices(partial(route, with_factors=True), tall, tau)
        self.value = value.mT if self._is_wide else value
        U = torch.where(values[..., None, :] > 0, U, 0)  # a zero matrix has no U by its Gram matrix

        # The slopes of the symmetric and the skew part of UᴴDV, and of the rest of DV.
        left = (values - tau[..., None]).clamp_min(0)
        sums = torch.add(*pairs(left))
        symmetric = divide(sums, torch.add(*pairs((values - tau[..., None]).abs())), 0.5)
        skew, rest = divide(sums, torch.add(*pairs(values))), divide(left, values)[..., None, :]
        self._direct, self._crossed, self._rest = (
            slopes.to(precision.real_of(dtype))
            for slopes in ((symmetric + skew) / 2 - rest, (symmetric - skew) / 2, rest)
        )
        kind = precision.complex_of(dtype) if U.is_complex() else precision.real_of(dtype)
        self._U, self._Vh = (factor.to(kind).resolve_conj().contiguous() for factor in (U, Vh))

    def select(self, index: Tensor | slice) -> Self:
        """The derivative for some of the first axis."""
        chosen = copy.copy(self)
        vars(chosen).update({k: v[index] for k, v in vars(self).items() if isinstance(v, Tensor)})
        return chosen

    def __call__(self, changes: Tensor) -> Tensor:
        turned = (changes.mT if self._is_wide else changes) @ self._Vh.mH
        core = self._U.mH @ turned
        core = (self._direct * core).addcmul_(self._crossed, core.mH)
        result = (self._U @ core).addcmul_(turned, self._rest) @ self._Vh
        return result.mT if self._is_wide else result
