"""Lasserre's relaxation: values, evidence and minimisers."""

import itertools
import math
import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Rational
from sympy.abc import x, y, z

import torchstarm as ts
from tests import reference
from tests.pickles.test_pickles import load, names
from tests.reference import H
from tests.sos.over_sets import (
    CLOSED_FORMS,
    DISC,
    EMPTY,
    ROOT,
    SIGNS,
    Case,
    assert_identity,
    assert_points,
    assert_solves,
    solve_quietly,
)
from torchstarm.sos import lower_bound

TEN, CASES, slow = Rational(10), CLOSED_FORMS | EMPTY, pytest.mark.slow
CAMEL = 4 * x**2 - Rational(21, 10) * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
CAMEL_MINIMA = [(0.08984201, -0.7126564), (-0.08984201, 0.7126564)]


@pytest.mark.parametrize("name", CASES)
def test_closed_forms_and_empty_sets(name):
    assert assert_solves(CASES[name]).is_empty == (name in EMPTY)


def assert_solves_elsewhere(name, seed):
    rng = np.random.default_rng(seed)

    def powers(limit, count):
        return [TEN ** int(k) for k in rng.integers(-limit, limit + 1, count)]

    stretches = powers(8, len(CASES[name].variables))
    shifts = [s * Rational(int(rng.integers(-9, 10)), 7) * 10 ** rng.integers(7) for s in stretches]
    (multiple,) = powers(12, 1)
    assert_solves(CASES[name].moved(shifts, stretches, multiple, powers(9, 3)), multiple, stretches)


@settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=["generate"])
@given(st.sampled_from(["disc", "odd degree", "disc and half-plane"]), st.integers(0, 1000))
def test_the_answer_does_not_depend_on_place_or_units(name, seed):
    assert_solves_elsewhere(name, seed)


@slow
@pytest.mark.parametrize(
    "name",
    [
        "sphere",
        "motzkin on a ball",
        "linear program",
        "orthant",
        "parabola",
        "redundant equalities",
        "opposite inequalities",
        "no real root",
    ],
)
def test_closed_forms_far_away_and_in_mixed_units(name):
    assert_solves_elsewhere(name, len(name))


def test_three_minimisers_of_a_concave_quadratic():
    """The example of section 2.3 in Henrion and Lasserre (2005)."""
    sides = [1 - (x - 1) ** 2, 1 - (x - y) ** 2, 1 - (y - 3) ** 2]
    assert_solves(Case(sum(sides) - 3, -3, sides, degree=2))
    assert_solves(Case(sum(sides) - 3, -2, sides, degree=4, minimisers=[(1, 2), (2, 2), (2, 3)]))


@pytest.mark.parametrize(
    ("degree", "value"),
    [(2, -6), (4, -5.6923), pytest.param(6, -4.0685, marks=slow), pytest.param(8, -4, marks=slow)],
)
def test_the_hierarchy_of_the_gloptipoly_manual(degree, value):
    curved = 24 - 20 * x + 9 * y - 13 * z + 4 * x * (x - y + z) + 2 * (y**2 - y * z + z**2)
    sides = [curved, 4 - x - y - z, 6 - 3 * y - z, x, 2 - x, y, z, 3 - z]
    result = Case(-2 * x + y - z, value, sides, degree=degree).solve()
    assert (result.status, round(result.value, 4)) == ("optimal", value)
    if degree == 8:
        assert_points(result.minimisers, [(0.5, 0, 3), (2, 0, 0)], 1e-6)
    else:
        assert result.minimisers is None


@pytest.mark.parametrize("degree", [2, pytest.param(6, marks=slow)])
def test_the_largest_cut_of_a_pentagon(degree):
    """The first relaxation is that of Goemans and Williamson."""
    v = sympy.symbols("v:5")
    f, signs = sum(v[i] * v[i - 1] - 1 for i in range(5)) / 2, [each**2 - 1 for each in v]
    every = itertools.product([-1, 1], repeat=5)
    cuts = [s for s in every if sum(s[i] != s[i - 1] for i in range(5)) == 4]
    least, points = (-(25 + 5 * 5**0.5) / 8, None) if degree == 2 else (-4, cuts)
    assert_solves(Case(f, least, [], signs, degree, points))


@slow
@pytest.mark.parametrize(
    "case",
    [
        Case((x - 1) ** 2 + (y - 2) ** 2 + 1, 1, [TEN**12 + DISC], minimisers=[(1, 2)]),
        Case(100 * (y - x**2) ** 2 + (1 - x) ** 2, 0, [TEN**8 + DISC], minimisers=[(1, 1)]),
        Case(CAMEL, -1.031628453489877, [TEN**4 + DISC], minimisers=CAMEL_MINIMA),
        Case(
            x**2 + y**2,
            1.8,
            [],
            [0.1 * x + 0.2 * y - 0.3, 0.3 * x + 0.6 * y - 0.9],
            2,
            [(0.6, 1.2)],
        ),
        Case(x + y, 3, zero=[(x - 1) ** 2 + (y - 2) ** 2], minimisers=[(1, 2)]),
        Case((x - y) ** 2, 0, [x]),
        Case(x, 0, [x, x * y - 1], degree=4),
        Case(x, math.inf, [DISC, x - 1 - TEN**-6]),
        Case(x, math.inf, [-1 - (x - y) ** 2]),
        Case(10**9 + x, 10**9 - 1, [DISC], minimisers=[(-1, 0)]),
    ],
    ids=lambda case: str(case[:4]),
)
def test_huge_sets_unbounded_sets_and_sets_without_interior(case):
    assert_solves(case)


@slow
@pytest.mark.parametrize(
    "case",
    [
        Case((x - y) ** 2 - x / TEN**12, -math.inf, [x]),
        Case(x**2 - x**4 / TEN**30, -math.inf, [x]),
        Case(-x, -(10**9) - 1, [x, (1 - x) * (x - 10**9) * (x - 10**9 - 1)], degree=6),
        Case(x, -(10**13), zero=[x + y, x + (1 + TEN**-13) * y - 1]),
        Case(x, 10**12, [x * y - 1, y, TEN**-12 - y], degree=4),
        Case(y, 0, [DISC, DISC.subs(x, x - 2)]),
    ],
    ids=lambda case: str(case[:4]),
)
def test_what_lies_far_out_is_not_overlooked(case):
    assert not solve_quietly(case).value > case.least


def test_a_degree_too_low_for_any_bound_is_refuted():
    result = CLOSED_FORMS["odd degree"]._replace(degree=2).solve()
    L = result.certificate
    assert (result.status, result.value, result.multipliers) == ("infeasible", -math.inf, None)
    assert (L(-(x**2)), L(1)) == pytest.approx((-1, 0))
    assert min(L(x), L(1 - x), *np.linalg.eigvalsh([[L(1), L(x)], [L(x), L(x**2)]])) >= -1e-6


@slow
def test_a_fall_that_no_solve_shows_is_found_by_the_search():
    f = 5 * y**3 - 5 * x**2 * y + 2 * y**2 - x * y + 36 * x / 7 + 16 * y / 3 + 5
    sides = [
        5 - 3 * x**2 + 2 * x * y + x / 7 + y / 3,
        36 * x / 7 - 11 * y / 3 - 1,
        y / 3 - 27 * x / 7,
    ]
    result = Case(f, -math.inf, sides, degree=6).solve()
    assert result.value == -math.inf
    assert (result.certificate(f), result.certificate(1)) == pytest.approx((-1, 0))


def test_results_that_the_release_pickled_have_the_new_fields():
    stored = [name for name in names() if "lower_bound" in name]
    assert stored
    for name in stored:
        old = load(name)[0]
        assert (old.multipliers, old.minimisers, old.is_empty, old.reductions) == (
            None,
            None,
            False,
            (),
        )


def test_the_newton_polytope_trims_only_what_no_constraint_can_cancel():
    assert set(Case(x**4 * y**4 + x**2 + x, 0, [x]).solve().monomials) <= {1, x, x * y, x**2 * y**2}
    whole = Case(x + y, -ROOT, [DISC], degree=4).solve()
    assert whole.monomials == tuple(ts.sos.monomials([x, y], 2))


@pytest.mark.parametrize(
    "case",
    [
        CLOSED_FORMS["sphere"],
        CLOSED_FORMS["motzkin on a ball"].moved([1000, -50], [1, 1]),
        Case(x * y * z, -1, [1 - v**2 for v in (x, y, z)], degree=4),
    ],
    ids=["equality", "far away", "multipliers that swap"],
)
def test_signs_and_permutations_are_found_and_no_minimiser_is_lost(case):
    result = case.solve()
    (found,) = result.reductions
    before, after = map(int, re.search(r"constraints (\d+) → (\d+)", found).groups())
    assert after < before / 4  # which the signs alone do not achieve
    assert result.value == pytest.approx(float(case.least), abs=1e-7)
    assert len(result.minimisers) == 4


def with_cvxpy(case, M):
    """The same relaxation, with free multipliers and no change of variables."""
    gamma, n3 = cp.Variable(), len(M)
    sums = {sympy.S.One: gamma}

    def add(p, weight):
        for monomial, c in sympy.expand(p).as_coefficients_dict().items():
            sums[monomial] = sums.get(monomial, 0) + float(c) * weight

    def basis(p, share):
        room = case.degree - sympy.Poly(p, *case.variables).total_degree()
        return ts.sos.monomials(case.variables, room // share)

    for g in [1, *case.nonnegative]:
        xi = basis(g, 2)
        n = math.ceil(len(xi) / n3)
        G = sum(cp.kron(cp.Variable((n, n), PSD=True), np.outer(row, row)) for row in M)
        for p, q in np.ndindex(len(xi), len(xi)):
            add(g * xi[p] * xi[q], G[p, q])
    for h in case.zero:
        for monomial in basis(h, 1):
            add(h * monomial, cp.Variable())
    add(case.f, -1)
    return cp.Problem(cp.Maximize(gamma), [total == 0 for total in sums.values()]).solve("CLARABEL")


@pytest.mark.parametrize(
    ("M", "seed"),
    [
        pytest.param(M, seed, id=f"{name}-{seed}", marks=[slow] * (seed > 0 or len(M) > 2))
        for name, M in {
            "one": np.eye(1),
            "haar": H,
            "dct": reference.transform("dct", 3)[1],
        }.items()
        for seed in range(2)
    ],
)
def test_random_problems_against_cvxpy(M, seed):
    rng = np.random.default_rng(seed)

    def draw(degree):
        return sum(int(rng.integers(-5, 6)) * m for m in ts.sos.monomials([x, y], degree)[1:]) / 4

    sides = [DISC, 1 + draw(2), *(1 + sign * v for v in (x, y) for sign in (1, -1))]
    case = Case(draw(3 if len(M) == 1 else 2), None, sides, [draw(2)] * (seed % 2), 4)
    result = case.solve(M)
    assert result.value == pytest.approx(with_cvxpy(case, M), abs=1e-5)
    assert_identity(result, case, M, tol=1e-9)
    assert result.gram.shape[-1] == result.decompositions[0].gram.shape[-1] == len(M)


def test_given_monomials_are_used_as_given():
    result = Case(x**2 * y**2 - x * y, -0.25, [DISC]).solve(monomials=[x * y, 1])
    assert result.value == pytest.approx(-0.25)
    assert (result.monomials, result.decompositions[0].monomials) == ((x * y, 1), (1,))


def test_constraints_that_say_nothing_get_the_multiplier_zero():
    case = Case(x, -1, [0, 1 - x**2, 7], [0], minimisers=[(-1,)])
    assert [m == 0 for m in assert_solves(case).multipliers] == [True, False, True, True]
    assert lower_bound(x, x, [[1]], nonnegative=1 - x**2, zero=None).value == pytest.approx(-1)


def test_with_no_constraints_the_call_is_the_unconstrained_one():
    result = lower_bound(CAMEL, [x, y], [[1]], nonnegative=[], degree=8)
    assert result.value == lower_bound(CAMEL, [x, y], [[1]]).value
    assert result.multipliers == result.decompositions == []
    assert_points(result.minimisers, CAMEL_MINIMA, 1e-6)
    assert lower_bound(1 + x**2, [x], H, degree=6).monomials == (1, x, x**2, x**3)


@pytest.mark.parametrize(
    ("f", "points"),
    [((x**2 - 1) ** 2 + (y**2 - 1) ** 2, SIGNS), (x**4 + y**2, [(0, 0)]), ((x - y) ** 2, None)],
)
def test_unconstrained_minimisers_are_listed_if_isolated(f, points):
    found = lower_bound(f, [x, y], [[1]]).minimisers
    if points is None:
        assert found is None
    else:
        assert_points(found, points, 1e-6)


@slow
def test_an_unfinished_solve_claims_nothing_false_and_can_be_resumed():
    case = CLOSED_FORMS["sphere"]
    with pytest.warns(ts.ConvergenceWarning, match="undecided.*max_iter"):
        result = case.solve(max_iter=3)
    assert (result.status, result.minimisers) == ("max_iter", None)
    assert not result.value > case.least
    again = case.solve(warm_start=pickle.loads(pickle.dumps(result)))
    assert again.value == pytest.approx(float(case.least))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"nonnegative": [x >= 0]}, TypeError, r"nonnegative\[0\].*comparison"),
        ({"zero": [x, x == y]}, TypeError, r"zero\[1\].*comparison"),
        ({"zero": {x, y}}, TypeError, "must be a list"),
        ({"zero": "x"}, TypeError, r"zero\[0\] must be a SymPy expression"),
        ({"nonnegative": [x, sympy.sin(x)]}, ValueError, r"nonnegative\[1\] must be a polynomial"),
        ({"nonnegative": [z]}, ValueError, r"nonnegative\[0\].*is z"),
        ({"zero": [x**3], "degree": 2}, ValueError, r"at least 3, that of zero\[0\]"),
        ({"degree": 1}, ValueError, "at least 2, that of f"),
        ({"zero": [x], "degree": 2.5}, TypeError, "degree"),
        ({"zero": [x], "degree": 10**9}, ValueError, "too large.*limit is 6000"),
        ({"zero": [x], "degree": 80}, ValueError, "too large.*monomials.*limit is 500"),
        ({"zero": 10 * [x], "degree": 60}, ValueError, "too large.*equalities"),
        ({"nonnegative": 20 * [DISC], "degree": 60}, ValueError, "too large.*inequalities"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        lower_bound(x**2 + y, [x, y], [[1]], **options)
