import math

import cvxpy as cp
import numpy as np
import pytest
import sympy
import torch
from sympy.abc import x, y, z

import torchstarm as ts
from tests import reference
from tests.reference import ALPHA, H, assert_close, numpy, random
from torchstarm.sos import decompose, lower_bound, polynomial
from torchstarm.symmetry import Representation, adapted_transform, dihedral, symmetric

I1, I2 = np.eye(1), np.eye(2)
M3 = np.array([[-1, -1, -1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
SWAP_BASIS = np.array([[1, 0, 0], [0, ALPHA, ALPHA], [0, ALPHA, -ALPHA]])
MOTZKIN = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1
CAMEL = 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
SCALES = [1e-12, 1, 1e12]


def size(f, variables):
    return max(abs(float(c)) for c in sympy.Poly(f, *variables).coeffs())


def assert_proves(result, f, variables, M):
    """The Gram tensor is M-PSD, and both it and the squares give f."""
    scale = size(f, variables)
    assert np.linalg.eigvalsh(reference.slices(result.gram, M)).min() >= -1e-12 * scale
    squares = sum(sympy.Poly(g, *variables) ** 2 for g in result.squares)
    for found in (sympy.sympify(squares).as_expr(), polynomial(result.gram, result.monomials, M)):
        assert size(found - f, variables) <= 1e-7 * scale


def assert_refutes(result, f, M):
    """L(f) = −1, and the moment tensor, rebuilt from L, is M-PSD."""
    L, n3 = result.certificate, len(M)
    assert result.gram is result.squares is None
    assert L(f) == pytest.approx(-1)
    values = np.array([[L.values[p * q] for p in result.monomials] for q in result.monomials])
    slices = np.einsum("kp,ipjq,kq->kij", M, values.reshape(-1, n3, len(values) // n3, n3), M)
    unit = max(map(abs, L.values.values()))
    assert np.linalg.eigvalsh(slices).min() >= -1e-7 * unit
    assert_close(reference.slices(L.moments, M) / unit, slices / unit)


def check(f, variables, M, expected, **options):
    result = decompose(f, variables, M, **options)
    assert result.is_sos is bool(result) is expected
    if expected:
        assert_proves(result, f, variables, M)
    else:
        assert_refutes(result, f, M)
    return result


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    ("f", "under_identity", "under_haar"),
    [
        (1 + x**2, True, True),
        ((1 + x) ** 2, False, True),
        (1 + 2 * x**2, True, False),
        (1 + x**6, True, True),
        ((1 + x) ** 2 * (1 + x**4), False, True),
        (1 + 3 * x + x**2, False, False),
    ],
)
def test_e10_decisions(f, under_identity, under_haar, scale):
    check(scale * f, [x], I2, under_identity)
    check(scale * f, [x], H, under_haar)


@pytest.mark.parametrize(("a", "b"), [(1, 2), (3, 1), (7, 1), (2, 5)])
def test_moments_that_cancel_leave_no_rounding_behind(a, b):
    # Both slices are (L(1) + L(x²)) / 2, and a remnant below zero would not be M-PSD.
    L = decompose(a + b * x**2, [x], H).certificate
    assert L(1 + x**2) == pytest.approx(0)
    assert not L.moments.any()
    assert ts.linalg.is_psd(L.moments, H)


def test_e10_gram_tensor_and_bounds(device):
    gram = decompose((1 + x) ** 2, x, torch.tensor(H, device=device)).gram
    assert gram.device.type == device.type
    assert_close(gram, [[[2**0.5, 2**0.5]]], 1e-7)
    for M, bound in ((I2, 1), (H, -1)):
        result = lower_bound(1 + 2 * x**2, [x], M)
        assert result.value == pytest.approx(bound, abs=1e-7)
        assert_proves(result, 1 + 2 * x**2 - bound, [x], M)
        result = lower_bound(x**2 + 4 * x + 5, [x], M)
        assert (result.value, result.status) == (-math.inf, "infeasible")
        for gamma in (0, -100):
            assert_refutes(result, x**2 + 4 * x + 5 - gamma, M)


@pytest.mark.parametrize("symmetry", [None, symmetric(3)])
def test_e8(symmetry):
    xs, ys, root = sympy.symbols("x1:4"), sympy.symbols("y1:4"), sympy.sqrt(2)
    common = (3 - root) * sum(xs) + (2 - root) * sum(ys)
    f = sum((common - 6 * a - 6 * b) ** 2 for a, b in zip(xs, ys, strict=True))
    q1, q2 = -(3**0.5) * np.ones(3), 18**0.5 * np.array([-1, 3**0.5, 1])
    B = np.array([[q1 + q2, q2]])
    Q = ts.product(ts.adjoint(B, M3), B, M3)
    coefficients = polynomial(Q, xs + ys, M3).as_coefficients_dict()
    for monomial, expected in [
        (xs[0] ** 2, 33 - 6 * root),
        (xs[0] * xs[1], -6 - 12 * root),
        (ys[0] ** 2, 30),
        (ys[0] * ys[1], -12),
        (xs[0] * ys[0], 60 - 6 * root),
        (xs[0] * ys[1], -12 - 6 * root),
    ]:
        assert float(coefficients[monomial]) == pytest.approx(float(expected))
    result = check(f, xs + ys, M3, True, symmetry=symmetry)
    assert result.monomials == xs + ys  # a form has no use for the constant
    assert_close(result.gram, Q, 1e-7)
    assert len(result.squares) == 3


def test_e9_depends_on_which_adapted_transform():
    f, swap = (x + y + z) ** 2 + (y - z) ** 2, Representation([0, 2, 1])
    check(f, [x, y, z], I1, True)
    check(f, [x, y, z], SWAP_BASIS, False)
    other = np.array([[1, 1, 1], [2, -1, -1], [0, 1, -1]]) / np.sqrt([[3], [6], [2]])
    gram = check(f, [x, y, z], other, True, symmetry=swap).gram
    assert_close(reference.slices(gram, other).ravel(), [3, 0, 2], 1e-7)
    with pytest.raises(ValueError, match="multiple of n3 = 3, got 4"):
        decompose(f, [x, y, z], other, monomials=[1, x, y, z])


@pytest.mark.parametrize("rep", [symmetric(4), dihedral(5)])
def test_theorem_d_both_ways(rep):
    T, variables = adapted_transform(rep), sympy.symbols(f"x:{2 * rep.n3}")
    M, actions = numpy(T.matrix), [np.kron(I2, g) for g in numpy(rep.generators)]
    vector = sympy.Matrix(variables)

    B = ts.symmetry.project_equivariant(random(2, 2, rep.n3), rep, T)
    f = polynomial(ts.product(ts.adjoint(B, T), B, T), variables, T)
    hessian = np.array(sympy.hessian(f, variables), dtype=float)
    assert np.linalg.eigvalsh(hessian).min() > 0
    for action in actions:
        assert_close(action.T @ hessian @ action, hessian)

    factor = numpy(random(2 * rep.n3, 1, seed=1))
    G = factor @ factor.T
    lopsided = (vector.T @ G @ vector)[0]
    assert decompose(lopsided, variables, T, symmetry=rep).is_sos is False
    for _ in range(500):
        G = (G + sum(action.T @ G @ action for action in actions)) / 3
    result = check((vector.T @ G @ vector)[0], variables, M, True, symmetry=rep)
    assert ts.symmetry.is_equivariant(result.gram, rep, T)


def test_symmetry_refuses_a_gram_tensor_outside_the_subalgebra():
    check((x - z) ** 2, [x, y, z], M3, True)
    assert decompose((x - z) ** 2, [x, y, z], M3, symmetry=symmetric(3)).is_sos is False


def test_pitfall_the_converse_of_theorem_d_needs_total_reality():
    x1, x2, y1, y2 = variables = sympy.symbols("x1 x2 y1 y2")
    f, rep = (x1 + y2) ** 2 + (x2 - y1) ** 2, Representation([[[0, -1], [1, 0]]])
    assert f.xreplace({x1: -x2, x2: x1, y1: -y2, y2: y1}).expand() == f.expand()
    check(f, variables, numpy(adapted_transform(rep).matrix), False)


@pytest.mark.parametrize("scale", SCALES)
def test_camel_and_motzkin(scale):
    result = lower_bound(scale * CAMEL, [x, y], I1)
    assert result.value / scale == pytest.approx(-1.0316284535, abs=1e-6)
    assert_proves(result, scale * CAMEL - result.value, [x, y], I1)
    assert check(scale * MOTZKIN, [x, y], I1, False).monomials == (1, x * y, x**2 * y, x * y**2)
    result = lower_bound(scale * MOTZKIN, [x, y], I1)
    assert result.value == -math.inf
    assert_refutes(result, scale * (MOTZKIN + 100), I1)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (sympy.Integer(0), True),
        (sympy.Integer(3), True),
        (sympy.Integer(-3), False),
        (x, False),
        (x**3 + 1, False),
        (x * y, False),
        ((x - 1) ** 2, True),
        ((x - 1) ** 2 - 1e-5, False),
        ((x - y) ** 8, True),
        ((x**2 + y**2 - 1) ** 2, True),
        ((x - 1000) ** 4, True),
        (1e10 * x**2 - y**2, False),
        (x**2 - 1e-12, False),
        (x**4 + 1 + 1e-17 * x, True),
        (x**12 * y**12 + 1, True),
        (MOTZKIN * (x**2 + y**2 + 1), True),
    ],
)
def test_ordinary_sums_of_squares_at_the_edges(f, expected):
    check(f, [x, y], I1, expected)


@pytest.mark.parametrize(
    ("f", "bound"),
    [
        (sympy.Integer(5), 5),
        ((x - y) ** 2, 0),
        (x**2 + x + 1e6, 1e6 - 0.25),
        (x**4 - 400 * x**3, -2.7e9),
        (100 * (y - x**2) ** 2 + (1 - x) ** 2, 0),
        (x**2 + 1e-8 * x**4, 0),
        (x**3, -math.inf),
        (-(x**2), -math.inf),
    ],
)
def test_known_minima(f, bound):
    assert lower_bound(f, [x, y], I1).value == pytest.approx(bound, rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_badly_scaled_minima_match_the_roots_of_the_derivative(seed):
    rng, degree = np.random.default_rng(seed), 4 + 2 * (seed % 3)
    c = rng.standard_normal(degree + 1) * 10.0 ** rng.integers(-2, 3, degree + 1)
    c[0] = abs(c[0])
    c *= (10.0 ** rng.integers(-3, 2)) ** np.arange(degree, -1, -1)
    least = np.polyval(c, np.roots(np.polyder(c)).real).min()
    found = lower_bound(sympy.Poly(c.tolist(), x), x, I1).value
    assert found == pytest.approx(least, rel=1e-6, abs=1e-6 * np.abs(c).max())


@pytest.mark.parametrize("kind", ["identity", "dct", "orthogonal", "weighted"])
@pytest.mark.parametrize("n3", [2, 3])
def test_random_gram_tensors_against_cvxpy(kind, n3):
    M, basis = reference.transform(kind, n3)[1], ts.sos.monomials([x, y], 2)
    n = len(basis) // n3
    for rank in (1, n):
        B = random(n, rank, n3, seed=rank)
        f = polynomial(ts.product(B, ts.adjoint(B, M), M), basis, M)
        check(f, [x, y], M, True)
        check(-f, [x, y], M, False)

    blocks, gamma = [cp.Variable((n, n), PSD=True) for _ in M], cp.Variable()
    G = sum(cp.kron(Q, np.outer(row, row)) for Q, row in zip(blocks, M, strict=True))
    sums = {sympy.Integer(1): gamma}
    for p, q in np.ndindex(G.shape):
        sums[basis[p] * basis[q]] = sums.get(basis[p] * basis[q], 0) + G[p, q]
    equalities = [total == float(f.as_coefficients_dict()[mu]) for mu, total in sums.items()]
    expected = cp.Problem(cp.Maximize(gamma), equalities).solve("SCS", eps=1e-9)
    assert lower_bound(f, [x, y], M).value == pytest.approx(expected, abs=1e-5)


def test_motzkin_is_refused_without_pruning_too():
    check(MOTZKIN, [x, y], I1, False, monomials=ts.sos.monomials([x, y], 3))


def test_the_order_of_the_monomials_matters():
    f = (1 + x**2) ** 2
    check(f, [x], H, True, monomials=[1, x**2, x, x**3])
    check((1 + x) ** 2, [x], H, True, monomials=[1, x, x**2, x**3])
    check((1 + x) ** 2, [x], H, False, monomials=[1, x**2, x, x**3])


def test_a_single_precision_transform_loosens_the_tolerance():
    M, f = torch.tensor(M3, dtype=torch.float32), (x + y + z) ** 2 + (x - z) ** 2
    assert decompose(f, [x, y, z], M).is_sos is True
    assert decompose(f + x * y, [x, y, z], M).is_sos is False


def test_an_unfinished_solve_is_undecided_and_can_be_resumed():
    f = (x**2 + y**2 - 1) ** 2 + (x - y) ** 4
    with pytest.warns(ts.ConvergenceWarning, match="undecided.*max_iter"):
        result = decompose(f, [x, y], I1, max_iter=1)
    assert (result.is_sos, result.status, result.certificate) == (None, "max_iter", None)
    with pytest.raises(ValueError, match="undecided"):
        bool(result)
    check(f, [x, y], I1, True, warm_start=result)
    with pytest.warns(ts.ConvergenceWarning, match="undecided"):
        assert math.isnan(lower_bound(CAMEL, [x, y], I1, max_iter=1).value)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((sympy.sin(x), [x], I1), {}, ValueError, "polynomial"),
        ((1 / x, [x], I1), {}, ValueError, "polynomial"),
        ((x**2 * y, [x], I1), {}, ValueError, "coefficients.*is y"),
        ((sympy.I * x**2, [x], I1), {}, ValueError, "real"),
        (("x**2", [x], I1), {}, TypeError, "SymPy expression"),
        ((x**2, ["x"], I1), {}, TypeError, "symbols"),
        ((x**2, [x, x], I1), {}, ValueError, "distinct"),
        ((x**4 + 1, [x], H), {}, ValueError, "multiple of n3 = 2, got 3"),
        ((x**2 + 1, [x], "dct"), {}, TypeError, "fixes n3"),
        ((x**2 + 1, [x], reference.N), {}, ValueError, "row-orthogonal"),
        ((x**4 + 1, [x], ts.transforms.dft(3)), {}, ValueError, "real"),
        ((x**2, [x], I1), {"monomials": [1 + x]}, ValueError, "products of the variables"),
        ((x**2, [x], I1), {"monomials": [x, x]}, ValueError, "repeated"),
        ((x**2 + 1, [x], H), {"symmetry": symmetric(3)}, ValueError, "length 3"),
        ((x**400 + y**400 + z**400 + 1, [x, y, z], I1), {}, ValueError, "too large"),
        ((x**100 + y, [x, y], H), {}, ValueError, "limit is 500"),
    ],
)
def test_bad_input(arguments, options, error, message):
    for call in (decompose, lower_bound):
        with pytest.raises(error, match=message):
            call(*arguments, **options)


def test_polynomial_needs_as_many_monomials_as_the_gram_tensor_has_rows():
    with pytest.raises(ValueError, match="n·n3 = 3"):
        polynomial(np.ones((1, 1, 2)), [1, x, y], H)
