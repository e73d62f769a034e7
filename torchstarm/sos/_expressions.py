"""Between SymPy's expressions and our numbers."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from functools import lru_cache
from numbers import Number
from typing import Any, TypeAlias

import sympy

from torchstarm._inputs import TensorLike, as_tensor, check_finite, check_square
from torchstarm.algebra import representative
from torchstarm.kernels import precision
from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._polynomials import Exponents, Polynomial, Terms
from torchstarm.transforms._transform import TransformLike

Variables: TypeAlias = sympy.Symbol | Iterable[sympy.Symbol]

# A Float may be the result of this many roundings, unless it ends in this many zero bits.
_ROUNDINGS, _SPARE_BITS = 32, 12


def polynomial(gram: TensorLike, monomials: Iterable[sympy.Expr], M: TransformLike) -> sympy.Expr:
    """The polynomial ⟨Ξ, Q ⋆ Ξ⟩ = ξᵀ rep(Q) ξ of a Gram tensor Q, expanded.

    Args:
        gram: Q, `(n, n, n3)`.
        monomials: ξ, of length n·n3. Each run of n3 is a tube of Ξ.
        M: the transform.

    Examples:
        >>> from sympy.abc import x
        >>> ts.sos.polynomial([[[1, 2]]], [1, x], "identity")
        2.0*x**2 + 1.0
    """
    Q = as_tensor(gram, "gram").detach().cpu()
    check_square(Q, "gram")
    check_finite(Q, "gram")
    entries = [_as_expression(entry, "each of monomials") for entry in monomials]
    if Q.ndim != 3 or len(entries) != Q.shape[0] * Q.shape[-1]:
        raise ValueError(
            f"gram must have shape (n, n, n3) with n·n3 = {len(entries)}, the number of "
            f"monomials, got {tuple(Q.shape)}"
        )
    n, _, n3 = Q.shape
    matrix = representative(Q.to(precision.widest(Q.dtype, Q.device)), M)
    # An entry is known to the rounding of its own tube, or of the diagonal tubes that bound it.
    tubes = matrix.abs().reshape(n, n3, n, n3).amax((1, 3))
    roots = tubes.diagonal().sqrt()
    errors = (8 * precision.epsilon(Q.dtype) * tubes.maximum(roots.outer(roots))).tolist()
    sums: dict[sympy.Expr, float] = defaultdict(float)
    rounding: dict[sympy.Expr, float] = defaultdict(float)
    for p, row in enumerate(matrix.tolist()):
        for q, coefficient in enumerate(row):
            product = entries[p] * entries[q]
            sums[product] += coefficient
            rounding[product] = max(rounding[product], errors[p // n3][q // n3])
    return sympy.Add(*(c * term for term, c in sums.items() if abs(c) > rounding[term])).expand()


def as_variables(variables: Any) -> tuple[sympy.Symbol, ...]:
    if isinstance(variables, set | frozenset):
        raise TypeError("variables must be ordered, as the result depends on it, got a set")
    is_many = isinstance(variables, Iterable | sympy.MatrixBase) and not isinstance(variables, str)
    symbols = tuple(variables) if is_many else (variables,)
    if not all(isinstance(symbol, sympy.Symbol | sympy.Indexed) for symbol in symbols):
        raise TypeError(f"variables must be SymPy symbols, got {variables!r}")
    if not symbols or len(set(symbols)) < len(symbols):
        raise ValueError(f"variables must be one or more distinct symbols, got {list(symbols)}")
    return symbols


def as_polynomial(f: Any, variables: Sequence[sympy.Symbol], name: str = "f") -> Polynomial:
    terms = as_terms(f, variables, name)
    errors = [{exponents: wide.ROUNDING * c} for exponents, c in terms.items()]
    for share, part in _rounded_parts(_as_expression(f, name)):
        try:
            errors.append({e: share * c for e, c in as_terms(part, variables).items()})
        except ValueError:  # only the whole is a polynomial, as in (x² + 0.1·x)/x
            continue
    return Polynomial(terms, errors, len(variables))


def as_terms(f: Any, variables: Sequence[sympy.Symbol], name: str = "f") -> Terms:
    """The nonzero coefficients of a real polynomial, expanded without rounding."""
    expression = _as_expression(f, name)
    exact = expression.xreplace({c: sympy.Rational(c) for c in expression.atoms(sympy.Float)})
    try:
        found = _expanded(exact, variables)
    except sympy.PolynomialError as error:
        raise ValueError(f"{name} must be a polynomial in {list(variables)}, but {error}") from None
    terms = {}
    for exponents, coefficient in found:
        value = _as_wide(coefficient)
        if not math.isfinite(value):
            raise ValueError(
                f"{name} must be a polynomial in {list(variables)} with finite real numbers as "
                f"coefficients, but that of {as_monomial(exponents, variables)} is "
                f"{coefficient.evalf()}"
            )
        if value:
            terms[exponents] = value
    return terms


def as_monomial(exponents: Exponents, variables: Sequence[sympy.Expr]) -> sympy.Expr:
    return sympy.Mul(*(v**power for v, power in zip(variables, exponents, strict=True) if power))


def _expanded(
    expression: sympy.Expr, variables: Sequence[sympy.Symbol]
) -> list[tuple[Exponents, sympy.Expr]]:
    try:  # far quicker than Poly, but only for rational coefficients
        found = _rational_ring(tuple(variables)).from_expr(expression)
    except ValueError:
        return sympy.Poly(expression, *variables).terms()
    return [(exponents, sympy.QQ.to_sympy(c)) for exponents, c in found.terms()]


@lru_cache(maxsize=1)
def _rational_ring(variables: tuple[sympy.Symbol, ...]) -> Any:
    return sympy.ring(variables, sympy.QQ)[0]


def _as_wide(number: sympy.Expr) -> Decimal:
    """NaN for all but a real number."""
    if number.is_Rational:
        return Decimal(int(number.p)) / int(number.q)
    value = number.evalf(wide.DIGITS)
    return Decimal(str(value) if value.is_Float or value.is_zero else "NaN")


def _rounded_parts(expression: sympy.Expr) -> Iterator[tuple[Decimal, sympy.Expr]]:
    """For each Float, its relative error and the part of the expression that it multiplies.

    Those inside a power count as exact: rounding them leaves a square a square.
    """
    if expression.is_Float:
        used_bits = expression._mpf_[3]
        if used_bits > expression._prec - _SPARE_BITS:
            yield _ROUNDINGS / Decimal(2) ** expression._prec, expression
    elif expression.is_Add:
        for term in expression.args:
            yield from _rounded_parts(term)
    elif expression.is_Mul:
        for place, factor in enumerate(expression.args):
            others = expression.args[:place] + expression.args[place + 1 :]
            for share, part in _rounded_parts(factor):
                yield share, sympy.Mul(part, *others, evaluate=False)


def _as_expression(value: Any, name: str) -> sympy.Expr:
    if isinstance(value, sympy.Poly):
        return value.as_expr()
    if not isinstance(value, sympy.Expr | Number) or isinstance(value, sympy.MatrixBase):
        raise TypeError(f"{name} must be a SymPy expression, got {type(value).__name__}")
    return sympy.sympify(value)
