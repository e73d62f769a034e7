"""X = R·Rᵀ, for constraints that each fix a positive sum over their own diagonal entries.

The rows of R that belong to one constraint then lie on a sphere. A complex coordinate has two rows.
Rows are scaled so that the objective's matrix C has norm at most 1 on them, beside its diagonal.
"""

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem, as_rows, or_one
from torchstarm.kernels import decompositions
from torchstarm.kernels.sparse import Pattern, Product
from torchstarm.sdp._cones.product import join
from torchstarm.sdp._program.diagonal import as_diagonal
from torchstarm.sdp._program.program import Program
from torchstarm.sdp._program.sparse import add_up


def has_spheres(program: Program) -> bool:
    A = as_diagonal(program.A)
    if A is None or len(A.rows) != A.order or not A.rows.bincount(minlength=A.m).all():
        return False
    is_positive = A.values * program.b[:, A.rows] > 0
    return bool(is_positive.all() & A.coordinates.bincount(minlength=A.order).all())


class Spheres(PerItem):
    """The program max ⟨C·R, R⟩ + `offset`, for R `(items, rows, rank)` on the spheres.

    Attributes:
        masses: `(items, rows, 1)`, the squared radius of each row's sphere.
    """

    per_item = ("masses", "offset", "_values", "_scales", "_shifts", "_b")

    def __init__(self, program: Program) -> None:
        A, self._cone, self._b = as_diagonal(program.A), program.cone, program.b
        assert A is not None
        coordinate, (j, k), c, diagonal = _real_entries(program)
        entry = A.coordinates.argsort()[coordinate]
        self._sphere, rows = A.rows[entry], len(coordinate)
        self._is_single = rows == A.m
        units = (program.b[:, self._sphere] / A.values[:, entry]).sqrt()
        c, diagonal = c * units[:, j] * units[:, k], diagonal * units**2

        # A multiple of I within a sphere is a constant, and would only slow the method.
        counts = self._summed(torch.ones_like(diagonal[:1]))
        self._shifts = self._summed(diagonal) / counts
        self.offset, diagonal = (self._shifts / counts).sum(1), diagonal - self._shifts
        masses = self._summed(add_up(c.abs(), j, rows) + diagonal.abs())
        lightest = or_one(masses.masked_fill(masses == 0, torch.inf).amin(1).nan_to_num(0, 0))
        masses = torch.where(masses > 0, masses, lightest[:, None])
        roots, each = masses.sqrt(), torch.arange(rows, device=c.device)
        self.masses, self._scales = masses[..., None], (units / roots)[..., None]
        self._values = torch.cat([c / roots[:, j] / roots[:, k], diagonal / masses], 1)
        self._pattern = Pattern(torch.cat([j, each]), torch.cat([k, each]), (rows, rows))

    def objective(self) -> Product:
        return self._pattern.product(self._values)

    def slack(self, multipliers: Tensor, dtype: torch.dtype) -> Product:
        """The product with diag(multipliers) − C."""
        values = -self._values
        values[:, -multipliers.shape[1] :] += multipliers[..., 0]
        return self._pattern.product(values.to(dtype))

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """`(items, rows, 1)`: the inner product over each row's sphere."""
        sums = (first * second).sum(2, keepdim=True)
        return sums if self._is_single else self._summed(sums[..., 0])[..., None]

    def nearest(self, R: Tensor) -> Tensor:
        return R * (self.masses / self.inner(R, R)).sqrt()

    def x(self, R: Tensor) -> Tensor:
        return join([as_rows(F @ F.mH) for F in self._factors(self._scales * R)])

    def y(self, multipliers: Tensor) -> Tensor:
        prices = (multipliers * self.masses)[..., 0] + self._shifts
        return torch.zeros_like(self._b).index_copy_(1, self._sphere, prices) / self._b

    def factor(self, x: Tensor, probes: Tensor) -> Tensor:
        """An R with R·Rᵀ = X if it is wide enough, by Nyström's sketch with these `probes`."""
        rows = []
        for X, P in zip(self._cone.blocks(x), self._factors(probes), strict=True):
            values, vectors = decompositions.eigh(P.mH @ (sketch := X @ P))
            floor = or_one(torch.finfo(values.dtype).eps ** 0.5 * values[..., -1:])
            F = sketch @ (vectors * torch.maximum(values, floor).rsqrt()[..., None, :])
            rows.append((torch.stack([F.real, F.imag], 3) if F.is_complex() else F).flatten(1, -2))
        return torch.cat(rows, 1) / self._scales

    def _factors(self, R: Tensor) -> list[Tensor]:
        """Each cone's `(items, count, order, rank)`."""
        cones, factors = self._cone.cones, []
        heights = [cone.count * cone.order * (1 + cone.is_complex) for cone in cones]
        for cone, rows in zip(cones, R.split(heights, 1), strict=True):
            F = torch.complex(rows[:, ::2], rows[:, 1::2]) if cone.is_complex else rows
            factors.append(F.unflatten(1, (cone.count, cone.order)))
        return factors

    def _summed(self, per_row: Tensor) -> Tensor:
        return add_up(per_row, self._sphere, self._b.shape[1]).index_select(1, self._sphere)


def _real_entries(program: Program) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each row's coordinate; then C's places and values off the diagonal, and its diagonal."""
    coordinates, places, values, first, rows = [], [], [], 0, 0
    for cone, c in zip(program.cone.cones, program.cone.split(program.c), strict=True):
        columns, order = c.nonzero()[:, 1].unique(), cone.count * cone.order
        block, a, b, is_imaginary = cone.locate(columns)
        pairs, kept = (block * cone.order + torch.stack([a, b]))[:, a != b], c[:, columns[a != b]]
        if cone.is_complex:  # u + iv acts on a real and an imaginary row as [[u, −v], [v, u]]
            (j, k), turn = 2 * pairs, is_imaginary[a != b].long()
            pairs = torch.stack([torch.cat([j + turn, j + 1 - turn]), torch.cat([k, k + 1])])
            kept = torch.cat([kept, kept * (1 - 2 * turn)], 1)
        own = torch.arange(first, first + order, device=c.device)
        coordinates.append(own.repeat_interleave(1 + cone.is_complex))
        places.append(rows + pairs)
        values.append(kept)
        first, rows = first + order, rows + len(coordinates[-1])
    coordinate, diagonal = torch.cat(coordinates), program.cone.diagonal(program.c)
    return coordinate, torch.cat(places, 1), torch.cat(values, 1), diagonal[:, coordinate]
