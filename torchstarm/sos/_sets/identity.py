"""From the SDP's blocks to an identity that holds in wide arithmetic.

The blocks are projected onto the equations, by iterative refinement. If they stay PSD the bound is
proved on the whole set, however far that reaches: the rounding of Peyrl and Parrilo (2008).
"""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._polynomials import times
from torchstarm.sos._sets.relaxation import Multiplier, Relaxation

_EXACT, _REFINEMENTS = Decimal("1e-90"), 30


class Identity(NamedTuple):
    """The right side for `Relaxation.f` less t.

    Attributes:
        factors: a wide B for each block B·Bᵀ.
        weights: of the ideal's products.
        errors: what is left of each coefficient.
    """

    relaxation: Relaxation
    t: float
    factors: list[np.ndarray]
    weights: np.ndarray
    errors: np.ndarray

    @property
    def residual(self) -> float:
        return float(np.abs(self.errors).max())

    @property
    def is_exact(self) -> bool:
        return self.residual <= _EXACT


def identity_near(relaxation: Relaxation, entries: np.ndarray, t: float) -> Identity | None:
    """None if the equations have no solution, PSD or not."""
    if not (np.isfinite(entries).all() and np.isfinite(t)):
        return None
    problem, ideal, shift = relaxation.problem, relaxation.ideal, Decimal(t)
    blocks, weights = relaxation.blocks(entries), wide.zeros(len(ideal.factors))
    errors, before = _errors(relaxation, shift, blocks, weights), Decimal("inf")
    for _ in range(_REFINEMENTS):
        if (worst := np.abs(errors).max()) <= _EXACT or worst > before / 10:
            break
        move = relaxation.equations.least_blocks(relaxation.reduction @ errors.astype(float))
        blocks = [old + new for old, new in zip(blocks, relaxation.blocks(move), strict=True)]
        rest = errors.astype(float) - relaxation.matrix @ move
        weights = weights + wide.array(ideal.weights(rest))
        errors, before = _errors(relaxation, shift, blocks, weights), worst
    allowed = relaxation.blur * 1e3 * max(1, np.abs(entries).max(initial=0))
    # Equations that follow from others hold only to the rounding of the data, or of a fixed t.
    if np.abs(errors).max() > max(_EXACT, allowed, 1e-13 * (problem.n3 > 1)):
        return None

    factors = []
    for place, block in enumerate(blocks):
        if (factor := wide.cholesky(block)) is None:
            factor = _clipped(block)
            blocks[place] = factor @ factor.T + wide.ZERO
        factors.append(factor)
    return Identity(relaxation, t, factors, weights, _errors(relaxation, shift, blocks, weights))


def over_monomials(z: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """zᵀ·matrix, for the mostly sparse polynomials z of a slice."""
    rows = wide.zeros(z.shape[1], matrix.shape[1])
    for i, j in zip(*z.nonzero(), strict=True):
        rows[j] += matrix[i] if z[i, j] == 1 else z[i, j] * matrix[i]
    return rows


def _clipped(block: np.ndarray) -> np.ndarray:
    """A factor of the nearest PSD block."""
    used = np.flatnonzero(block.any(0))
    values, axes = np.linalg.eigh(block[np.ix_(used, used)].astype(float))
    factor = wide.zeros(len(block), int((values > 0).sum()))
    factor[used] = wide.array(axes[:, values > 0] * np.sqrt(values[values > 0]))[:, ::-1]
    return factor


def _errors(
    relaxation: Relaxation, shift: Decimal, blocks: list[np.ndarray], weights: np.ndarray
) -> np.ndarray:
    problem, count = relaxation.problem, relaxation.problem.labels.max() + 1
    errors = np.array([relaxation.f.terms.get(e, wide.ZERO) for e in problem.places])
    errors[0] -= shift
    for number, multiplier in enumerate(relaxation.multipliers):
        sigma = _sum_of_squares(multiplier, [blocks[number * count + k] for k in problem.labels])
        for exponents, c in multiplier.weight.terms.items():
            errors[multiplier.shifts[exponents]] -= c * sigma
    for (place, monomial), weight in zip(relaxation.ideal.factors, weights, strict=True):
        for exponents, c in relaxation.equalities[place].terms.items():
            errors[problem.places[times(monomial, exponents)]] -= weight * c
    return errors


def _sum_of_squares(multiplier: Multiplier, slices: list[np.ndarray]) -> np.ndarray:
    sigma = wide.zeros(len(multiplier.products.exponents))
    for z, block in zip(multiplier.span.slices, slices, strict=True):
        np.add.at(sigma, multiplier.products.pairs, over_monomials(z, over_monomials(z, block).T))
    return sigma
