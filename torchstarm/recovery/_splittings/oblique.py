"""The splitting for exact observations under a K that is no isometry."""

import torch
from torch import Tensor

from torchstarm._iterative.items import spread
from torchstarm.kernels import elimination
from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._splittings.isometric import Splitting
from torchstarm.transforms._basis import Basis


class ObliqueSplitting(Splitting):
    """Each tube's holes are fitted by its own least squares.

    That stores an n3×n3 matrix per tube, and in return the conditioning of M costs no iterations.
    """

    per_item = ("term", "_fits")

    def __init__(self, term: Exact, basis: Basis) -> None:
        super().__init__(term, basis)
        free = term.free.expand(term.Y.shape)
        both_free = free[..., :, None] * free[..., None, :]
        normal = basis.gram() * both_free + torch.diag_embed(1 - free)
        self._fits = elimination.inv(normal)[0] * both_free

    def step(self, Z: Tensor, S: Tensor, tau: Tensor) -> Tensor:
        return self.basis.forward(self._nearest(2 * S - Z)) - S

    def primal(self, S: Tensor) -> Tensor:
        return self._nearest(S)

    def dual(self, Z: Tensor, S: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return self._dual_from((Z - S + self.step(Z, S, tau)) / spread(tau, Z))

    def _nearest(self, slices: Tensor) -> Tensor:
        X = self.term.Y
        for _ in range(2):  # the second pass refines the first
            slope = self.basis.adjoint(slices - self.basis.forward(X))
            X = X + (self._fits @ slope[..., None])[..., 0]
        return X
