"""Positive semidefinite blocks."""

import torch
from torch import Tensor

from torchstarm._iterative.items import as_rows
from torchstarm.kernels import small
from torchstarm.sdp._cones.cone import Cone, Scaling


class PSD(Cone):
    @staticmethod
    def holds(order: int, is_complex: bool) -> bool:
        return True

    def project(self, z: Tensor, kernel: str) -> Tensor:
        return as_rows(small.project_psd(self.blocks(z), kernel))

    def spectrum(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return small.eigh(self.blocks(z))

    def scaling(self, x: Tensor, s: Tensor) -> Scaling:
        return _Factors(self, x, s)


class _Factors(Scaling):
    """The Cholesky factors of X and S, and their inverses."""

    per_item = (*Scaling.per_item, "_lower", "_inverses", "_inverse")

    def __init__(self, cone: Cone, x: Tensor, s: Tensor) -> None:
        self.x, self._blocks = x, cone.blocks
        self._lower, self._inverses, failed = small.cholesky_with_inverse(self._paired(x, s))
        self.failed = failed.flatten(1).any(1)
        self._inverse = (right := self._inverses[:, 1].contiguous()).mH @ right
        self.inverse = as_rows(self._inverse)

    def factors(self) -> tuple[Tensor, Tensor]:
        return self._lower[:, 0].mH, self._inverses[:, 1]

    def times_inverse(self, x: Tensor, s: Tensor) -> Tensor:
        product = self._blocks(x) @ self._blocks(s)
        left, right = product.flatten(0, 1), self._inverse.flatten(0, 1)
        half = torch.baddbmm(left, left, right, beta=0, alpha=0.5).view_as(product)
        return as_rows(half + half.mH)

    def lowest_rates(self, dx: Tensor, ds: Tensor) -> Tensor:
        relative = self._inverses @ self._paired(dx, ds) @ self._inverses.mH
        return small.lowest_eigenvalues(relative).amin(2)

    def _paired(self, x: Tensor, s: Tensor) -> Tensor:
        return self._blocks(torch.stack([x, s], 1))
