"""The transform as the solvers see it."""

import copy
from typing import Self

from torch import Tensor

from torchstarm._iterative.items import Ranks
from torchstarm.kernels import tracing
from torchstarm.transforms._domain import Domain


class Shards(Ranks):
    """Ranks that deal out an axis of each array in order. This base class is a single process."""

    def total(self, length: int) -> int:
        """The length of an axis, from that of this rank's share."""
        return length

    def share(self, whole: Tensor, axis: int) -> Tensor:
        return whole

    def join(self, share: Tensor, axis: int) -> Tensor:
        return share

    def exchange(self, share: Tensor, split: int, join: int, length: int) -> Tensor:
        """Deal out the axis `split`, in place of the axis `join`, which regains its `length`."""
        return share


class Basis:
    """K: M with unit rows, so that ‖X‖_{M,*} = Σₖ weightₖ·‖(KX)ₖ‖_*.

    A slice that stands for a conjugate pair is scaled by √2, so K is an isometry whenever M is
    row-orthogonal.
    """

    ranks: Shards = Shards()

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        roots, norms = domain.multiplicity().sqrt(), domain.row_norms()
        self.weights = roots * norms
        self._scale = (roots / norms)[:, None, None]
        self._dual_scale = (roots * norms)[:, None, None]
        # An orthogonal M is its own K, which spares each call a pass over the tensor.
        is_fixed = tracing.has_values(norms) and not tracing.wants_gradient(norms)
        is_unit = is_fixed and bool(((roots == 1) & (norms == 1)).all())
        self._is_plain = is_unit and domain.is_row_orthogonal(0)

    def forward(self, X: Tensor) -> Tensor:
        slices = self.domain.to_slices(X)
        return slices if self._is_plain else slices.mul_(self._scale)

    def inverse(self, slices: Tensor) -> Tensor:
        return self.domain.from_slices(slices if self._is_plain else slices / self._scale)

    def adjoint(self, slices: Tensor) -> Tensor:
        if self._is_plain:
            return self.domain.from_slices(slices)
        return self.domain.dual_from_slices(slices / self._dual_scale)

    def inverse_adjoint(self, X: Tensor) -> Tensor:
        if self._is_plain:
            return self.domain.to_slices(X)
        return self.domain.dual_to_slices(X).mul_(self._dual_scale)

    def tilted(self) -> Self:
        """The basis whose rows and weights each take the square root of M's row norms.

        Under rows of unlike norms, that gives all slices one ratio of primal to dual size.
        """
        tilted, norms = copy.copy(self), self.domain.row_norms()
        factors = (norms / norms.log().mean().exp()).sqrt()
        tilted._scale = self._scale * factors[:, None, None]
        tilted._dual_scale = self._dual_scale / factors[:, None, None]
        tilted.weights, tilted._is_plain = self.weights / self.ranks.share(factors, 0), False
        return tilted


class SingleSlice(Basis):
    """K = 1, for problems that are already one transformed slice, `(items, n1, n2, 1)`."""

    def forward(self, X: Tensor) -> Tensor:
        return X[..., 0].unsqueeze(1)

    def inverse(self, slices: Tensor) -> Tensor:
        return slices[:, 0].unsqueeze(-1)

    adjoint = inverse
    inverse_adjoint = forward


class ShardedBasis(Basis):
    """K for ranks that each hold some of the `n1` rows of a tensor, and some of its slices.

    A rank transforms the tubes of its own rows, and one exchange turns those into whole slices.
    """

    def __init__(self, domain: Domain, ranks: Shards, n1: int) -> None:
        super().__init__(domain)
        self.ranks, self.weights, self._n1 = ranks, ranks.share(self.weights, 0), n1

    def forward(self, X: Tensor) -> Tensor:
        return self._by_slices(super().forward(X))

    def inverse(self, slices: Tensor) -> Tensor:
        return super().inverse(self._by_rows(slices))

    def adjoint(self, slices: Tensor) -> Tensor:
        return super().adjoint(self._by_rows(slices))

    def inverse_adjoint(self, X: Tensor) -> Tensor:
        return self._by_slices(super().inverse_adjoint(X))

    def _by_slices(self, slices: Tensor) -> Tensor:
        return self.ranks.exchange(slices, 1, 2, self._n1)

    def _by_rows(self, slices: Tensor) -> Tensor:
        return self.ranks.exchange(slices, 2, 1, self.domain.count)
