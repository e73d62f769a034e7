"""f − γ = σ₀ + Σ σᵢ·gᵢ + Σ λⱼ·hⱼ in one frame, as linear equations on PSD blocks."""

from copy import copy
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._equations import Rows, assemble
from torchstarm.sos._framed_problem import Span, span_of
from torchstarm.sos._frames import Frame
from torchstarm.sos._monomials import Products
from torchstarm.sos._polynomials import Polynomial, Terms, largest, times
from torchstarm.sos._sets.ideal import Ideal
from torchstarm.sos._sets.problem import SetProblem
from torchstarm.sos._sets.trimming import Trimming, at_infinity

# A sum below this share of its terms is what float64 leaves of zero.
_CANCELLED = 1e-13


class Levelled(NamedTuple):
    """A polynomial in a frame, in units of its largest coefficient `size`.

    Attributes:
        significant: its terms, less those that are only the rounding of Floats.
        rounding: how far that may have moved each.
    """

    terms: Terms
    significant: Terms
    rounding: Terms
    size: Decimal

    @classmethod
    def of(cls, p: Polynomial, frame: Frame) -> "Levelled":
        terms, rounding, significant = frame.measure(p)
        size = largest(terms) or wide.ONE
        parts = ({e: c / size for e, c in part.items()} for part in (terms, significant, rounding))
        return cls(next(parts), next(parts), next(parts), size)


class Multiplier(NamedTuple):
    """σ₀ or a σᵢ.

    Attributes:
        place: in `SetProblem.bases`.
        weight: 1 or gᵢ.
        shifts: for each term of that, where it moves each of the `products` of σ.
    """

    place: int
    weight: Levelled
    span: Span
    products: Products
    shifts: dict[tuple[int, ...], np.ndarray]


class Relaxation:
    """The blocks are those of each multiplier in turn, less what trimming dropped.

    Args:
        spans: for the places in `problem.bases` that take part.

    Attributes:
        base: f at the centre.
        f: f − base.
        blur: the share of the coefficients that may be the rounding of Floats or of M.
        matrix: from the flattened blocks to the coefficients of σ₀ + Σ σᵢ·gᵢ.
        reduction: from the coefficients of a polynomial to the right sides of the `equations`.
        target: the right sides of f − base.
        one: those of 1.
    """

    def __init__(
        self, problem: SetProblem, f: Polynomial, frame: Frame, spans: dict[int, Span]
    ) -> None:
        self.problem, self.frame = problem, frame
        self.base = frame.substitute(f.terms).get(f.constant, wide.ZERO)
        self.f = Levelled.of(_without_constant(f, frame, self.base), frame)
        self.equalities = [Levelled.of(h, frame) for h in problem.region.zero]
        self.multipliers = [self._multiplier(place, span) for place, span in spans.items()]
        given = [self.f, *self.equalities, *(each.weight for each in self.multipliers)]
        growth = max((span.growth for span in spans.values()), default=0)
        self.blur = float(max(problem.epsilon * growth, *(largest(p.rounding) for p in given)))

        equalities = [h.significant for h in self.equalities]
        blur = max((largest(h.rounding) for h in self.equalities), default=0)
        self.ideal = Ideal(problem, equalities, float(blur))
        self.coefficients = problem.products.vector(self.f.significant)
        nothing = csr_array((len(problem.places), 0))
        self._whole = csr_array(hstack([nothing, *map(self._columns, self.multipliers)]))
        self.trimming = self._trim(self._whole, equalities)
        self._reduce()

    def without(self, coordinates: np.ndarray) -> "Relaxation":
        """A restriction, with these of the coordinates that trimming left set to zero too."""
        smaller, kept = copy(self), self.trimming.kept.copy()
        kept[np.flatnonzero(kept)[coordinates]] = False
        smaller.trimming = copy(self.trimming)
        smaller.trimming.kept = kept
        smaller._reduce()
        return smaller

    def blocks(self, entries: np.ndarray) -> list[np.ndarray]:
        """Wide blocks from those of the `equations`, with zeros where they are trimmed."""
        pieces, blocks = iter(self.equations.split(entries)), []
        for kept in self.trimming.by_block(self.trimming.kept):
            blocks.append(block := wide.zeros(len(kept), len(kept)))
            if kept.any():
                block[np.ix_(kept, kept)] = wide.array(((piece := next(pieces)) + piece.T) / 2)
        return blocks

    def idle(self) -> np.ndarray:
        """The projector onto the polynomials that the equalities make zero, as flattened blocks.

        Every moment matrix is singular there. Charging for them restores the dual's interior and
        changes no bound. Unlike a basis of the quotient ring, it keeps the symmetries.
        """
        rows, projectors = self.equations, []
        samples = np.random.default_rng(0).normal(size=(3, len(self.one)))
        for blocks in zip(*(rows.split(rows.moments(y)) for y in samples), strict=True):
            _, values, axes = np.linalg.svd(np.vstack(blocks), full_matrices=False)
            kernel = axes[values <= 1e-12 * values[0]]
            projectors.append((kernel.T @ kernel).ravel())
        entries = np.concatenate(projectors)
        return entries * (np.abs(entries) > _CANCELLED)

    def _multiplier(self, place: int, span: Span) -> Multiplier:
        problem, f = self.problem, self.problem.f
        one = Polynomial({f.constant: wide.ONE}, [], f.dimension)
        weight = Levelled.of([one, *problem.region.nonnegative][place], self.frame)
        products = Products(span.monomials, [])
        shifts = {
            e: np.array([problem.places[times(e, other)] for other in products.exponents])
            for e in weight.terms
        }
        return Multiplier(place, weight, span, products, shifts)

    def _columns(self, multiplier: Multiplier) -> csr_array:
        _, weight, span, products, shifts = multiplier
        count = len(products.exponents)
        shape = len(self.problem.places), count
        times_weight = csr_array(shape)
        for e, c in weight.significant.items():
            times_weight += csr_array((np.full(count, float(c)), (shifts[e], range(count))), shape)
        squares = assemble(products, span.slices.astype(float), self.problem.labels)
        return _product(times_weight, squares)

    def _trim(self, matrix: csr_array, equalities: list[Terms]) -> Trimming:
        count = self.problem.labels.max() + 1
        orders = [each.span.slices.shape[1] for each in self.multipliers for _ in range(count)]
        trimming = Trimming(matrix, orders)
        if orders and (y := at_infinity(self.problem, equalities)) is not None:
            trimming.drop(y)
        vanishes = (self.coefficients == 0) & ~self.ideal.touched
        vanishes[0] = False  # γ is there
        trimming.drop_lone_squares(vanishes)
        return trimming

    def _reduce(self) -> None:
        """To equations modulo the ideal, of unit length, in which γ has no negative weight."""
        quotient, self.matrix = self.ideal.quotient, self._whole[:, self.trimming.entries]
        rows = _product(quotient, self.matrix)
        lengths = np.sqrt((rows * rows).sum(1))
        signs = np.where(quotient[:, [0]].toarray()[:, 0] < 0, -1, 1)
        scales = diags_array(signs / np.where(lengths, lengths, 1))
        self.reduction = csr_array(scales @ quotient)
        orders = [int(kept.sum()) for kept in self.trimming.by_block(self.trimming.kept)]
        self.equations = Rows(csr_array(scales @ rows), [n for n in orders if n])
        self.one = self.reduction[:, [0]].toarray()[:, 0]
        self.target = _product(self.reduction, csr_array(self.coefficients[:, None])).toarray()[
            :, 0
        ]


def relaxation_of(problem: SetProblem, f: Polynomial, frame: Frame) -> Relaxation | None:
    """None if the frame mixes the monomials into equations that are too large."""
    spans = {}
    for place, basis in enumerate(problem.bases):
        if basis:
            if (span := span_of(problem, basis, frame)) is None:
                return None
            spans[place] = span
    return Relaxation(problem, f, frame, spans)


def _without_constant(f: Polynomial, frame: Frame, base: Decimal) -> Polynomial:
    """The rounding of the constant goes too, since it only moves γ."""
    shifted = (Polynomial(error, [], f.dimension) for error in f.errors)
    errors = [p.minus(frame.substitute(p.terms).get(f.constant, wide.ZERO)).terms for p in shifted]
    return f.minus(base)._replace(errors=errors)


def _product(left: csr_array, right: csr_array) -> csr_array:
    """Without the entries that cancel."""
    product = left @ right
    found = csr_array(product.multiply(abs(product) > _CANCELLED * (abs(left) @ abs(right))))
    found.eliminate_zeros()
    return found
