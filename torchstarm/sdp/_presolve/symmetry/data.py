"""A program as the search for symmetry reads it: in NumPy's double precision, with unit rows."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from torchstarm.sdp._cones import Cone
from torchstarm.sdp._program.constraints import Constraints
from torchstarm.sdp._program.program import Program
from torchstarm.sdp._program.sparse import SparseConstraints

DIAGONAL, REAL, IMAGINARY = range(3)


def as_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).astype(np.float64, copy=False)


class Entries(NamedTuple):
    """Places in the program's vector, with their two coordinates, their kind and a value."""

    places: np.ndarray
    first: np.ndarray
    second: np.ndarray
    kinds: np.ndarray
    values: np.ndarray


class Data:
    """The constraints are shared by the items, whose symmetry is that of a random combination.

    Attributes:
        rows: the constraint of each of the `entries`.
        lengths: what each constraint was divided by.
        b, c: of the combination.
    """

    def __init__(self, program: Program, rng: np.random.Generator) -> None:
        self.cones, self.m = program.cone.cones, program.b.shape[1]
        self.size, self.order = program.c.shape[1], program.cone.order
        self._starts = np.cumsum([0, *program.cone.sizes])
        self._firsts = np.cumsum([0, *program.cone.orders])
        rows, places, values = zip(*map(_listed, program.A.parts), strict=True)
        self.rows, self.entries = np.concatenate(rows), self._located(places, values)
        scales = as_numpy(program.A.rows[0])
        self.lengths = scales * np.sqrt(np.bincount(self.rows, self.entries.values**2, self.m))
        self.lengths[self.lengths == 0] = 1
        self.entries.values[:] *= (scales / self.lengths)[self.rows]
        self.b = _combined(as_numpy(program.b) / self.lengths, rng)
        self.c = _combined(as_numpy(program.c), rng)

    def entries_of(self, vector: np.ndarray, is_listed: np.ndarray) -> Entries:
        pieces = np.split(is_listed, self._starts[1:-1])
        places = [np.flatnonzero(piece) for piece in pieces]
        starts = zip(places, self._starts, strict=False)
        return self._located(places, [vector[own + start] for own, start in starts])

    @cached_property
    def matrix(self) -> csr_array:
        where = self.rows, self.entries.places
        return csr_array((self.entries.values, where), (self.m, self.size))

    @cached_property
    def has_overlaps(self) -> bool:
        """Whether two constraints share an entry. If not, they are orthogonal."""
        places = np.sort(self.entries.places)
        return bool((places[1:] == places[:-1]).any())

    def blocks(self, vector: np.ndarray) -> Iterator[tuple[Cone, np.ndarray]]:
        """Views `(count, order, order, 1 or 2)`, with the real and imaginary parts last."""
        for cone, piece in zip(self.cones, np.split(vector, self._starts[1:-1]), strict=True):
            yield cone, piece.reshape(cone.count, cone.order, cone.order, -1)

    def _located(self, places: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> Entries:
        """From the places within each cone."""
        found = []
        for cone, own, start, first in zip(
            self.cones, places, self._starts, self._firsts, strict=False
        ):
            entry = own >> 1 if cone.is_complex else own
            line = entry // cone.order
            other = line // cone.order * cone.order + entry - line * cone.order
            kinds = (line != other).astype(np.intp)
            if cone.is_complex:
                kinds[own & 1 == 1] = IMAGINARY
            found.append((own + start, line + first, other + first, kinds))
        return Entries(*map(np.concatenate, (*zip(*found, strict=True), values)))


def largest(values: np.ndarray) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))


def as_matrices(parts: np.ndarray) -> np.ndarray:
    """Real and imaginary parts `(..., 1 or 2)` as numbers."""
    return parts[..., 0] if parts.shape[-1] == 1 else parts[..., 0] + 1j * parts[..., 1]


def _listed(part: Constraints) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values = as_numpy(part.values[0])
    if isinstance(part, SparseConstraints):
        return part.rows.numpy(force=True), part.columns.numpy(force=True), values
    found = np.flatnonzero(values != 0)
    return *np.divmod(found, part.cone.size), values.ravel()[found]


def _combined(items: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if len(items) == 1:
        return items[0]
    sizes = np.abs(items).max(1, initial=0)
    return (rng.uniform(1, 2, len(items)) / np.where(sizes > 0, sizes, 1)) @ items
