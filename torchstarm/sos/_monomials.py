"""The list ξ of monomials, and their products."""

import itertools
import math
from collections.abc import Container, Iterable, Iterator, Sequence
from operator import sub
from typing import Any, NamedTuple

import numpy as np
import sympy

from torchstarm._inputs import check_count
from torchstarm.sos._expressions import Variables, as_monomial, as_terms, as_variables
from torchstarm.sos._polynomials import Exponents, Terms, times, with_power

MAX_MONOMIALS = 500
# The solver holds a dense matrix of this order.
MAX_COEFFICIENTS = 6000
# Pruning is quadratic in the number of monomials that it starts from.
_MAX_CANDIDATES = 5000


class Pruning(NamedTuple):
    """The monomials that a square can have, and the rest in the order that they were ruled out."""

    kept: list[Exponents]
    dropped: list[Exponents]


class Products:
    """The monomials that have a coefficient to match: 1, all ξ_p·ξ_q, and those of `support`.

    Attributes:
        pairs: at `[p, q]`, the place of ξ_p·ξ_q in `exponents`.
    """

    def __init__(self, basis: Sequence[Exponents], support: Iterable[Exponents]) -> None:
        place = {(0,) * len(basis[0]): 0}
        self.pairs = np.array(
            [[place.setdefault(times(p, q), len(place)) for q in basis] for p in basis]
        )
        self.exponents = list(place | dict.fromkeys(support, 0))

    def vector(self, terms: Terms) -> np.ndarray:
        return np.array([float(terms.get(exponents, 0)) for exponents in self.exponents])

    def check_size(self) -> None:
        if len(self.exponents) > MAX_COEFFICIENTS:
            raise ValueError(
                f"the problem is too large: it has {len(self.exponents)} coefficients to match, "
                f"and the limit is {MAX_COEFFICIENTS}. Pass a shorter list as monomials="
            )


def monomials(variables: Variables, degree: int) -> list[sympy.Expr]:
    """The monomials of degree at most `degree`, by degree and then lexicographically.

    Examples:
        >>> from sympy.abc import x, y
        >>> ts.sos.monomials([x, y], 2)
        [1, x, y, x**2, x*y, y**2]
    """
    symbols = as_variables(variables)
    degree = check_count(degree, "degree", minimum=0)
    return [as_monomial(e, symbols) for e in up_to(degree, len(symbols))]


def up_to(degree: int, count: int) -> list[Exponents]:
    """All monomials in `count` variables, in the order of `monomials`."""
    return list(_graded([degree] * count, 0, degree))


def given_basis(entries: Any, variables: Sequence[sympy.Symbol]) -> list[Exponents]:
    if not isinstance(entries, Iterable | sympy.MatrixBase):
        raise TypeError(f"monomials must be a list such as [1, x, x**2], got {entries!r}")
    basis: list[Exponents] = []
    for entry in entries:
        terms = as_terms(entry, variables, "each of monomials")
        if list(terms.values()) != [1]:
            raise ValueError(f"monomials must be products of the variables, got {entry}")
        if terms.keys() & basis:
            raise ValueError(f"monomials must be distinct, but {entry} is repeated")
        basis += terms
        _check_size(len(basis), MAX_MONOMIALS)
    if not basis:
        raise ValueError("monomials must not be empty")
    return basis


def default_basis(support: Iterable[Exponents], count: int, n3: int) -> list[Exponents]:
    """The monomials ξ for a polynomial in `count` variables with these terms."""
    support = set(support)
    degrees = {sum(exponents) for exponents in support} or {2}
    lowest, highest = min(degrees), max(degrees)
    if n3 > 1:
        degree = max(1, math.ceil(highest / 2))
        return _listed(_graded([degree] * count, int(degrees == {2}), degree), MAX_MONOMIALS)
    caps = [max(powers) // 2 for powers in zip((0,) * count, *support, strict=True)]
    candidates = _listed(_graded(caps, math.ceil(lowest / 2), highest // 2), _MAX_CANDIDATES)
    return _listed(pruned(candidates, support).kept, MAX_MONOMIALS) or [(0,) * count]


def pruned(basis: Sequence[Exponents], support: Container[Exponents]) -> Pruning:
    """Drop monomials whose diagonal Gram entry must be zero, until none is left.

    What remains lies within half the Newton polytope, and has the same sums of squares.
    """
    kept, dropped = dict.fromkeys(basis), []
    while True:
        before = len(kept)
        for monomial in list(kept):
            square = times(monomial, monomial)
            cofactors = (tuple(map(sub, square, other)) for other in kept if other != monomial)
            if square not in support and not any(cofactor in kept for cofactor in cofactors):
                del kept[monomial]
                dropped.append(monomial)
        if len(kept) == before:
            return Pruning(list(kept), dropped)


def shiftable(basis: Sequence[Exponents]) -> list[bool]:
    """For each variable, whether shifting it leaves the span of the monomials as it is."""
    members = set(basis)
    return [
        all(with_power(e, place, e[place] - 1) in members for e in basis if e[place])
        for place in range(len(basis[0]))
    ]


def _graded(caps: Sequence[int], lowest: int, highest: int) -> Iterator[Exponents]:
    """Exponents up to `caps`, by total degree and then lexicographically."""
    room = [sum(caps[place:]) for place in range(len(caps) + 1)]

    def complete(start: Exponents, degree: int) -> Iterator[Exponents]:
        place = len(start)
        if degree == 0:
            yield start + (0,) * (len(caps) - place)
            return
        for power in range(min(caps[place], degree), max(0, degree - room[place + 1]) - 1, -1):
            yield from complete((*start, power), degree - power)

    for degree in range(lowest, highest + 1):
        yield from complete((), degree)


def _listed(basis: Iterable[Exponents], limit: int) -> list[Exponents]:
    head = list(itertools.islice(basis, limit + 1))
    _check_size(len(head), limit)
    return head


def _check_size(count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(
            f"the problem is too large: it has over {limit} monomials, and the limit is "
            f"{MAX_MONOMIALS}. Lower the degree, or pass a shorter list as monomials="
        )
