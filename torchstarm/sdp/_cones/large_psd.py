"""Positive semidefinite blocks so large that, on the CPU, each product of two of them counts."""

import torch
from torch import Tensor

from torchstarm._iterative.items import as_rows
from torchstarm.kernels import lanczos
from torchstarm.kernels.sparse import Pattern
from torchstarm.sdp._cones.cone import Cone, Scaling
from torchstarm.sdp._cones.psd import PSD

_SMALLEST = 120
# A step of S is multiplied as a sparse matrix if the share of its nonzeros is below this one times
# the order, and below the next.
_SPARSE_PER_ORDER, _SPARSE = 1 / 2500, 0.15
_RATE_ACCURACY = 5e-3


class LargePSD(PSD):
    @staticmethod
    def holds(order: int, is_complex: bool) -> bool:
        return order >= _SMALLEST

    def scaling(self, x: Tensor, s: Tensor) -> Scaling:
        return _Triangles(self, x, s) if x.is_cpu else super().scaling(x, s)


class _Triangles(Scaling):
    """The Cholesky factors of X and S, which are solved with and not inverted."""

    per_item = (*Scaling.per_item, "_lower")

    def __init__(self, cone: Cone, x: Tensor, s: Tensor) -> None:
        self.x, self._blocks = x, cone.blocks
        self._lower, failed = torch.linalg.cholesky_ex(self._blocks(torch.stack([x, s], 1)))
        pivots = self._lower.diagonal(0, 3, 4)
        self.failed = ((failed != 0) | ~pivots.sum(3).isfinite()).flatten(1).any(1)
        pivots.masked_fill_(self.failed[:, None, None, None], 1)  # a zero would raise an error
        # The transpose lies in memory as rows.
        self.inverse = as_rows(torch.cholesky_inverse(self._lower[:, 1]).mH)

    def factors(self) -> tuple[Tensor, Tensor]:
        left, lower = self._lower[:, 0].mH, self._lower[:, 1]
        unit = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        return left, torch.linalg.solve_triangular(lower, unit.expand_as(lower), upper=False)

    def times_inverse(self, x: Tensor, s: Tensor) -> Tensor:
        half = self._blocks(self.inverse) @ _halved_product(self._blocks(s), self._blocks(x))
        return as_rows(half + half.mH)

    def lowest_rates(self, dx: Tensor, ds: Tensor) -> Tensor:
        lower, moves = self._lower, self._blocks(torch.stack([dx, ds], 1))

        def relative(vector: Tensor) -> Tensor:
            vector = moves @ torch.linalg.solve_triangular(lower.mH, vector, upper=True)
            return torch.linalg.solve_triangular(lower, vector, upper=False)

        return lanczos.lowest(relative, lower[..., :1], _RATE_ACCURACY).amin(2)


def _halved_product(S: Tensor, X: Tensor) -> Tensor:
    n = S.shape[-1]
    if S.is_complex() or S.count_nonzero() > min(_SPARSE_PER_ORDER * n, _SPARSE) * S.numel():
        return (S @ X).div_(2)
    (places,), height = S.flatten().nonzero().mT, S.numel() // n
    pattern = Pattern(places // n, places // n**2 * n + places % n, (height, height))
    return pattern.product(S.flatten()[None, places] / 2)(X.reshape(1, height, n)).view(X.shape)
