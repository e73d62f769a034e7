"""The problem in centred and scaled variables, where float64 can solve it.

Being M-SOS depends on the variables when n3 > 1. So a frame never replaces ξ by monomials of u: it
only picks a well-conditioned basis for the polynomials that each transformed slice of Ξ spans.
"""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._equations import Equations
from torchstarm.sos._frames import Frame, balanced_radii, can_shift
from torchstarm.sos._monomials import MAX_COEFFICIENTS, Products, pruned, shiftable
from torchstarm.sos._polynomials import Exponents, Polynomial, Terms, largest, times
from torchstarm.sos._problem import Problem

# A frame that mixes monomials has dense equations. It is used up to this many entries.
_MAX_DENSE = 2 * 10**6
# For n3 > 1, a frame that changes no monomial by more than this factor is not worth that.
_MILD = 30


class Span(NamedTuple):
    """The polynomials zₖ of each slice, in a frame.

    Attributes:
        slices: their wide coefficients over `monomials` of u, `(n3, n, len(monomials))`.
        dropped: the monomials that no square can have, as pruning found them.
        growth: by how much the change of basis magnifies the rounding in M.
    """

    monomials: list[Exponents]
    slices: np.ndarray
    dropped: list[Exponents]
    growth: Decimal


class FramedProblem:
    """f − γ in one frame.

    Attributes:
        size: its largest coefficient there, the unit of all that the SDP sees.
        exact: its coefficients in that unit.
        target: the same, less those that are only the rounding of Floats.
        can_refute: whether M is known well enough for a certificate in this frame to count.
    """

    def __init__(self, problem: Problem, f: Polynomial, frame: Frame, span: Span) -> None:
        self.problem, self.f, self.frame, self.span = problem, f, frame, span
        terms, rounding, significant = frame.measure(f)
        self.size = max(largest(terms), largest(_floors(problem, rounding))) if terms else wide.ONE
        products = Products(span.monomials, terms)
        self.exact = products.vector({e: c / self.size for e, c in terms.items()})
        self.target = self.exact * [e in significant for e in products.exponents]
        self.equations = Equations(products, span.slices.astype(float), problem.labels)
        self.can_refute = span.growth * problem.epsilon <= problem.tol / 10


def framings(
    problem: Problem, f: Polynomial, centres: list[np.ndarray], free_constant: bool
) -> Iterator[FramedProblem]:
    """f about each of the centres, then about the origin, then as it is, without repeats."""
    origin, movable = wide.zeros(f.dimension), np.array(shiftable(problem.basis))
    if problem.n3 == 1:  # first a centre that keeps the equations sparse
        centres = [np.where(movable, centres[0], origin), *centres]
    if not can_shift(problem.products.exponents):
        centres = []
    seen = []
    for attempt, centre in enumerate([*centres, origin, None]):
        frame, support = Frame(origin), f.terms
        if centre is not None:
            _, rounding, support = Frame(centre).measure(f)
            squares = [times(m, m) for m in problem.basis]
            radii = balanced_radii(support, _floors(problem, rounding), squares, f.dimension)
            if problem.n3 == 1 or not is_mild(Frame(centre, radii), f.degree):
                frame = Frame(centre, radii)
        span = span_of(problem, problem.basis, frame, problem.products.exponents)
        if span is not None and attempt == 0 and problem.n3 == 1:
            span = _pruned(span, {*support, f.constant} if free_constant else set(support))
        if span is not None and (key := (*frame.centre, *frame.radii, span.dropped)) not in seen:
            seen.append(key)
            yield FramedProblem(problem, f, frame, span)


def is_mild(frame: Frame, degree: int) -> bool:
    stretches = [np.abs(each.centre) + each.radii for each in (frame, frame.inverse())]
    return bool(np.max(stretches) ** degree <= _MILD)


def _floors(problem: Problem, rounding: Terms) -> Terms:
    """The sizes beside which the rounding of each coefficient is a hundredth of tol."""
    return {exponents: 100 * c / Decimal(problem.tol) for exponents, c in rounding.items()}


def span_of(
    problem: Problem, basis: list[Exponents], frame: Frame, matched: Iterable[Exponents] = ()
) -> Span | None:
    """None if the equations for the `matched` monomials would be too large.

    Zeros fill the last tube, if the basis does not.
    """
    n3, n = problem.n3, problem.tubes(basis)
    if n3 == 1:
        keeps_monomials = (np.array(shiftable(basis)) | (frame.centre == 0)).all()
    else:
        keeps_monomials = not frame.centre.any() and (frame.radii == 1).all()
    if keeps_monomials:
        slices = wide.zeros(n3, n, n, n3)
        slices[:, range(n), range(n)] = problem.unit_rows[:, None]
        return Span(basis, slices.reshape(n3, n, -1)[..., : len(basis)], [], wide.ONE)

    expansions = [dict(frame.expansion(exponents)) for exponents in basis]
    monomials = list(dict.fromkeys(e for expansion in expansions for e in expansion))
    coefficients = {e for old in matched for e, _ in frame.expansion(old)}
    if len(coefficients) > MAX_COEFFICIENTS or n3 * (n * len(monomials)) ** 2 > _MAX_DENSE:
        return None
    expansions += [{}] * (n * n3 - len(basis))
    tubes = np.array([[terms.get(e, wide.ZERO) for e in monomials] for terms in expansions])
    tubes = tubes.reshape(n, n3, -1)
    slices, bounds = problem.unit_rows @ tubes, np.abs(problem.unit_rows) @ np.abs(tubes)

    # Tied slices share a block, and so must share the change of basis.
    growth = wide.ONE
    for label in set(problem.labels):
        tied = problem.labels == label
        orthonormal: list[np.ndarray] = []
        for row, bound in zip(slices[:, tied], bounds[:, tied], strict=True):
            if not bound.any():
                orthonormal.append(row.ravel())
                continue
            rest = wide.orthogonal_part(row.ravel(), orthonormal)
            if (length := wide.norm(rest)) <= wide.ROUNDING.sqrt() * wide.norm(bound.ravel()):
                return None
            orthonormal.append(rest / length)
            growth = max(growth, wide.norm(bound.ravel()) / length)
        slices[:, tied] = np.reshape(orthonormal, (n, -1, len(monomials)))
    return Span(monomials, slices.swapaxes(0, 1), [], growth)


def _pruned(span: Span, support: set[Exponents]) -> Span:
    """Centring can empty much of the Newton polytope. For a span of monomials."""
    kept, dropped = pruned(span.monomials, support)
    kept = kept or [dropped.pop()]
    return Span(kept, span.slices[:, : len(kept), : len(kept)], dropped, span.growth)
