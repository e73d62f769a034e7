"""SDPs whose answers are known by construction, and changes that leave those answers known."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import torch

import torchstarm as ts


@dataclass(frozen=True)
class Known:
    """max ⟨C, X⟩ over a block-diagonal X, with ⟨A[l], X⟩ = b[l], or ≤ where `is_bound`.

    `row_units` and `value_unit` follow the changes of scale, so that errors can be measured in the
    units in which the problem was made.
    """

    sizes: tuple
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    is_bound: np.ndarray
    row_units: np.ndarray
    diagonal: np.ndarray  # the size of each X[j, j], or of the largest sensible one
    value: float
    value_unit: float
    status: str = "optimal"


def _known(C, A, b, value, status="optimal", bounds=0):
    is_bound = np.arange(len(b)) >= len(b) - bounds
    units = np.abs(A).sum((1, 2)) / len(C)
    size = abs(value) if value and np.isfinite(value) else 1e-2
    return Known((len(C),), C, A, b, is_bound, units, np.ones(len(C)), value, size, status)


def _symmetric(rng, *shape, density=1.0):
    A = rng.standard_normal((*shape, shape[-1])) * (rng.random((*shape, shape[-1])) < density)
    return (A + A.swapaxes(-1, -2)) / 2


def _pair(rng, n):
    """X and S that are strictly complementary."""
    Q, rank = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.integers(1, n // 2 + 1)
    values = rng.uniform(0.5, 2, n)
    return [(Q * values * mask) @ Q.T for mask in (np.arange(n) < rank, np.arange(n) >= rank)]


def planted(rng, density=1.0, bounds=0):
    """Half of the inequalities bind."""
    n = rng.integers(3, 8)
    m = rng.integers(1, n) + bounds
    X, S = _pair(rng, n)
    A = (
        _symmetric(rng, m, n, density=density)
        + np.eye(n) * np.eye(n)[rng.integers(n, size=m), None]
    )
    A[0] = np.eye(n)
    b, y = np.tensordot(A, X), rng.standard_normal(m)
    for row in range(m - bounds, m):
        y[row], b[row] = (abs(y[row]), b[row]) if row % 2 else (0, b[row] + 1)
    y[0] += np.copysign(1, b @ y) / b[0]  # so that the value is not near 0 by chance
    return _known(np.tensordot(y, A, 1) - S, A, b, b @ y, bounds=bounds)


def sparse(rng):
    return planted(rng, density=0.15)


def with_inequalities(rng):
    return planted(rng, bounds=3)


def fixed_diagonal(rng):
    n = rng.integers(2, 8)
    (X, S), y = _pair(rng, n), rng.uniform(1, 3, n)
    return _known(np.diag(y) - S, np.eye(n)[:, None] * np.eye(n), np.diag(X), np.diag(X) @ y)


def least_trace(rng):
    """The nuclear norm of a matrix: no constraint bounds X, and only the objective does."""
    p, q = rng.integers(1, 4, 2)
    Y, A = rng.standard_normal((p, q)), np.zeros((p * q, p + q, p + q))
    A[:, :p, p:] = np.eye(p * q).reshape(-1, p, q) / 2
    value = -2 * np.linalg.svd(Y, compute_uv=False).sum()
    return _known(-np.eye(p + q), A + A.swapaxes(1, 2), Y.ravel(), value)


def zero_value(rng):
    problem, n = planted(rng), rng.integers(2, 6)
    if rng.random() < 0.5:  # by cancellation
        C = problem.C - problem.value / problem.b[0] * problem.A[0]
        return _known(C, problem.A, problem.b, 0.0)
    S = _pair(rng, n)[1] if rng.random() < 0.5 else np.diag(np.arange(n) * 1.0)
    return _known(-S, np.eye(n)[None], np.ones(1), 0.0)


def no_interior(rng):
    """One more coordinate, which a constraint holds at zero."""
    problem = planted(rng)
    C, A = np.pad(problem.C, (0, 1)), np.pad(problem.A, [(0, 1)] * 3)
    C[-1, -1], A[0, -1, -1], A[-1, -1, -1] = rng.standard_normal(), 1, 1
    Q = np.linalg.qr(rng.standard_normal(C.shape))[0] if rng.random() < 0.5 else np.eye(len(C))
    return _known(Q @ C @ Q.T, Q @ A @ Q.T, np.append(problem.b, 0), problem.value)


def infeasible(rng):
    problem = planted(rng, density=rng.choice([0.15, 1]))
    n = len(problem.C)
    P = _pair(rng, n)[1] if rng.random() < 0.5 else np.diag(np.eye(n)[0])
    y = rng.standard_normal(len(problem.b)) * (rng.random() < 0.5)
    A = np.concatenate([problem.A, [P - np.tensordot(y, problem.A, 1)]])
    return _known(problem.C, A, np.append(problem.b, -1 - y @ problem.b), -np.inf, "infeasible")


def unbounded(rng):
    n = rng.integers(3, 7)
    ray = _pair(rng, n)[0] if rng.random() < 0.5 else np.diag(np.eye(n)[0])
    data = _symmetric(rng, rng.integers(2, n + 1), n)
    data -= np.tensordot(data, ray)[:, None, None] * ray / np.tensordot(ray, ray)
    return _known(data[0] + ray, data[1:], np.trace(data[1:], 0, 1, 2), np.inf, "unbounded")


SOLVABLE = [planted, sparse, with_inequalities, fixed_diagonal, least_trace]
KINDS = [*SOLVABLE, zero_value, no_interior, infeasible, unbounded]


def _with_row(problem, left, right, unit):
    return replace(
        problem,
        A=np.concatenate([problem.A, [left]]),
        b=np.append(problem.b, right),
        is_bound=np.append(problem.is_bound, True),
        row_units=np.append(problem.row_units, unit),
    )


def _beside(first, second):
    def joined(A, B):
        return np.concatenate(
            [
                np.pad(A, [(0, 0), *[(0, B.shape[1])] * 2]),
                np.pad(B, [(0, 0), *[(A.shape[1], 0)] * 2]),
            ]
        )

    vectors = ("b", "is_bound", "row_units", "diagonal")
    return replace(
        first,
        sizes=first.sizes + second.sizes,
        C=scipy.linalg.block_diag(first.C, second.C),
        A=joined(first.A, second.A),
        value=first.value + second.value,
        value_unit=first.value_unit + second.value_unit,
        **{name: np.append(getattr(first, name), getattr(second, name)) for name in vectors},
    )


def loose_bound(rng, problem):
    if problem.status == "unbounded":
        return problem
    n = len(problem.C)
    weights = np.eye(n)[rng.integers(n)] if rng.random() < 0.5 else np.ones(n)
    bound = 10 ** rng.uniform(2.5, 20)
    return _with_row(problem, np.diag(weights / problem.diagonal), bound, bound)


def far_bound_that_binds(rng, problem):
    """A further block: max p·t with t − u = 1 and t ≤ h, which is worth as much as the rest."""
    h = 10 ** rng.uniform(2, 10)
    A, C = np.array([np.diag([1.0, -1]), np.diag([1.0, 0])]), np.diag([problem.value_unit / h, 0])
    block = _known(C, A, np.array([1, h]), problem.value_unit, bounds=1)
    return _beside(problem, replace(block, row_units=np.array([1e3, h]), diagonal=np.full(2, h)))


def penalised_slack(rng, problem):
    if problem.status == "infeasible":
        return problem
    row, penalty = rng.integers(len(problem.b)), 10 ** rng.uniform(4, 14)
    cost = -penalty * 1e2 * problem.value_unit * np.ones((1, 1))
    slack = replace(_known(cost, np.zeros((0, 1, 1)), np.zeros(0), 0.0), value_unit=0)
    problem = _beside(problem, slack)
    problem.A[row, -1, -1] = problem.row_units[row]
    return problem


def scaled_rows(rng, problem):
    scales = 10 ** rng.uniform(-8, 8, len(problem.b))
    A = problem.A * scales[:, None, None]
    return replace(problem, A=A, b=problem.b * scales, row_units=problem.row_units * scales)


def congruence(rng, problem):
    d = 10 ** (rng.uniform(-1, 1, len(problem.C)) * rng.uniform(0, 4))
    both = np.outer(d, d)
    return replace(
        problem, C=problem.C * both, A=problem.A * both, diagonal=problem.diagonal / d**2
    )


def other_units(rng, problem):
    x, c = 10 ** rng.uniform(-8, 8, 2)
    sizes = {name: getattr(problem, name) * x for name in ("b", "row_units", "diagonal")}
    values = {"value": problem.value * x * c, "value_unit": problem.value_unit * x * c}
    return replace(problem, C=problem.C * c, **sizes, **values)


def second_block(rng, problem):
    return _beside(problem, other_units(rng, rng.choice(SOLVABLE)(rng)))


def shifted_objective(rng, problem):
    """Adding a multiple of an equation to the objective adds a constant to the value."""
    row = rng.choice(np.flatnonzero(~problem.is_bound))
    multiple = 10 ** rng.uniform(0, 6) * problem.value_unit / problem.row_units[row]
    shift = multiple * problem.b[row]
    C, unit = problem.C + multiple * problem.A[row], problem.value_unit + abs(shift)
    if problem.status == "unbounded":
        return problem
    return replace(problem, C=C, value=problem.value + shift, value_unit=unit)


DISGUISES = [
    loose_bound,
    far_bound_that_binds,
    penalised_slack,
    scaled_rows,
    congruence,
    other_units,
    second_block,
    shifted_objective,
]


def drawn(seed):
    """A problem in one to three disguises, and their names."""
    rng = np.random.default_rng(seed)
    kind, count = KINDS[seed % len(KINDS)], rng.integers(1, 4)
    problem, disguises = kind(rng), rng.choice(DISGUISES, count, replace=False)
    for disguise in disguises:
        problem = disguise(rng, problem)
    return problem, [step.__name__ for step in (kind, *disguises)]


def solve(problem, as_blocks, **options):
    """The result, and X as one matrix. Through `solve_blocks`, or as one slice through `solve`."""
    C, A, b, is_bound = map(torch.tensor, (problem.C, problem.A, problem.b, problem.is_bound))
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        if not as_blocks:
            sides = {"G": A[is_bound, ..., None], "h": b[is_bound]}
            equalities = A[~is_bound, ..., None], b[~is_bound]
            result = ts.sdp.solve(C[..., None], *equalities, "identity", **sides, **options)
            return result, result.X[..., 0].numpy()
        spans = [
            slice(end - size, end)
            for size, end in zip(problem.sizes, np.cumsum(problem.sizes), strict=True)
        ]
        sizes, Cs, As = [*problem.sizes], [C[s, s] for s in spans], [A[:, s, s] for s in spans]
        if count := int(is_bound.sum()):
            slacks = torch.eye(len(b), dtype=b.dtype)[:, is_bound]
            sizes, Cs, As = [*sizes, -count], [*Cs, b.new_zeros(count)], [*As, slacks]
        result = ts.sdp.solve_blocks(ts.sdp.BlockProblem(sizes, Cs, As, b), **options)
    return result, scipy.linalg.block_diag(*(X.numpy() for X in result.X[: len(spans)]))


def verdict(problem, result, X, tol=1e-5):
    """`"solved"`, `"unsolved"` under a status that says so, or what is wrong."""
    if result.status in ("stalled", "max_iter"):
        return "unsolved"
    if result.status != problem.status:
        return f"wrong status {result.status}"
    if problem.status != "optimal":
        return "solved"
    excess = np.tensordot(problem.A, X) - problem.b
    excess = np.where(problem.is_bound, excess.clip(0), np.abs(excess)) / problem.row_units
    if excess.max() > tol:
        return f"wrong X, off by {excess.max():.1e}"
    for value in (float(result.value), np.tensordot(problem.C, X)):
        if (miss := abs(value - problem.value) / problem.value_unit) > tol:
            return f"wrong value, off by {miss:.1e}"
    return "solved"
