"""Linear functionals that separate f from the M-SOS polynomials, checked and mapped back."""

from decimal import Decimal

import numpy as np
import scipy.linalg

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._expressions import as_monomial
from torchstarm.sos._framed_problem import FramedProblem
from torchstarm.sos._frames import Frame
from torchstarm.sos._polynomials import Polynomial, Terms, monomial_values, times
from torchstarm.sos._problem import Problem
from torchstarm.sos._results import Certificate


def from_point(problem: Problem, x: np.ndarray) -> Certificate | None:
    """Evaluation at a point where f is negative, which serves for every M."""
    return _certificate(problem, problem.f, _evaluation(problem, x))


def from_fall(problem: Problem, start: np.ndarray, end: np.ndarray) -> Certificate | None:
    """L(p) = p(end) − p(start), for a fall so deep that the moments of `start` vanish in it."""
    first, last = _evaluation(problem, start), _evaluation(problem, end)
    return _certificate(problem, problem.f, {e: last[e] - first[e] for e in last})


def from_dual(framed: FramedProblem, y: np.ndarray) -> Certificate | None:
    """The functional with the values y on the monomials of u, if it separates.

    With L(f) = −1 and moments ⪰ −tol, any Gram tensor would need a trace of 1/tol times the
    largest coefficient.
    """
    problem, target = framed.problem, framed.target
    if not (framed.can_refute and np.isfinite(y).all()):
        return None
    if not y @ target < -1e-13 * (np.abs(y) @ np.abs(target)):
        return None
    y = y / -(y @ target)
    lowest = np.linalg.eigvalsh(framed.equations.moments(y)).min()
    if lowest < -problem.tol:
        return None
    if (in_frame := _extended(framed, y, slack=2 * max(-lowest, problem.tol / 2))) is None:
        return None
    return from_frame(problem, framed.f, framed.frame, in_frame)


def from_frame(problem: Problem, f: Polynomial, frame: Frame, y: Terms) -> Certificate | None:
    """The functional with these values on the monomials of u."""
    values = {e: _apply(y, dict(frame.expansion(e))) for e in problem.products.exponents}
    return _certificate(problem, f, values)


@np.errstate(all="ignore")
def _extended(framed: FramedProblem, y: np.ndarray, slack: float) -> Terms | None:
    """y, with values for the monomials that pruning dropped that keep the moments ⪰ −slack.

    Taken in reverse, each has a square that nothing else constrains, and that is made large enough.
    """
    values = dict(zip(framed.equations.products.exponents, y.tolist(), strict=True))
    if framed.span.dropped:
        basis, moments = list(framed.span.monomials), framed.equations.moments(y)[0]
        slack += 1e-14 * np.abs(moments).max()
        lower = np.linalg.cholesky(moments + slack * np.eye(len(basis)))
        for monomial in reversed(framed.span.dropped):
            column = [values.setdefault(times(monomial, other), 0.0) for other in basis]
            row = scipy.linalg.solve_triangular(lower, column, lower=True, check_finite=False)
            values[times(monomial, monomial)] = 2 * row @ row + 1
            lower = np.pad(lower, (0, 1))
            lower[-1] = [*row, np.sqrt(row @ row + 1)]
            basis.append(monomial)
    if not np.isfinite(list(values.values())).all():
        return None
    return {exponents: Decimal(value) for exponents, value in values.items()}


def _certificate(problem: Problem, f: Polynomial, values: Terms) -> Certificate | None:
    """Scaled to L(f) = −1, if no rounding of f's Floats can be the reason that L(f) < 0."""
    at_f = _apply(values, f.terms)
    if at_f + sum(abs(_apply(values, error)) for error in f.errors) >= 0:
        return None
    named = {as_monomial(e, problem.variables): value / -at_f for e, value in values.items()}
    rounded = np.array([float(value) for value in named.values()])
    if not np.isfinite(rounded).all():
        return None

    n3, labels, rows = problem.n3, problem.labels, problem.unit_rows.astype(float)
    n = problem.tubes(problem.basis)
    matrix = np.pad(rounded[problem.products.pairs], (0, n * n3 - len(problem.basis)))
    matrix = matrix.reshape(n, n3, n, n3)
    slices = _tied_slices(matrix, rows, labels)
    # Where moments cancel, rounding leaves a remnant of either sign, which need not be PSD.
    rounding = _tied_slices(2 * n3 * np.finfo(float).eps * np.abs(matrix), np.abs(rows), labels)
    slices[np.abs(slices) <= rounding] = 0
    moments = problem.from_slices((problem.matrix**2).sum(1)[:, None, None] * slices)
    floats = dict(zip(named, rounded.tolist(), strict=True))
    certificate = Certificate(floats, moments, problem.variables)
    object.__setattr__(certificate, "_wide_values", named)  # frozen, and no public argument
    return certificate


def _tied_slices(matrix: np.ndarray, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The slices of a moment matrix `(n, n3, n, n3)`, averaged over each group that is tied."""
    slices = np.einsum("kp,ipjq,kq->kij", rows, matrix, rows, optimize=True)
    return np.stack([slices[labels == label].mean(0) for label in labels])


def _evaluation(problem: Problem, x: np.ndarray) -> Terms:
    exponents = problem.products.exponents
    return dict(zip(exponents, monomial_values(exponents, x), strict=True))


def _apply(values: Terms, p: Terms) -> Decimal:
    return sum((c * values.get(exponents, 0) for exponents, c in p.items()), wide.ZERO)
