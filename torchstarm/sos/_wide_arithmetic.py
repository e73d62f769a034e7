"""Arithmetic with 120 digits, on NumPy arrays of `Decimal`.

Near its minimum a polynomial is the small difference of large terms, which float64 cannot resolve.
"""

import decimal
import math
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import Any

import numpy as np

DIGITS = 120
# A sum below this share of its terms may be nothing but rounding.
ROUNDING = Decimal("1e-100")
ZERO, ONE = Decimal(0), Decimal(1)

_CONTEXT = decimal.Context(
    DIGITS,
    decimal.ROUND_HALF_EVEN,
    decimal.MIN_EMIN,
    decimal.MAX_EMAX,
    traps=[decimal.InvalidOperation, decimal.DivisionByZero],
)


def arithmetic() -> AbstractContextManager[decimal.Context]:
    """The context in which all of the package computes."""
    return decimal.localcontext(_CONTEXT)


def array(numbers: Any) -> np.ndarray:
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(numbers, dtype=float))


def zeros(*shape: int) -> np.ndarray:
    return np.full(shape, ZERO, dtype=object)


def log10(number: Decimal) -> float:
    """Of the absolute value, to double precision, at any size."""
    exponent = number.adjusted()
    return exponent + float(np.log10(float(abs(number).scaleb(-exponent))))


def norm(vector: np.ndarray) -> Decimal:
    return sum(vector * vector, ZERO).sqrt()


def orthogonal_part(vector: np.ndarray, orthonormal: list[np.ndarray]) -> np.ndarray:
    """One step of modified Gram–Schmidt."""
    for direction in orthonormal:
        vector = vector - direction * (direction @ vector)
    return vector


def solve_definite(
    matrix: np.ndarray, vector: np.ndarray, least: Decimal, longest: Decimal
) -> np.ndarray:
    """Solve a symmetric system by LDLᵀ, with each pivot made positive.

    It is raised to `least`, and further if its part of the solution would exceed `longest`.
    """
    matrix, vector = matrix.copy(), vector.copy()
    left, eliminated = list(range(len(vector))), []
    while left:
        place = max(left, key=lambda i: abs(matrix[i, i]))
        left.remove(place)
        pivot = max(abs(matrix[place, place]), least, abs(vector[place]) / longest) or ONE
        ratios = matrix[place] / pivot
        eliminated.append((place, ratios, vector[place] / pivot))
        for i in left:
            if ratios[i]:
                matrix[i] -= ratios[i] * matrix[place]
                vector[i] -= ratios[i] * vector[place]
    solution = zeros(len(vector))
    for place, ratios, value in reversed(eliminated):
        solution[place] = value - ratios @ solution
    return solution


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """B with B·Bᵀ = matrix, its longest columns first. None unless the matrix is PSD."""
    matrix, factor = matrix.copy(), zeros(*matrix.shape)
    for column in factor.T:
        place = int(matrix.diagonal().argmax())
        if matrix[place, place] <= 0:
            break
        used = np.flatnonzero(matrix[place])
        column[used] = matrix[place, used] / matrix[place, place].sqrt()
        for count, row in enumerate(used):
            rest = used[count:]
            matrix[rest, row] = matrix[row, rest] = matrix[row, rest] - column[row] * column[rest]
        matrix[place] = matrix[:, place] = ZERO
    return None if matrix.any() else factor


def rounded_down(gamma: Decimal, rounding: Decimal = ZERO) -> float:
    """The nearest float that is not above γ, save by `rounding`."""
    nearest = 0.0 if abs(gamma) <= min(rounding, ROUNDING.sqrt()) else float(gamma)
    is_above = Decimal(nearest) > gamma + min(rounding, ROUNDING.sqrt())
    return math.nextafter(nearest, -math.inf) if is_above else nearest
