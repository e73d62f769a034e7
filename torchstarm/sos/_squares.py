"""From factors in a frame to the Gram tensor and the squares in the user's variables."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
import sympy
from torch import Tensor

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._factors import Factors, Mark
from torchstarm.sos._framed_problem import FramedProblem
from torchstarm.sos._polynomials import (
    Evaluator,
    Exponents,
    Polynomial,
    Terms,
    added,
    largest,
    monomial_values,
)
from torchstarm.sos._problem import Problem

# A square is written to the first of these shares of its size that keeps its values at the marks.
_SHARES = (Decimal("1e-13"), Decimal("1e-32"), wide.ROUNDING)
# Where f is zero, that is to this share of the frame's size: at no cost but digits, far below tol.
_NOTHING = Decimal("1e-56")


class Squares(NamedTuple):
    gram: Tensor
    squares: list[sympy.Expr]
    residual: float


def in_user_variables(
    framed: FramedProblem, f: Polynomial, factors: Factors, marks: list[Mark]
) -> Squares | None:
    """None if the coefficients of f in the user's variables are not matched to tol as well."""
    problem, basis, back = framed.problem, framed.problem.basis, framed.frame.inverse()
    by_slice = [
        [back.substitute(terms) for terms in _polynomials(framed, z, factors.blocks[label])]
        for z, label in zip(framed.span.slices, problem.labels, strict=True)
    ]
    rows = coefficient_rows(by_slice, basis)
    everything, products = np.vstack(rows), problem.products
    matrix = everything.T @ everything
    found = np.bincount(products.pairs.ravel(), matrix.ravel(), len(products.exponents))
    residual = np.abs(found - products.vector(f.terms)).max() / float(largest(f.terms) or 1)
    if not residual <= problem.tol:
        return None

    squares = _written(framed, [g for squares in by_slice for g in squares], marks)
    return Squares(gram_tensor(problem, rows), squares, max(float(residual), factors.residual))


def coefficient_rows(by_slice: list[list[Terms]], basis: list[Exponents]) -> list[np.ndarray]:
    """For each slice, its polynomials over the basis in float64."""
    return [
        np.reshape([float(g.get(e, 0)) for g in squares for e in basis], (-1, len(basis)))
        for squares in by_slice
    ]


def gram_tensor(problem: Problem, rows: list[np.ndarray]) -> Tensor:
    """From `coefficient_rows`."""
    n3, count, columns = problem.n3, rows[0].shape[1], []
    # Where zeros fill the last tube, only a part of each row of M meets a monomial.
    is_monomial = (np.arange(count + -count % n3) < count).reshape(-1, n3)
    for each, unit in zip(rows, problem.unit_rows.astype(float), strict=True):
        tubes = np.pad(each, ((0, 0), (0, -count % n3))).reshape(-1, *is_monomial.shape)
        shares = is_monomial @ unit**2
        columns.append(tubes @ unit / np.where(shares, shares, 1))
    return problem.from_slices(np.stack([each.T @ each for each in columns]))


def _polynomials(framed: FramedProblem, z: np.ndarray, block: np.ndarray) -> list[Terms]:
    """The polynomials in u of one slice, each with its largest coefficient positive."""
    block = block[:, (block != 0).any(0)] * framed.size.sqrt()
    columns = [column[used] @ block[used] for column, used in zip(z.T, z.T != 0, strict=True)]
    table = np.array([wide.zeros(block.shape[1]) + column for column in columns]).T
    signed = (row if max(row, key=abs) > 0 else -row for row in table)
    return [dict(zip(framed.span.monomials, row, strict=True)) for row in signed]


def _written(framed: FramedProblem, squares: list[Terms], marks: list[Mark]) -> list[sympy.Expr]:
    """Expressions with as many digits as it takes to expand or evaluate them at the marks."""
    if not squares:
        return []
    count, basis = framed.f.dimension, framed.problem.basis
    points = np.array([mark.x for mark in marks]).reshape(-1, count)
    errors = framed.size * np.array([_bearable(framed, mark) for mark in marks], dtype=object)
    corner = np.abs(framed.frame.centre) + framed.frame.radii
    units = framed.size.sqrt() / monomial_values(basis, corner)
    exact = (Evaluator(squares, count)(points) ** 2).sum(1)
    for share in _SHARES:
        places = {e: (share * unit).adjusted() for e, unit in zip(basis, units, strict=True)}
        short = [added((e, _rounded(g[e], places[e])) for e in basis if e in g) for g in squares]
        values = Evaluator(short, count)
        if (np.abs((values(points) ** 2).sum(1) - exact) <= errors).all():
            break

    # Expanding the squares cancels terms that are this many times the error allowed.
    ratios = (values.magnitudes(points) ** 2).sum(1) / errors
    digits = max([15, *(ratio.adjusted() + 3 for ratio in ratios if ratio)])
    named = dict(zip(basis, framed.problem.monomials, strict=True))
    terms = ([sympy.Float(str(c), digits) * named[e] for e, c in g.items()] for g in short if g)
    return [sympy.Add(*each) for each in terms]


def _bearable(framed: FramedProblem, mark: Mark) -> Decimal:
    """By how much writing the squares down may change their sum at a mark."""
    aim = max(Decimal(framed.problem.tol) * mark.height / 100, mark.rounding, _NOTHING)
    return min(aim, mark.allowance / 2)


def _rounded(number: Decimal, place: int) -> Decimal:
    """To a multiple of 10^place."""
    return number.scaleb(-place).to_integral_value().scaleb(place)
