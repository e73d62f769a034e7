"""Polynomials with known answers, in other variables and units, and an exact judge of results."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Rational
from sympy.abc import x, y, z

import torchstarm as ts

MOTZKIN = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1
CHOI_LAM = x**2 * y**2 + y**2 * z**2 + z**2 * x**2 + 1 - 4 * x * y * z
CIRCLE = [(Rational(3, 5), Rational(4, 5)), (Rational(-5, 13), Rational(12, 13)), (0, -1)]


class Known(NamedTuple):
    """f is least at `minima`, or falls without bound if there are none."""

    f: sympy.Expr
    variables: list
    minima: list
    least: sympy.Expr = sympy.S.Zero
    has_bound: bool = True
    unit: sympy.Expr = sympy.S.One
    M: Any = ((1,),)
    monomials: list | None = None

    def moved(self, shifts, stretches, lift=0):
        moves = list(zip(self.variables, shifts, stretches, strict=True))
        f = self.f.xreplace({v: (v - shift) / stretch for v, shift, stretch in moves})
        minima = [[a + s * c for c, (_, a, s) in zip(p, moves, strict=True)] for p in self.minima]
        return self._replace(f=f + lift, minima=minima, least=self.least + lift)

    def at(self, p, point):
        """Exactly, with every Float at the value that it holds."""
        exact = p.xreplace({c: Rational(c) for c in p.atoms(sympy.Float)})
        return exact.xreplace(dict(zip(self.variables, map(sympy.S, point), strict=True)))


def _small(rng):
    return Rational(int(rng.integers(-30, 31)), int(rng.integers(7, 12)))


def _power(rng, low, high):
    return Rational(10) ** int(rng.integers(low, high + 1))


def _random_squares(rng):
    """Squares of random quadratics with a common zero."""
    variables = [x, y, z][: rng.integers(2, 4)]
    basis = ts.sos.monomials(variables, 2)[1:]
    count = rng.integers(len(variables), len(basis) + 1)
    f = sum(sum(_small(rng) * m for m in basis) ** 2 for _ in range(count))
    return Known(f, variables, [(0,) * len(variables)])


def _wells(rng):
    """Zeros whose distances differ by many orders."""
    zeros = {_small(rng) * _power(rng, 0, 3) for _ in range(rng.integers(2, 4))}
    return Known(math.prod((x - a) ** 2 for a in zeros), [x], [(a,) for a in zeros])


def _uneven_wells(rng):
    """Two wells, of which one is barely the lower."""
    far = _power(rng, 0, 4)
    return Known(x**2 * ((x - far) ** 2 + _power(rng, -8, -1) / far**2), [x], [(0,)])


def _nested_wells(rng):
    """Three wells that float64 sees as one, and a higher one far from them."""
    a = _power(rng, -6, -2) * int(rng.choice([-1, 1]))
    others = (((x - b) ** 2 + b**2 / 100) for b in (a, 2 * a, sympy.S.One))
    return Known(x**2 * math.prod(others) / a**6, [x], [(0,)])


def _tilted_circle(rng):
    return Known((x**2 + y**2 - 1) ** 2 + _power(rng, -9, 0) * (y + 1) ** 2, [x, y], [(0, -1)])


def _falling(f):
    return Known(f, [x, y], [], has_bound=False)


FAMILIES = [
    lambda rng: Known(x ** (2 * int(rng.integers(1, 5))), [x], [(0,)]),
    _wells,
    _uneven_wells,
    _random_squares,
    lambda rng: Known(x**4 + y**2 + z**4, [x, y, z], [(0, 0, 0)]),
    lambda rng: Known((x**2 - 1) ** 2 + (y**2 - 4) ** 2, [x, y], [(1, 2), (-1, 2), (-1, -2)]),
    lambda rng: Known(_power(rng, 0, 4) * (y - x**2) ** 2 + (1 - x) ** 2, [x, y], [(1, 1)]),
    lambda rng: Known((x**2 + y**2 - 1) ** 2, [x, y], CIRCLE),
    _tilted_circle,
    lambda rng: Known((x * y - 1) ** 2, [x, y], [(1, 1), (-3, Rational(-1, 3))]),
    lambda rng: Known((x - y) ** 2 + (x + y) ** 4, [x, y], [(0, 0)]),
    lambda rng: Known((x - 2 * y) ** 4, [x, y], [(2, 1), (-6, -3)]),
    lambda rng: Known(MOTZKIN * (x**2 + y**2 + 1), [x, y], [(1, 1), (-1, 1)]),
    lambda rng: Known(MOTZKIN, [x, y], [(1, 1), (-1, 1)], has_bound=False),
    lambda rng: Known(CHOI_LAM, [x, y, z], [(1, 1, 1), (1, -1, -1)], has_bound=False),
    lambda rng: _falling(x**4 + y**2 - _power(rng, -9, 0) * x**5),
    lambda rng: _falling((x - y) ** 4 + x**2 - _power(rng, -9, -1) * y**4),
    _nested_wells,
]


def _haar_zeros(rng, lift):
    """The slices are (1 ± x)·(1, x²). They cannot make a constant, so f is never raised."""
    a = (1 + abs(_small(rng))) * _power(rng, -2, 2)
    f = (x**2 - a**2) ** 2 * ((1 + x) ** 2 + abs(_small(rng)) * (1 - x) ** 2) / max(1, a) ** 4
    return Known(f, [x], [(a,), (-a,)], M=ts.transforms.haar(2)).moved([0], [1], lift=min(lift, 0))


def _identity_valley(rng, lift):
    """The slices are (1, x) and y·(1, x), so x may be shifted and y may not."""
    known = Known(x**2 * (1 + y**2), [x, y], [(0, 0)], M=np.eye(2), monomials=[1, y, x, x * y])
    (shift, _), stretches = _other_variables(rng, 2)
    return known.moved([shift, 0], stretches, lift=lift)


TENSOR_FAMILIES = [_haar_zeros, _identity_valley]


def _other_variables(rng, count):
    stretches = [_power(rng, -3, 3) * int(rng.integers(1, 4)) for _ in range(count)]
    return [stretch * _small(rng) * _power(rng, -1, 4) for stretch in stretches], stretches


def draw(seed):
    """A family's member, with each variable shifted and stretched, lifted and multiplied."""
    rng = np.random.default_rng(seed)
    family = (FAMILIES + TENSOR_FAMILIES)[seed % len(FAMILIES + TENSOR_FAMILIES)]
    lift, multiple = int(rng.choice([-1, 0, 1])) * _power(rng, -10, 1), _power(rng, -15, 15)
    if family in TENSOR_FAMILIES:
        known = family(rng, lift)
    else:
        known = family(rng)
        known = known.moved(*_other_variables(rng, len(known.variables)), lift=lift)
    f = multiple * known.f
    f = f.expand() if rng.random() < 0.3 else f
    return known._replace(f=f, least=multiple * known.least, unit=multiple)


def assert_squares_match(result, known, gamma=0):
    """At the minima, whether the squares are evaluated or first expanded."""
    expanded = sympy.S(sum(sympy.Poly(g, *known.variables) ** 2 for g in result.squares)).as_expr()
    height = known.least - Rational(gamma)
    allowed = 1e-7 * max(height, abs(gamma) / 1e8, 1e-7 * min(1, known.unit))
    if np.count_nonzero(getattr(known.M, "matrix", known.M)) > 2:  # M itself is rounded
        allowed += 1e-20 * known.unit
    for point in known.minima:
        for found in (
            sum(known.at(g, point) ** 2 for g in result.squares),
            known.at(expanded, point),
        ):
            assert abs(found - height) <= allowed, (float(found), float(height), point)


def is_decided_rightly(known):
    """False if undecided. A wrong answer raises."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        result = ts.sos.decompose(known.f, known.variables, known.M, monomials=known.monomials)
    if result.is_sos is None:
        return False
    assert result.is_sos == bool(known.has_bound and known.least >= 0)
    if result.is_sos:
        assert_squares_match(result, known)
    else:
        assert abs(result.certificate(known.f) + 1) < 1e-9
    return True


def is_bounded_rightly(known):
    """False if undecided. A wrong answer raises."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        result = ts.sos.lower_bound(known.f, known.variables, known.M, monomials=known.monomials)
    if math.isnan(result.value):
        return False
    if not known.has_bound:
        assert result.value == -math.inf
        return True
    assert Rational(result.value) <= known.least + abs(known.least) / 10**30
    assert abs(Rational(result.value) - known.least) <= abs(known.least) / 10**9
    assert_squares_match(result, known, result.value)
    return True
