"""Variables in which the set, or the part of it where f is low, has about unit size.

Variables that the problem treats alike get the same centre and radius, so that the SDP keeps the
symmetries of the polynomials.
"""

from collections import defaultdict
from decimal import Decimal

import numpy as np

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._frames import Frame, centroid, envelope
from torchstarm.sos._polynomials import Polynomial, Terms, largest, varying
from torchstarm.sos._sets.problem import SetProblem

# The constraints weigh this much more than f in the choice of the radii.
_PRECEDENCE = 100
# Frames that differ by less than this factor pose the same problem.
_ALIKE = 2


def around_set(problem: SetProblem) -> Frame:
    """Centred on the constraints, with radii that level their terms. f settles what they leave."""
    f, constraints = problem.f, [p for p in problem.region.constraints if p.degree]
    count, centre = f.dimension, centroid(f)
    if constraints:
        is_constrained = np.array([e for p in constraints for e in p.terms]).any(0)
        centre = np.where(is_constrained, centroid(_joined(constraints), count)[:count], centre)

    shift = Frame(centre)
    centred = [varying(shift.measure(f).significant)]
    centred += [shift.measure(p).significant for p in constraints]
    levelled = [{e: c / largest(terms) for e, c in terms.items()} for terms in centred]
    joined = _joined([Polynomial(terms, [], count) for terms in levelled]).terms
    weights = [len(joined) * (1 if e[count] else _PRECEDENCE) for e in joined]
    radii = envelope(joined, weights, joined, [], count + len(centred))[:count]
    return Frame(centre, _evened(radii, levelled))


def around_points(
    f: Polynomial, frame: Frame, mean: np.ndarray, spread: np.ndarray, wanted: Decimal
) -> Frame:
    """A frame for points with this mean and spread, in which f's terms shrink to `wanted`.

    It is no smaller than that needs, since constraints flatten in a small frame.
    """
    terms = varying(Frame(frame.to_user(wide.array(mean)), frame.radii).substitute(f.terms))
    factors = np.maximum(1.0, np.abs(mean))
    for exponents, c in terms.items():
        factor = 10 ** min(wide.log10(wanted / c) / sum(exponents), 100)
        factors = np.where(exponents, np.minimum(factors, factor), factors)
    # Rounded, since noise in the moments must not tell like variables apart.
    powers = np.round(np.log2(np.maximum(factors, spread).clip(1e-12)))
    steps = 2 ** (powers - 6)
    centre = frame.to_user(wide.array(np.round(mean / steps) * steps))
    return Frame(centre, frame.radii * wide.array(2**powers))


def are_alike(first: Frame, second: Frame) -> bool:
    ratios, offsets = first.radii / second.radii, np.abs(first.from_user(second.centre))
    return bool(max(*ratios, *(1 / ratios)) <= _ALIKE and offsets.max() * _ALIKE < 1)


def _joined(polynomials: list[Polynomial]) -> Polynomial:
    """Σ tᵢ·pᵢ in further variables t, whose scales stand for the arbitrary ones of the pᵢ."""
    tags = list(map(tuple, np.eye(len(polynomials), dtype=int).tolist()))
    terms: Terms = {}
    errors = []
    for p, tag in zip(polynomials, tags, strict=True):
        terms |= {e + tag: c for e, c in p.terms.items()}
        errors += [{e + tag: c for e, c in error.items()} for error in p.errors]
    return Polynomial(terms, errors, polynomials[0].dimension + len(tags))


def _evened(radii: np.ndarray, polynomials: list[Terms]) -> np.ndarray:
    """One radius for variables that occur alike, between which a linear program may break a tie."""
    roles: list[list[tuple]] = [[] for _ in radii]
    for terms in polynomials:
        for exponents, c in terms.items():
            for place in np.flatnonzero(exponents).tolist():
                roles[place].append((exponents[place], sum(exponents), f"{abs(c):.9e}"))
    alike = defaultdict(list)
    for place, role in enumerate(roles):
        alike[tuple(sorted(role))].append(place)
    evened = radii.copy()
    for places in alike.values():
        evened[places] = Decimal(f"{radii[places].prod() ** (wide.ONE / len(places)):.2e}")
    return evened
