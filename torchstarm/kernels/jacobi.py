"""Shrink the singular values of many small matrices, by the compiled kernels.

They compute in double precision, and have no autograd. They suit entries of about 1e±30 at most.
"""

import copy
from typing import Self

import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.kernels.compiled.library import Library, library_for, plain
from torchstarm.kernels.compiled.source import LANES

# The kernels are quicker up to this shorter side, while four matrices stay in cache.
_LARGEST_ORDER, _MOST_ENTRIES = 32, 2048
# On fewer entries in all, a solve is bound by the interpreter on either path.
_FEWEST_ENTRIES = 2048
# Sweeps that find the vectors from nothing: roughly, and to the rounding.
_ROUGH_SWEEPS, _EXACT_SWEEPS = 3, 10
# About what a solve on the torch path takes for each entry of its matrices.
_SECONDS_PER_ENTRY = 3e-6


def library(like: Tensor, count: int, shape: tuple[int, ...]) -> Library | None:
    """The kernels, if they are ready and pay for a solve on `count` matrices of `shape`."""
    entries = shape[0] * shape[1]
    fits = 1 < min(shape) <= _LARGEST_ORDER and entries <= _MOST_ENTRIES
    if not fits or count < LANES or count * entries < _FEWEST_ENTRIES:
        return None
    return library_for(like, like.is_complex(), _SECONDS_PER_ENTRY * count * entries)


class Jacobi:
    """Shrinks matrices that change little between calls, from the last call's singular vectors.

    Its error is of the order of that change squared, so it vanishes as a solver converges.
    """

    def __init__(self, kernels: Library, starts_exactly: bool) -> None:
        self._kernels, self._sweeps = kernels, _EXACT_SWEEPS if starts_exactly else _ROUGH_SWEEPS
        self._turns: Tensor | None = None
        self._ranks: Tensor | None = None

    def __call__(self, matrices: Tensor, tau: Tensor) -> Tensor:
        A, batch, order = _wide(matrices), matrices.shape[:-2], min(matrices.shape[-2:])
        if self._turns is None:
            self._turns = torch.eye(order, dtype=A.dtype, device=A.device).repeat(*batch, 1, 1)
        taus = _wide(tau.expand(batch))
        shrunk, ranks = torch.empty_like(A), torch.empty_like(taus)
        given = batch.numel(), *A.shape[-2:], self._sweeps, A, taus
        self._kernels.run("shrink", *given, self._turns, shrunk, ranks)
        self._sweeps, self._ranks = 1, ranks.to(tau.dtype)
        return shrunk.to(matrices.dtype)

    def effective_ranks(self) -> Tensor | None:
        return self._ranks

    def select(self, index: Tensor) -> Self:
        chosen = copy.copy(self)
        if self._turns is not None and self._ranks is not None:
            chosen._turns, chosen._ranks = self._turns[index], self._ranks[index]
        return chosen

    def adapt(self) -> bool:
        return False


def _wide(values: Tensor) -> Tensor:
    return plain(values.to(precision.widest(values.dtype, values.device)))
