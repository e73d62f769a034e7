"""Nonnegative numbers: real blocks of order 1, which need no factorisation."""

import torch
from torch import Tensor

from torchstarm.sdp._cones.cone import Cone, Scaling


class Nonnegative(Cone):
    @staticmethod
    def holds(order: int, is_complex: bool) -> bool:
        return order == 1 and not is_complex

    def project(self, z: Tensor, kernel: str) -> Tensor:
        return z.relu()

    def spectrum(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z[..., None], self.blocks(torch.ones_like(z))

    def scaling(self, x: Tensor, s: Tensor) -> Scaling:
        return _Ratios(x, s)


class _Ratios(Scaling):
    per_item = (*Scaling.per_item, "_pair")

    def __init__(self, x: Tensor, s: Tensor) -> None:
        self.x, self.inverse, self._pair = x, 1 / s, torch.stack([x, s], 1)
        self.failed = ~self._pair.log().sum((1, 2)).isfinite()

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.x.sqrt()[..., None, None], self.inverse.sqrt()[..., None, None]

    def times_inverse(self, x: Tensor, s: Tensor) -> Tensor:
        return x * s * self.inverse

    def lowest_rates(self, dx: Tensor, ds: Tensor) -> Tensor:
        return (torch.stack([dx, ds], 1) / self._pair).amin(2)
