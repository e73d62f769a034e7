"""The splitting for a K that is no isometry, when nothing is smoothed."""

import torch
from torch import Tensor

from torchstarm._iterative.items import spread
from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._splittings._fits.fit import TubeFit
from torchstarm.recovery._splittings.isometric import Splitting
from torchstarm.transforms._basis import Basis


class ObliqueSplitting(Splitting):
    """The data are fitted in the metric ‖KX‖, so the conditioning of M costs no iterations."""

    per_item = ("term", "_fit")

    def __init__(self, term: Exact, basis: Basis, fit: TubeFit) -> None:
        super().__init__(term, basis)
        self._fit = fit

    def first_guess(self, X: Tensor) -> Tensor:
        return self._better(X, self._fit.nearest(torch.zeros_like(X)))

    def step(self, Z: Tensor, S: Tensor, tau: Tensor) -> Tensor:
        return self.basis.forward(self._fit.prox(self.basis.inverse(2 * S - Z), tau)).sub_(S)

    def primal(self, Z: Tensor, S: Tensor, tau: Tensor) -> Tensor:
        X, reflected = self.basis.inverse(S), self.basis.inverse(2 * S - Z)
        return self.term.feasible(self._fit.feasible(X, reflected, tau))

    def dual(self, Z: Tensor, S: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return self._dual_from((Z - S + self.step(Z, S, tau)) / spread(tau, Z))
