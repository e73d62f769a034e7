"""One SDP over a stack of slices, and how far a point is from solving it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

# A bound this many times larger than its row seems not to bind, and SCS does not see it.
_LOOSE = 1e3


class Verdict(NamedTuple):
    """The worst relative error of a point, and the size that each diagonal entry proves to have."""

    error: float
    sizes: Tensor


@dataclass(frozen=True)
class Program:
    """Maximise ⟨rows[0], X⟩ over PSD slices X `(count, n, n)`, with ⟨rows[1:], X⟩ = or ≤ bounds.

    Attributes:
        rows: Hermitian, `(1 + m, count, n, n)`.
        bounds: `(m,)`; infinite where there is no bound.
        equalities: how many of the constraints are equalities. They come first.
        noise: the relative rounding error of the data.
    """

    rows: Tensor
    bounds: Tensor
    equalities: int
    noise: float

    def in_basis(self, T: Tensor) -> Self:
        """The program for X̃, where X = T X̃ Tᴴ, with every row of unit length."""
        rows = T.mH @ self.rows @ T
        lengths = _or_one(rows.detach().abs().amax((1, 2, 3)))  # first, so that no square overflows
        lengths = lengths * _or_one(
            torch.linalg.vector_norm(rows.detach().flatten(1) / lengths[:, None], dim=1)
        )
        # A row of zeros has no scale: it always holds or never does, however small its bound.
        signs = self.bounds.detach().sign()
        trivial = signs.where(self.is_equality | (signs < 0), torch.inf)
        bounds = torch.where(rows[1:].flatten(1).any(1), self.bounds / lengths[1:], trivial)
        return replace(self, rows=rows / _per_row(lengths), bounds=bounds)

    def detach(self) -> Self:
        return replace(self, rows=self.rows.detach(), bounds=self.bounds.detach())

    @property
    def is_equality(self) -> Tensor:
        return torch.arange(len(self.bounds), device=self.bounds.device) < self.equalities

    @property
    def is_loose(self) -> Tensor:
        """For rows of unit length, in a basis where X is of order one."""
        return ~self.is_equality & (self.bounds > _LOOSE)

    @property
    def weights(self) -> Tensor:
        """The largest entry of each row beside each diagonal entry of X, `(1 + m, count, n)`."""
        return self.rows.abs().amax(-1)

    def judge(self, X: Tensor, y: Tensor) -> Verdict:
        """Measure each constraint, and the value, on its own scale at a PSD X and multipliers y."""
        products = (self.rows.conj() * X).real.sum((1, 2, 3))
        value, excess = products[0], products[1:] - self.bounds
        violations = torch.where(self.is_equality, excess.abs(), excess.clamp_min(0))

        # A constraint's scale is the larger of its bound and of what its terms could add up to.
        diagonal = X.diagonal(0, -2, -1).real.clamp_min(0)
        terms = self.rows[1:].abs() * (diagonal[:, :, None] * diagonal[:, None, :]).sqrt()
        floors = torch.where(self.bounds == 0, 1, self.bounds.abs())
        value_scale = value.abs().clamp_min(self._least_gain())
        scales = torch.cat([value_scale[None], terms.sum((1, 2, 3)).maximum(floors)])

        # An entry that X leaves at zero gets the size at which it would start to matter.
        matters = (_per_row(scales)[..., 0] / self.weights).amin(0).nan_to_num(posinf=1)
        sizes = matters.maximum(diagonal)
        primal = (violations / scales[1:]).amax() if len(y) else value.new_zeros(())
        if not self.rows[0].any():
            return Verdict(float(primal), sizes)

        S = (_per_row(y) * self.rows[1:]).sum(0) - self.rows[0]
        roots = sizes.sqrt()
        untapped = -torch.linalg.eigvalsh(roots[:, :, None] * S * roots[:, None, :]).amin()
        gap = (value - y @ self.bounds.where(y != 0, 0)).abs()
        uncertainty = torch.stack([gap, y.abs() @ violations, untapped]).amax()
        return Verdict(float(primal.maximum(uncertainty / value_scale)), sizes)

    def _least_gain(self) -> float:
        """The scale of a value of zero: the objective's smallest part, which no penalty widens."""
        eigenvalues = torch.linalg.eigvalsh(self.rows[0]).abs()
        parts = torch.cat([self.weights[0].flatten(), self.significant(eigenvalues).flatten()])
        return float(parts[parts > 0].amin()) if parts.any() else 1.0

    def significant(self, eigenvalues: Tensor) -> Tensor:
        """With zero for those that are within rounding of the largest of their slice."""
        blur = self.noise * eigenvalues.shape[-1] * eigenvalues.abs().amax(-1, True)
        return eigenvalues.where(eigenvalues.abs() > blur, 0)


def _per_row(values: Tensor) -> Tensor:
    return values[:, None, None, None]


def _or_one(lengths: Tensor) -> Tensor:
    return lengths.where(lengths > 0, 1)
