"""The user's constraints and degree, checked, and the monomials of each multiplier."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import sympy

from torchstarm.sos._expressions import as_polynomial, as_variables
from torchstarm.sos._monomials import MAX_COEFFICIENTS, MAX_MONOMIALS, Products, up_to
from torchstarm.sos._polynomials import Exponents, Polynomial
from torchstarm.sos._problem import Problem
from torchstarm.symmetry import Representation
from torchstarm.transforms._transform import TransformLike

Constraints: TypeAlias = sympy.Expr | Iterable[sympy.Expr] | None

# Products of an entry of a Gram matrix and a term of its constraint: the nonzeros of the SDP.
_MAX_TERMS = 10**7
# The products of a monomial and an equality are factorised densely.
_MAX_PRODUCTS = 12_000


class Region(NamedTuple):
    """The set on which every `nonnegative` polynomial is so, and every `zero` one vanishes."""

    variables: tuple[sympy.Symbol, ...]
    nonnegative: list[Polynomial]
    zero: list[Polynomial]

    @classmethod
    def of(cls, variables: Any, nonnegative: Constraints, zero: Constraints) -> "Region":
        symbols = as_variables(variables)
        return cls(
            symbols, _read(nonnegative, symbols, "nonnegative"), _read(zero, symbols, "zero")
        )

    @property
    def constraints(self) -> list[Polynomial]:
        return self.nonnegative + self.zero


class SetProblem(Problem):
    """f over a region. All monomials up to the degree have a coefficient to match.

    Attributes:
        is_given: whether the user chose the monomials.
        bases: the monomials of σ₀ and of each σᵢ. A constraint that says nothing has none.
        places: of each monomial in `products.exponents`.
    """

    def __init__(
        self,
        f: Any,
        region: Region,
        degree: int | None,
        M: TransformLike,
        monomials: Any,
        symmetry: Representation | None,
        tol: float,
    ) -> None:
        self.region, self.is_given = region, monomials is not None
        super().__init__(
            f, region.variables, M, monomials, symmetry, tol, free_constant=True, degree=degree
        )
        self.bases = [self.basis, *map(self._basis_beside, region.nonnegative)]
        self.places = {exponents: place for place, exponents in enumerate(self.products.exponents)}
        pairs = zip(self.bases[1:], region.nonnegative, strict=True)
        terms = sum(len(basis) ** 2 * len(g.terms) for basis, g in pairs)
        self._limit(terms, "terms in the products of inequalities and multipliers", _MAX_TERMS)

    def may_follow(self, monomials: tuple[sympy.Expr, ...]) -> bool:
        """A result lists only those that trimming left."""
        return set(monomials) <= set(self.monomials)

    def _degrees(self) -> dict[str, int]:
        lists = {"nonnegative": self.region.nonnegative, "zero": self.region.zero}
        return super()._degrees() | {
            f"{name}[{place}]": p.degree for name in lists for place, p in enumerate(lists[name])
        }

    def _monomials(
        self, basis: list[Exponents] | None, free_constant: bool
    ) -> tuple[list[Exponents], Products]:
        self._limit(self._count(self.degree), "coefficients to match", MAX_COEFFICIENTS)
        products = sum(self._count(self.degree - h.degree) for h in self.region.zero if h.terms)
        self._limit(products, "coefficients in the multipliers of equalities", _MAX_PRODUCTS)
        if basis is None:
            self._limit(self._count(self.degree // 2), "monomials", MAX_MONOMIALS)
            basis = up_to(self.degree // 2, self.f.dimension)
        return basis, Products(basis, up_to(self.degree, self.f.dimension))

    def _basis_beside(self, g: Polynomial) -> list[Exponents]:
        if g.degree == 0 and g.terms.get(g.constant, 0) >= 0:
            return []
        return [
            exponents for exponents in self.basis if 2 * sum(exponents) + g.degree <= self.degree
        ]

    def _count(self, degree: int) -> int:
        return math.comb(self.f.dimension + degree, self.f.dimension)

    def _limit(self, count: int, what: str, limit: int) -> None:
        if count > limit:
            raise ValueError(
                f"the relaxation is too large: at degree {self.degree} in {self.f.dimension} "
                f"variables it has {count} {what}, and the limit is {limit}"
            )


def _read(given: Any, variables: tuple[sympy.Symbol, ...], name: str) -> list[Polynomial]:
    if given is None:
        return []
    if isinstance(given, set | frozenset | dict):
        got = type(given).__name__
        raise TypeError(f"{name} must be a list, whose order the multipliers follow, got a {got}")
    is_many = isinstance(given, Iterable | sympy.MatrixBase) and not isinstance(given, str)
    polynomials = []
    for place, entry in enumerate(given if is_many else [given]):
        if isinstance(entry, bool | sympy.Rel | sympy.logic.boolalg.BooleanAtom):
            raise TypeError(
                f"{name}[{place}] must be a polynomial, got the comparison {entry}. Write a ≥ b as "
                "nonnegative=[a - b], and a = b as zero=[a - b]"
            )
        polynomials.append(as_polynomial(entry, variables, f"{name}[{place}]"))
    return polynomials
