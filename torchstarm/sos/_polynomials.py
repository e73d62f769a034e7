"""Polynomials as numbers: a map from tuples of exponents to wide coefficients."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from operator import add
from typing import NamedTuple, TypeAlias

import numpy as np

from torchstarm.sos import _wide_arithmetic as wide

Exponents: TypeAlias = tuple[int, ...]
Terms: TypeAlias = dict[Exponents, Decimal]


class Polynomial(NamedTuple):
    """The user's f, and what rounding may have done to it.

    Attributes:
        terms: the nonzero coefficients, with each Float taken at its exact value.
        errors: any of these, times a number between −1 and 1, may have been added to f.
        dimension: the number of variables.
    """

    terms: Terms
    errors: list[Terms]
    dimension: int

    @property
    def constant(self) -> Exponents:
        return (0,) * self.dimension

    @property
    def degree(self) -> int:
        return max(map(sum, self.terms), default=0)

    def minus(self, gamma: Decimal, error: Decimal = wide.ZERO) -> "Polynomial":
        terms = added([*self.terms.items(), (self.constant, -gamma)])
        return self._replace(terms=terms, errors=[*self.errors, {self.constant: error}])


def times(left: Exponents, right: Exponents) -> Exponents:
    return tuple(map(add, left, right))


def with_power(exponents: Exponents, place: int, power: int) -> Exponents:
    return (*exponents[:place], power, *exponents[place + 1 :])


def added(terms: Iterable[tuple[Exponents, Decimal]]) -> Terms:
    """Like terms collected, and zeros dropped."""
    sums: Terms = defaultdict(Decimal)
    for exponents, coefficient in terms:
        sums[exponents] += coefficient
    return {exponents: total for exponents, total in sums.items() if total}


def of_degree(terms: Terms, degree: int) -> Terms:
    return {exponents: c for exponents, c in terms.items() if sum(exponents) == degree}


def varying(terms: Terms) -> Terms:
    return {exponents: c for exponents, c in terms.items() if any(exponents)}


def largest(terms: Terms) -> Decimal:
    return max(map(abs, terms.values()), default=wide.ZERO)


def gradient(terms: Terms, count: int) -> list[Terms]:
    partials: list[Terms] = [{} for _ in range(count)]
    for exponents, coefficient in terms.items():
        for place, power in enumerate(exponents):
            if power:
                partials[place][with_power(exponents, place, power - 1)] = power * coefficient
    return partials


def monomial_values(monomials: Iterable[Exponents], point: np.ndarray) -> np.ndarray:
    return Evaluator([{exponents: wide.ONE} for exponents in monomials], len(point))(point)


class Evaluator:
    """Evaluates several polynomials at once: points `(..., count)` give `(..., polynomials)`.

    The points may be float64 or wide, and the values follow.
    """

    def __init__(self, polynomials: Sequence[Terms], count: int) -> None:
        filled = [terms or {(0,) * count: wide.ZERO} for terms in polynomials]
        place: dict[Exponents, int] = {}
        self._monomials = [place.setdefault(e, len(place)) for terms in filled for e in terms]
        self._starts = np.cumsum([0, *map(len, filled[:-1])])
        self._wide = np.array([c for terms in filled for c in terms.values()], dtype=object)
        self._floats = self._wide.astype(float)

        # Each monomial lists only the variables that it has, padded with zeroth powers.
        exponents = np.array(list(place))
        width = max(1, np.count_nonzero(exponents, axis=1).max())
        self._variables = np.argsort(exponents == 0, axis=1, kind="stable")[:, :width]
        self._powers = np.take_along_axis(exponents, self._variables, 1)
        self._highest = exponents.max()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self._terms(points), self._starts, axis=-1)

    def magnitudes(self, points: np.ndarray) -> np.ndarray:
        """The sums of the absolute values of the terms."""
        return np.add.reduceat(np.abs(self._terms(points)), self._starts, axis=-1)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Values in float64, as a share of their terms."""
        return self(points) / self.magnitudes(points).clip(1e-300)

    def ceilings(self, points: np.ndarray) -> np.ndarray:
        """Values in float64, plus what its rounding may have taken from them."""
        terms = self._terms(points)
        return np.add.reduceat(terms + 1e-15 * np.abs(terms), self._starts, axis=-1)

    def _terms(self, points: np.ndarray) -> np.ndarray:
        powers = np.ones((*points.shape, self._highest + 1), points.dtype)
        powers[..., 1:] = points[..., None]
        monomials = powers.cumprod(-1)[..., self._variables, self._powers].prod(-1)
        coefficients = self._wide if points.dtype == object else self._floats
        return coefficients * monomials[..., self._monomials]
