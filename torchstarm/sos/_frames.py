"""Centred and scaled variables u, with x = centre + radii·u, and how to choose them."""

import itertools
import math
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import scipy.optimize

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._polynomials import (
    Exponents,
    Polynomial,
    Terms,
    added,
    gradient,
    largest,
    of_degree,
)

# A polynomial that a shift would expand into more terms than this stays where it is.
_MAX_EXPANSION = 10**6
# A shift that moves the leading terms less than this, relatively, is left to the lower ones.
_UNDETERMINED = Decimal("1e-10")


class Measured(NamedTuple):
    """The terms of f in u, how far rounding may have moved each, and those that exceed that."""

    terms: Terms
    rounding: Terms
    significant: Terms


class Frame:
    """A change of variables, applied to points, polynomials and linear functionals."""

    def __init__(self, centre: np.ndarray, radii: np.ndarray | None = None) -> None:
        self.centre = centre
        self.radii = wide.array(np.ones(len(centre))) if radii is None else radii
        self._expansions: dict[Exponents, list[tuple[Exponents, Decimal]]] = {}

    def inverse(self) -> "Frame":
        return Frame(-self.centre / self.radii, 1 / self.radii)

    def to_user(self, u: np.ndarray) -> np.ndarray:
        return self.centre + self.radii * u

    def from_user(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.radii

    def expansion(self, exponents: Exponents) -> list[tuple[Exponents, Decimal]]:
        """A monomial of x as terms in u."""
        if exponents not in self._expansions:
            places = [place for place, power in enumerate(exponents) if power]
            terms, lowered = [], list(exponents)
            for choice in itertools.product(*(self._binomial(i, exponents[i]) for i in places)):
                weight = wide.ONE
                for place, (power, factor) in zip(places, choice, strict=True):
                    lowered[place] = power
                    weight *= factor
                terms.append((tuple(lowered), weight))
            self._expansions[exponents] = terms
        return self._expansions[exponents]

    def substitute(self, terms: Terms) -> Terms:
        """A polynomial of x as one of u, without the terms that cancel to our own rounding."""
        parts = [(e, c * weight) for old, c in terms.items() for e, weight in self.expansion(old)]
        bounds = added((e, abs(part)) for e, part in parts)
        return {e: c for e, c in added(parts).items() if abs(c) > wide.ROUNDING * bounds[e]}

    def measure(self, f: Polynomial) -> Measured:
        terms = self.substitute(f.terms)
        rounding = added((e, abs(c)) for each in f.errors for e, c in self.substitute(each).items())
        significant = {e: c for e, c in terms.items() if abs(c) > rounding.get(e, 0)}
        return Measured(terms, rounding, significant)

    def _binomial(self, place: int, power: int) -> list[tuple[int, Decimal]]:
        centre, radius = self.centre[place], self.radii[place]
        if not centre:
            return [(power, radius**power)]
        return [
            (k, math.comb(power, k) * centre ** (power - k) * radius**k) for k in range(power + 1)
        ]


def can_shift(support: Iterable[Exponents]) -> bool:
    return sum(math.prod(power + 1 for power in e) for e in support) <= _MAX_EXPANSION


def centroid(f: Polynomial, moving: int | None = None) -> np.ndarray:
    """The centre at which the terms below the leading ones are least. It moves as f does.

    In one variable it is the mean of the roots. A shift by t adds t·∇(degree d) to the terms of
    degree d − 1, so least squares gives t. Directions that this leaves open pass to degree d − 1.
    Only the first `moving` variables are shifted, if that is given.
    """
    centre, terms = wide.zeros(f.dimension), f.terms
    directions = list(wide.array(np.eye(f.dimension)[:moving])) if can_shift(terms) else []
    for degree in range(f.degree, 0, -1):
        leading = of_degree(terms, degree)
        if not (directions and leading):
            continue
        shift, directions = _least_squares_shift(leading, terms, directions)
        if shift.any():
            moved = centre + shift
            centre = moved * (np.abs(moved) > wide.ROUNDING * np.abs(shift))
            # What is left of a cancelled term is the centre's error, and must not steer it again.
            traces = {e: _UNDETERMINED * abs(c) for e, c in of_degree(terms, degree - 1).items()}
            terms = Frame(centre).measure(f).significant
            terms = {e: c for e, c in terms.items() if abs(c) > traces.get(e, 0)}
    return centre


def outer_radii(terms: Terms, count: int) -> np.ndarray:
    """Radii beyond which the terms of top degree decide the sign."""
    top = max(map(sum, terms), default=0)
    weights = [1 + 10 * len(terms) * (sum(exponents) == top) for exponents in terms]
    return envelope(terms, weights, terms, [], count)


def balanced_radii(terms: Terms, floors: Terms, capped: list[Exponents], count: int) -> np.ndarray:
    """Radii that bring the terms as near to one size as they can be.

    Args:
        floors: further terms that the largest must not fall below.
        capped: monomials whose unit may not exceed the largest coefficient, so that an error that
            is small in u is small in x.
    """
    covered = floors | {e: max(abs(c), floors.get(e, wide.ZERO)) for e, c in terms.items()}
    return envelope(terms, [1] * len(terms), covered, [*covered, *capped], count)


def envelope(
    terms: Terms, weights: list[int], covered: Terms, capped: list[Exponents], count: int
) -> np.ndarray:
    """The radii r of the lowest c·r^−μ above the `covered` coefficients, by a linear program."""
    if not terms:
        return wide.array(np.ones(count))

    def lift(exponents: Iterable[Exponents]) -> np.ndarray:
        """Rows that give log(c·r^−μ) from the positive and negative parts of log c and −log r."""
        rows = np.array([(1, *e) for e in exponents], dtype=float).reshape(-1, count + 1)
        return np.hstack([rows, -rows])

    sizes = np.array([wide.log10(c) for c in covered.values()]) - wide.log10(largest(covered))
    fit = scipy.optimize.linprog(
        weights @ lift(terms) / len(terms) + 1e-4,  # among equally low envelopes, rescale least
        A_ub=np.vstack([-lift(covered), lift(capped)]),
        b_ub=np.concatenate([-sizes, np.zeros(len(capped))]),
    )
    positive, negative = fit.x.reshape(2, -1)
    return _powers_of_ten((negative - positive)[1:])


def _powers_of_ten(logarithms: np.ndarray) -> np.ndarray:
    """To three digits."""
    return np.array([Decimal(f"{10 ** (e % 1):.2f}e{math.floor(e)}") for e in logarithms])


def _least_squares_shift(
    leading: Terms, terms: Terms, directions: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The shift along `directions` that best cancels the next degree, and those left open."""
    count = len(directions[0])
    partials = gradient(leading, count)
    rows = list(dict.fromkeys(e for partial in partials for e in partial))
    # Rows are weighed in units that level the leading terms, so that stretching changes nothing.
    exponents = np.array([(1, *e) for e in leading], dtype=float)
    levels = np.linalg.lstsq(exponents, [wide.log10(c) for c in leading.values()], rcond=None)[0]
    weights = _powers_of_ten(-np.array(rows) @ levels[1:])

    def column(part: Terms) -> np.ndarray:
        return weights * np.array([part.get(row, wide.ZERO) for row in rows])

    def reduce(effect: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for known_effect, known_shift in orthonormal:
            overlap = known_effect @ effect
            effect, shift = effect - overlap * known_effect, shift - overlap * known_shift
        return effect, shift

    columns = np.array([column(partial) for partial in partials])
    orthonormal: list[tuple[np.ndarray, np.ndarray]] = []
    left_open = []
    for direction in directions:
        used = direction != 0
        effect, shift = reduce(direction[used] @ columns[used], direction)
        length = wide.norm(effect)
        if length > _UNDETERMINED * wide.norm(np.abs(direction[used]) @ np.abs(columns[used])):
            orthonormal.append((effect / length, shift / length))
        else:
            left_open.append(shift)
    shift = reduce(column(terms), wide.zeros(count))[1]
    # What is rounding beside the rest of the shift, in those units, is zero.
    sizes = np.abs(shift) * _powers_of_ten(levels[1:])
    return shift * (sizes > wide.ROUNDING * sizes.max()), left_open
