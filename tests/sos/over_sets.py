"""Problems over sets with known minima, and an exact judge of the evidence for a bound."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import pytest
import sympy
from sympy import Rational
from sympy.abc import x, y, z

import torchstarm as ts
from tests import reference
from tests.sos.known import MOTZKIN

DISC, SPHERE, ROOT = 1 - x**2 - y**2, 1 - x**2 - y**2 - z**2, sympy.sqrt(2)
SIGNS = [(1, 1), (1, -1), (-1, 1), (-1, -1)]


class Case(NamedTuple):
    """The relaxation at `degree` has the value `least`. Its minimisers are listed if it is flat."""

    f: sympy.Expr
    least: sympy.Expr
    nonnegative: list = ()
    zero: list = ()
    degree: int | None = None
    minimisers: list | None = None

    @property
    def variables(self):
        parts = map(sympy.S, [self.f, *self.nonnegative, *self.zero])
        return sorted(set().union(*(p.free_symbols for p in parts)), key=str)

    def solve(self, M=((1,),), **options):
        constraints = {"nonnegative": self.nonnegative, "zero": self.zero, "degree": self.degree}
        return ts.sos.lower_bound(self.f, self.variables, M, **constraints, **options)

    def moved(self, shifts, stretches, multiple=1, weights=(1,)):
        """In other variables and units, with each constraint multiplied by a weight."""
        moves = list(zip(self.variables, shifts, stretches, strict=False))
        change = {v: (v - shift) / stretch for v, shift, stretch in moves}

        def changed(constraints):
            return [
                weights[i % len(weights)] * p.xreplace(change) for i, p in enumerate(constraints)
            ]

        points = self.minimisers and [
            [shift + stretch * c for c, (_, shift, stretch) in zip(point, moves, strict=True)]
            for point in self.minimisers
        ]
        f, least = multiple * self.f.xreplace(change), multiple * self.least
        return Case(f, least, changed(self.nonnegative), changed(self.zero), self.degree, points)


CLOSED_FORMS = {
    "disc": Case(x + y, -ROOT, [DISC], minimisers=[(-1 / ROOT, -1 / ROOT)]),
    "sphere": Case(
        x * y * z,
        -(3 ** Rational(-3, 2)),
        zero=[SPHERE],
        minimisers=[np.array([a, b, -a * b]) / sympy.sqrt(3) for a, b in SIGNS],
    ),
    "motzkin on a ball": Case(MOTZKIN, 0, [3 + DISC], minimisers=SIGNS),
    "motzkin on the disc": Case(
        MOTZKIN, Rational(1, 2), [DISC], minimisers=list(np.array(SIGNS) / ROOT)
    ),
    "simplex": Case(
        -x * y * z, Rational(-1, 27), [x, y, z], [x + y + z - 1], 6, [3 * [Rational(1, 3)]]
    ),
    "linear program": Case(x + 2 * y + 3 * z, 1, [x, y, z], [x + y + z - 1], None, [(1, 0, 0)]),
    "odd degree": Case(-(x**2), -1, [x, 1 - x], degree=3, minimisers=[(1,)]),
    "orthant": Case((x + 1) ** 2 + (y - 1) ** 2, 1, [x, y], minimisers=[(0, 1)]),
    "parabola": Case(y - x, -0.25, zero=[y - x**2], degree=4, minimisers=[(0.5, 0.25)]),
    "redundant equalities": Case(
        x + y, -ROOT, [], [DISC, 2 * DISC, x * DISC], 4, [(-1 / ROOT, -1 / ROOT)]
    ),
    "opposite inequalities": Case(x + y, -ROOT, [DISC, -DISC], [], 4, [(-1 / ROOT, -1 / ROOT)]),
    "a circle of minimisers": Case(-(x**2) - y**2, -1, [DISC], degree=4),
}
EMPTY = {
    "disc and half-plane": Case(x, math.inf, [DISC, x - 2]),
    "no real root": Case(x, math.inf, zero=[x**2 + 1]),
    "parallel lines": Case(x + y, math.inf, zero=[x - 1, x - 2]),
    "f has no bound either": Case(y, math.inf, [x - 1, -x]),
}


def assert_identity(result, case, M=((1,),), tol=1e-12):
    """In rational arithmetic, with each σ checked against its squares and its Gram tensor."""
    ring = sympy.ring(case.variables, sympy.QQ)[0]

    def exact(p):
        return ring(sympy.S(p).xreplace({c: Rational(c) for c in sympy.S(p).atoms(sympy.Float)}))

    def size(p):
        return float(max(map(abs, ring(p).values()), default=0))

    left = exact(-1) if result.is_empty else exact(case.f) - exact(result.value)
    pairs = zip(result.multipliers, [*case.nonnegative, *case.zero], strict=True)
    right = sum(exact(g) ** 2 for g in result.squares) + sum(exact(a) * exact(b) for a, b in pairs)
    assert size(left - right) <= tol * (size(left) or 1)
    assert len(result.decompositions) == len(case.nonnegative)
    for sigma, part in zip(
        [None, *result.multipliers], [result, *result.decompositions], strict=False
    ):
        total = sum(exact(g) ** 2 for g in part.squares)
        assert sigma is None or size(exact(sigma) - total) <= 1e-14 * size(total)
        assert size(exact(ts.sos.polynomial(part.gram, part.monomials, M)) - total) <= 1e-9 * size(
            total
        )
        values = np.linalg.eigvalsh(reference.slices(part.gram, np.array(M, dtype=float)))
        assert values.min() >= -1e-12 * values.max()


def assert_points(found, expected, error):
    """The same points in any order, to an `error` for each variable."""
    expected = np.array(expected, dtype=float)
    assert found.shape == expected.shape
    assert (np.abs(reference.numpy(found)[:, None] - expected) <= error).all(2).any(0).all()


def assert_solves(case, unit=1, lengths=1):
    result = case.solve()
    assert result.status == ("unbounded" if case.least == math.inf else "optimal")
    assert result.value == pytest.approx(float(case.least), rel=1e-6, abs=1e-6 * float(unit))
    assert result.is_empty or result.value <= case.least + 1e-12 * unit
    assert_identity(result, case, tol=max(1e-12, 10 * result.residual))
    assert result.residual <= 1e-7
    if case.minimisers is None:
        assert result.minimisers is None
    else:
        assert_points(result.minimisers, case.minimisers, 1e-5 * np.array(lengths, dtype=float))
    return result


def solve_quietly(case, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        return case.solve(**options)
