"""An identity in the user's variables: the squares, the Gram tensors and the multipliers."""

from decimal import Decimal
from typing import Any

import numpy as np
import sympy

from torchstarm._iterative.status import Status
from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._expressions import as_monomial
from torchstarm.sos._polynomials import Evaluator, Polynomial, Terms, added, largest
from torchstarm.sos._results import Decomposition
from torchstarm.sos._sets.identity import Identity, over_monomials
from torchstarm.sos._squares import coefficient_rows, gram_tensor

# The digits that are left of the identity once its terms have cancelled.
_DIGITS = 15


def residual(identity: Identity, left: Polynomial) -> float:
    """Relative to the largest coefficient of the `left` side, in the frame and out of it."""
    relaxation = identity.relaxation
    errors = dict(zip(relaxation.problem.places, identity.errors * relaxation.f.size, strict=True))
    given = largest(relaxation.frame.inverse().substitute(added(errors.items())))
    return max(identity.residual, float(given / (largest(left.terms) or wide.ONE)))


def evidence(identity: Identity, left: Polynomial, spare: Decimal = wide.ZERO) -> dict[str, Any]:
    """The fields of a `LowerBound` that show the identity for the `left` side.

    Args:
        spare: what rounding γ down adds to that side. It becomes a square, if that is M-SOS.
    """
    problem = identity.relaxation.problem
    sigmas, lambdas = _squares(identity), _ideal_multipliers(identity)
    has_constant = problem.n3 == 1 and left.constant in problem.basis
    if has_constant and spare.scaleb(_DIGITS) > largest(left.terms):
        sigmas[0][0].append({left.constant: spare.sqrt()})
    digits = _digits(identity, left, sigmas, lambdas)
    names = {exponents: as_monomial(exponents, problem.variables) for exponents in problem.places}

    def written(terms: Terms) -> sympy.Expr:
        return sympy.Add(*(sympy.Float(str(c), digits) * names[e] for e, c in terms.items()))

    parts: list[dict[str, Any]] = []
    for basis, by_slice in zip(problem.bases, sigmas, strict=True):
        squares = [g for each in by_slice for g in each]
        if problem.n3 == 1 and not problem.is_given:
            used = set().union(*squares)
            basis = [exponents for exponents in basis if exponents in used]
        basis = basis or [left.constant]
        gram = gram_tensor(problem, coefficient_rows(by_slice, basis))
        parts.append(
            {
                "monomials": problem.named(basis),
                "gram": gram,
                "squares": list(map(written, squares)),
            }
        )
    sums = [sympy.Add(*(g**2 for g in part["squares"])) for part in parts[1:]]
    return parts[0] | {
        "multipliers": [*sums, *map(written, lambdas)],
        "decompositions": [Decomposition(status=Status.optimal, **part) for part in parts[1:]],
        "residual": max(residual(identity, left), 10.0**-_DIGITS),
    }


def _squares(identity: Identity) -> list[list[list[Terms]]]:
    """For each σ and each of its slices, the polynomials to be squared."""
    relaxation, problem = identity.relaxation, identity.relaxation.problem
    back, count = relaxation.frame.inverse(), problem.labels.max() + 1
    sigmas: list[list[list[Terms]]] = [[[] for _ in problem.labels] for _ in problem.bases]
    for number, (place, weight, span, _, _) in enumerate(relaxation.multipliers):
        scale = (relaxation.f.size / weight.size).sqrt()
        for z, label, squares in zip(span.slices, problem.labels, sigmas[place], strict=True):
            for row in scale * over_monomials(z, identity.factors[number * count + label]).T:
                if terms := added(zip(span.monomials, row, strict=True)):
                    squares.append(back.substitute(terms))
    return sigmas


def _ideal_multipliers(identity: Identity) -> list[Terms]:
    relaxation = identity.relaxation
    lambdas: list[Terms] = [{} for _ in relaxation.equalities]
    for (place, monomial), weight in zip(relaxation.ideal.factors, identity.weights, strict=True):
        lambdas[place][monomial] = weight * relaxation.f.size / relaxation.equalities[place].size
    return list(map(relaxation.frame.inverse().substitute, lambdas))


def _digits(
    identity: Identity, left: Polynomial, sigmas: list[list[list[Terms]]], lambdas: list[Terms]
) -> int:
    """As many as it takes to compare the coefficients, or to evaluate both sides on the set."""
    relaxation, count = identity.relaxation, left.dimension
    frame, region = relaxation.frame, relaxation.problem.region
    points = np.array([wide.array(np.ones(count)), np.abs(frame.centre) + frame.radii])

    def magnitudes(polynomials: list[Terms]) -> np.ndarray:
        return Evaluator([{}, *polynomials], count).magnitudes(points)[:, 1:]

    squared = [(magnitudes([g for each in sigma for g in each]) ** 2).sum(1) for sigma in sigmas]
    factors = np.column_stack([*squared, magnitudes(lambdas)])
    weights = magnitudes([{left.constant: wide.ONE}, *(p.terms for p in region.constraints)])
    sizes = np.array([largest(left.terms) or wide.ONE, relaxation.f.size])
    cancelled = max(Decimal(1), *((factors * weights).sum(1) / sizes))
    return min(_DIGITS + 1 + cancelled.adjusted(), wide.DIGITS)
