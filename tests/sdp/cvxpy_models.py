"""cvxpy models for testing the bridge: ordinary ones, and random ones with a planted optimum."""

import cvxpy as cp
import numpy as np


def lasso(rng, rows=20, columns=40):
    A, x = rng.standard_normal((rows, columns)), cp.Variable(columns)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - rng.standard_normal(rows)) + cp.norm1(x)))


def least_squares(rng, rows=1000, columns=10):
    A, x = rng.standard_normal((rows, columns)), cp.Variable(columns)
    return cp.Problem(cp.Minimize(cp.norm(A @ x - rng.standard_normal(rows))), [x >= 0])


def markowitz(rng, n=20):
    factors, w = rng.standard_normal((n, n)) / 100, cp.Variable(n)
    gain = rng.random(n) / 1000 @ w - cp.quad_form(w, cp.psd_wrap(factors @ factors.T))
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0])


def chebyshev_centre(rng, rows=40, n=5):
    A, x, radius = rng.standard_normal((rows, n)), cp.Variable(n), cp.Variable()
    inside = A @ x + radius * np.linalg.norm(A, axis=1) <= 1 + rng.random(rows)
    return cp.Problem(cp.Maximize(radius), [inside])


def lovasz_theta(rng, n=12):
    X, edges = cp.Variable((n, n), PSD=True), np.nonzero(np.triu(rng.random((n, n)) < 0.3, 1))
    return cp.Problem(cp.Maximize(cp.sum(X)), [cp.trace(X) == 1, X[edges] == 0])


def max_cut(rng, n=20):
    X, C = cp.Variable((n, n), symmetric=True), rng.standard_normal((n, n))
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(C, X))), [X >> 0, cp.diag(X) == 1])


def nearest_correlation(rng, n=8):
    X, C = cp.Variable((n, n), symmetric=True), rng.standard_normal((n, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - (C + C.T))), [X >> 0, cp.diag(X) == 1])


def lyapunov(rng, n=5):
    A, P = rng.standard_normal((n, n)) - 3 * np.eye(n), cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(n), P >> 0])


def largest_eigenvalue(rng, n=8):
    x, matrices = cp.Variable(3), [M + M.T for M in rng.standard_normal((4, n, n))]
    pencil = matrices[3] + sum(x[k] * matrices[k] for k in range(3))
    return cp.Problem(cp.Minimize(cp.lambda_max(pencil)))


def matrix_completion(rng, n=6):
    X, seen = cp.Variable((n, n)), np.nonzero(rng.random((n, n)) < 0.6)
    return cp.Problem(cp.Minimize(cp.normNuc(X)), [X[seen] == rng.standard_normal(len(seen[0]))])


def hermitian(rng, n=4):
    X = cp.Variable((n, n), hermitian=True)
    C = rng.standard_normal((n, n)) + 1j * rng.standard_normal((n, n))
    constraints = [X >> 0, cp.diag(X) == 1, cp.abs(X[0, 1]) <= 0.3]
    return cp.Problem(cp.Maximize(cp.real(cp.trace(C @ X))), constraints)


def control(rng, steps=20, n=4):
    """The dynamics are unstable, so that eliminating the states in order would be too."""
    A, B = 1.5 * np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal((n, 2))
    x, u = cp.Variable((n, steps + 1)), cp.Variable((2, steps))
    constraints = [x[:, 0] == 0.1, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 5]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)


def transport(rng, n=8):
    """One of its equalities follows from the others."""
    X, (supply, demand) = cp.Variable((n, n), nonneg=True), rng.dirichlet(np.ones(n), 2)
    margins = [cp.sum(X, 0) == demand, cp.sum(X, 1) == supply]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(rng.random((n, n)), X))), margins)


def group_lasso(rng, groups=12):
    ends = np.cumsum(rng.integers(1, 9, groups))
    A, x = rng.standard_normal((15, ends[-1])), cp.Variable(ends[-1])
    norms = sum(cp.norm(x[first:end]) for first, end in zip([0, *ends], ends, strict=False))
    return cp.Problem(cp.Minimize(norms), [A @ x == rng.standard_normal(15)])


def denoising(rng, n=6):
    X = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.tv(X) + cp.sum_squares(X - rng.random((n, n))) * 4))


def geometric_mean(rng, n=4):
    x = cp.Variable(n)
    return cp.Problem(cp.Maximize(cp.geo_mean(x)), [rng.random((3, n)) @ x <= 1])


ORDINARY = (
    *(lasso, least_squares, markowitz, chebyshev_centre, lovasz_theta, max_cut),
    *(nearest_correlation, lyapunov, largest_eigenvalue, matrix_completion, hermitian, control),
    *(transport, group_lasso, denoising, geometric_mean),
)


def planted(rng, decades=0, outcome="optimal"):
    """A random model with every kind of cone, and its value.

    Its variables and its constraints have units up to this many `decades` either way.
    """
    pairs = [(cp.Zero, np.zeros(k := rng.integers(1, 7)), rng.standard_normal(k))]
    is_active, sizes = rng.random(k := rng.integers(1, 12)) < 0.5, rng.random(k) + 0.1
    pairs.append((cp.NonNeg, sizes * ~is_active, sizes * is_active))
    for length in rng.integers(2, 9, rng.integers(3)):
        w = rng.standard_normal(length - 1)
        s, z = np.r_[np.linalg.norm(w), w], np.r_[np.linalg.norm(w), -w]
        pairs.append((lambda v: cp.SOC(v[0], v[1:]), s, z))
    for n in rng.integers(2, 5, rng.integers(3)):
        Q, rank = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.integers(1, n)
        S, Z = Q[:, :rank] @ Q[:, :rank].T, Q[:, rank:] @ Q[:, rank:].T
        pairs.append((lambda v, n=n: v.reshape((n, n), order="C") >> 0, S.ravel(), Z.ravel()))

    s, z = (np.concatenate([pair[side] for pair in pairs]) for side in (1, 2))
    n = rng.integers(2, len(s) + 3)
    R = rng.standard_normal((len(s), n)) * (rng.random((len(s), n)) < rng.choice([0.2, 1]))
    solution = rng.standard_normal(n)
    if outcome == "infeasible":
        R -= np.outer(z, z @ R) / (z @ z)
    r, q = s - R @ solution, R.T @ z
    if outcome == "infeasible":
        r -= z
    if outcome == "unbounded":
        R, q = np.column_stack([R, s]), np.r_[q, -1]

    def units(*shape):
        return 10 ** rng.uniform(-decades, decades, shape)

    x, first, constraints = cp.Variable(len(q)), 0, []
    unit, worth = units(len(q)), units()
    for cone, own, _ in pairs:
        rows, first = slice(first, first + len(own)), first + len(own)
        scale = units(len(own)) if cone in (cp.Zero, cp.NonNeg) else units() * np.ones(len(own))
        constraints.append(cone(scale[:, None] * R[rows] * unit @ x + scale * r[rows]))
    value = {"optimal": -worth * (r @ z), "infeasible": np.inf, "unbounded": -np.inf}[outcome]
    return cp.Problem(cp.Minimize(worth * q * unit @ x), constraints), value
