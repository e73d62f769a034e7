"""A centred Gaussian, conditioned on part of each of many vectors."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm.kernels import portable, precision

# Shares of each variance that are added to it: always, and to a first covariance, which comes from
# estimates and so is too smooth.
_RIDGE, _FIRST_RIDGE = 1e-4, 3e-3
_GROUP = 256


class Gaussian:
    """Vectors are rows, with zeros where they are not `seen`."""

    def __init__(self, covariance: Tensor, ridge: float = _RIDGE) -> None:
        variances = covariance.diagonal().real
        variances = variances + _RIDGE * or_one(variances.mean())
        wide = covariance.to(precision.widest(covariance.dtype, covariance.device))
        wide = (wide + wide.mH) / 2 + torch.diag(ridge * variances)
        self.covariance = wide.to(covariance.dtype)
        self.precision = portable.off_mps(torch.linalg.inv_ex, wide)[0].to(covariance.dtype)

    @staticmethod
    def around(rows: Tensor) -> "Gaussian":
        return Gaussian(rows.mT @ rows.conj() / len(rows), _FIRST_RIDGE)

    def means(self, rows: Tensor, seen: Tensor) -> Tensor:
        means = torch.empty_like(rows)
        for group, system in self._systems(seen):
            means[group] = system.means(rows[group])
        return means

    def improved(self, rows: Tensor, seen: Tensor) -> "Gaussian":
        """After one step of EM."""
        moments = torch.zeros_like(self.covariance)
        for group, system in self._systems(seen):
            means = system.means(rows[group])
            moments += means.mT @ means.conj() + system.covariances()
        return Gaussian(moments / len(rows))

    def _systems(self, seen: Tensor) -> Iterator[tuple[Tensor, "_System"]]:
        """Rows go in groups with similar counts, which need little padding."""
        for group in seen.sum(1).argsort(stable=True).split(_GROUP):
            yield group, _System(self, seen[group])


class _System:
    """The covariance of what is seen, or the precision of what is not, whichever is smaller."""

    def __init__(self, gaussian: Gaussian, seen: Tensor) -> None:
        most_seen, most_unseen = (int(part.sum(1).max()) for part in (seen, ~seen))
        self.is_of_holes = most_unseen < most_seen
        self.matrix = gaussian.precision if self.is_of_holes else gaussian.covariance
        chosen = (~seen if self.is_of_holes else seen).to(precision.real_of(self.matrix.dtype))
        self.used, self.places = chosen.topk(max(min(most_seen, most_unseen), 1), sorted=False)
        self.pairs = self.places[:, :, None] * len(self.matrix) + self.places[:, None]
        self.both = self.used[:, :, None] * self.used[:, None]
        blocks = self.matrix.flatten()[self.pairs] * self.both + torch.diag_embed(1 - self.used)
        self.factors = portable.off_mps(torch.linalg.cholesky_ex, blocks)[0]

    def means(self, rows: Tensor) -> Tensor:
        right = (rows @ self.matrix.mT if self.is_of_holes else rows).gather(1, self.places)
        solved = portable.off_mps(
            torch.cholesky_solve, (right * self.used)[..., None], self.factors
        )
        spread = torch.zeros_like(rows).scatter(1, self.places, solved[..., 0])
        return rows - spread if self.is_of_holes else spread @ self.matrix.mT

    def covariances(self) -> Tensor:
        """The sum over the rows of what remains uncertain."""
        inverses = portable.off_mps(torch.cholesky_inverse, self.factors) * self.both
        total = self.matrix.new_zeros(self.matrix.numel())
        total = total.index_add(0, self.pairs.flatten(), inverses.flatten()).view_as(self.matrix)
        if self.is_of_holes:
            return total
        return len(self.places) * self.matrix - self.matrix @ total @ self.matrix
