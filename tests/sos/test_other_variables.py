"""Answers do not depend on where a polynomial's minimum lies, nor on its units."""

import decimal
import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Rational
from sympy.abc import x, y

import torchstarm as ts
from tests.sos.known import (
    FAMILIES,
    MOTZKIN,
    TENSOR_FAMILIES,
    Known,
    draw,
    is_bounded_rightly,
    is_decided_rightly,
)
from torchstarm.sos import decompose, lower_bound

quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)
shifts = st.fractions(-(10**4), 10**4, max_denominator=9).map(Rational)
stretches = st.integers(-4, 4).map(lambda power: Rational(10) ** power)
lifts = st.sampled_from([-1, Rational(-1, 10**9), 0, Rational(1, 10**9), 1])


@quick
@given(st.sampled_from([x**4, x**6 + x**2, x**2 * (x - 1) ** 2]), shifts, stretches, lifts)
def test_a_moved_polynomial_keeps_its_sign_and_its_bound(f, shift, stretch, lift):
    known = Known(f, [x], [(0,)]).moved([shift], [stretch], lift)
    assert is_decided_rightly(known)
    assert is_bounded_rightly(known)


@quick
@given(shifts, stretches, lifts)
@pytest.mark.slow
def test_a_gram_tensor_is_found_far_from_the_origin(shift, stretch, lift):
    known = Known(x**2 * (1 + y**2), [x, y], [(0, 0)], M=np.eye(2), monomials=[1, y, x, x * y])
    assert is_decided_rightly(known.moved([shift, 0], [stretch, 1], lift))


@pytest.mark.parametrize("shift", [Rational(1, 1000), 1, 1000])
def test_centring_does_not_change_which_polynomials_are_m_sos(shift):
    """Under the identity with ξ = (1, x), these are a + b·x² with a, b ≥ 0."""
    assert decompose(x**2 + shift, [x], np.eye(2)).is_sos is True
    assert decompose((x - shift) ** 2 + 1, [x], np.eye(2)).is_sos is False


@pytest.mark.parametrize("f", [(x - 30) ** 4 - 1, (x - 50) ** 2 * (x - 51) ** 2 - 0.1])
def test_a_shallow_dip_among_large_coefficients_is_refuted(f):
    for written in (f, f.expand()):
        assert decompose(written, [x], [[1]]).certificate(written) == pytest.approx(-1)


@pytest.mark.parametrize("f", [(x - 0.1) ** 2, (x - 30.1) ** 4, (x**2 + 0.3 * y**2 - 0.7) ** 2])
def test_a_square_stays_one_when_its_floats_are_expanded(f):
    assert decompose(f.expand(), [x, y], [[1]]).is_sos is True


def test_a_dip_that_rounding_could_explain_is_undecided():
    with pytest.warns(ts.ConvergenceWarning, match="rounding of its Floats"):
        result = decompose(((x - 1000.1) ** 4 - 0.01).expand(), [x], [[1]])
    assert (result.is_sos, result.status) == (None, "stalled")


def test_a_moved_motzkin_polynomial_has_no_bound():
    f = MOTZKIN.xreplace({x: x - 100, y: y / 50 + 3})
    result = pickle.loads(pickle.dumps(lower_bound(f, [x, y], [[1]])))
    assert result.value == -np.inf
    assert result.certificate(f + 1000) == pytest.approx(-1)
    assert result.certificate(((x - 100) * (y / 50 + 3) - 1) ** 2) >= -1e-7


def test_the_callers_decimal_context_is_neither_used_nor_changed():
    with decimal.localcontext(decimal.Context(prec=3, traps=[decimal.Inexact])) as context:
        assert lower_bound((x - 1000) ** 4 + sympy.pi, [x], [[1]]).value == np.pi
        assert decimal.getcontext() is context
        assert not any(context.flags.values())


@pytest.mark.slow
def test_known_answers_are_found_in_other_variables_and_units():
    """A wrong answer raises. Each family takes turns at the two questions."""
    checks, families = (is_decided_rightly, is_bounded_rightly), len(FAMILIES + TENSOR_FAMILIES)
    solved = [checks[seed // families % 2](draw(seed)) for seed in range(300)]
    assert np.mean(solved) >= 0.98
