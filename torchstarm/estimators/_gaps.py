"""Filling a subject's gaps from a model of the cohort.

Each transformed slice is a probabilistic PCA of its own (Tipping and Bishop, Journal of the Royal
Statistical Society B 61, 1999): a few factors, and noise of a level that is the slice's. The
factors tie features together, and the differences between the levels tie times together.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchstarm.estimators._spectrum import Spectrum, largest
from torchstarm.kernels import elimination
from torchstarm.transforms._domain import Domain

# A subject costs the cube of the number of factors.
_MOST_FACTORS = 256
# No slice's noise is below this share of the mean variance, which keeps the systems regular.
_LEAST_NOISE = 1e-9


class Doubt(NamedTuple):
    """Variances of each slice, which a fill hands to the next fit.

    Attributes:
        lacking: what conditional means lack of true values.
        unexplained: what the factors left of subjects that they were not fitted to.
    """

    lacking: Tensor
    unexplained: Tensor


class GapModel(NamedTuple):
    """A Gaussian model of centred subjects.

    Attributes:
        factors: `(features, count)`, the axes times their standard deviations.
        slices: the slice of each factor.
        noise: each slice's variance besides its factors.
        profiles: M⁻¹, whose columns are the slices' courses in time.
    """

    factors: Tensor
    slices: Tensor
    noise: Tensor
    profiles: Tensor

    @classmethod
    def of(cls, spectrum: Spectrum, domain: Domain, doubt: Doubt) -> Self:
        """Factors are what stands above all that noise would give, by the Marchenko–Pastur law."""
        squares, freedom = spectrum.squares, spectrum.subjects - 1
        taken = torch.arange(squares.shape[1], dtype=squares.dtype)
        rows, columns = freedom - taken, spectrum.features - taken
        least = _LEAST_NOISE * float(squares.sum()) / (freedom * spectrum.features * len(squares))
        # For each number of factors: the noise that is left, and the largest value it would give.
        noise = squares.flip(1).cumsum(1).flip(1) / (rows * columns) + doubt.lacking[:, None]
        noise = noise.maximum(doubt.unexplained[:, None]).clamp_min(least or 1)
        edge = noise * (rows.sqrt() + columns.sqrt()) ** 2
        # Factors of one size can hide each other, so the last value that stands out counts.
        stands_out = (squares > edge) & (taken < len(taken) / 2)
        is_factor = stands_out.flip(1).cumsum(1).flip(1) > 0
        slices, places = largest(squares * is_factor, min(int(is_factor.sum()), _MOST_FACTORS))
        ranks = slices.bincount(minlength=len(squares))[:, None]
        excess = (squares - edge.gather(1, ranks))[slices, places].clamp_min(0)
        factors = spectrum.axes(slices, places) * (excess / freedom).sqrt()
        profiles = domain.from_values(torch.eye(domain.n3, dtype=squares.dtype)).T
        return cls(factors, slices, noise.gather(1, ranks)[:, 0], profiles)

    def filled(self, subject: Tensor, missing: Tensor) -> tuple[Tensor, Doubt]:
        """A centred subject `(features, times)` with conditional means where it is `missing`."""
        values = subject.masked_fill(missing, 0)
        # Where whole visits are missing, all features share one pattern.
        seen = ~(missing[:1] if (missing == missing[:1]).all() else missing)
        both = seen[:, :, None] & seen[:, None]
        covariance = self.profiles * self.noise @ self.profiles.T
        padded = torch.where(both, covariance, covariance.diagonal().diag())
        precision = elimination.inv(padded)[0] * both

        weights = self.profiles.T @ precision @ self.profiles
        system = self._overlaps(weights)
        system.diagonal().add_(1)
        courses = self.profiles[:, self.slices]
        pull = (self.factors.T @ _times(values, precision) * courses.T).sum(1)
        signal = self.factors @ (courses * torch.linalg.solve(system, pull)).T
        rest = _times(values - signal, precision) @ self.profiles * self.noise
        lacking = self.noise - self.noise**2 * weights.diagonal(0, 1, 2).mean(0)
        filled = torch.where(missing, signal + rest @ self.profiles.T, values)
        return filled, Doubt(lacking, lacking + rest.square().mean(0))

    def _overlaps(self, weights: Tensor) -> Tensor:
        """The factors' inner products, where each feature has `weights` for pairs of slices."""
        factors, slices = self.factors, self.slices
        if len(weights) == 1:
            return factors.T @ factors * weights[0, slices][:, slices]
        overlaps = factors.new_empty(len(slices), len(slices))
        for k in slices.unique():
            overlaps[slices == k] = factors[:, slices == k].T @ (factors * weights[:, k, slices])
        return overlaps


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each row times its own matrix, or times the one that all share."""
    return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]
