import csv

import cvxpy as cp
import pytest
import torch

import torchstarm as ts
from tests.reference import assert_close, numpy, random

SIZES = [3, -4, 2, 3, 1]


def mixed_problem(device):
    """Blocks of several orders, with a trace constraint and the identity feasible."""
    shapes = [(-size,) if size < 0 else (size, size) for size in SIZES]
    units = [torch.ones(shape) if len(shape) == 1 else torch.eye(shape[0]) for shape in shapes]
    C = [random(*shape, seed=seed) for seed, shape in enumerate(shapes)]
    A = [torch.cat([U[None], random(5, *U.shape, seed=9 + j)]) for j, U in enumerate(units)]
    b = sum((left * unit).flatten(1).sum(1) for left, unit in zip(A, units, strict=True))
    return [T.to(device) for T in C], [T.to(device) for T in A], b.to(device)


@pytest.mark.parametrize("method", ["interior_point", "admm", "scs"])
@pytest.mark.parametrize("sparse", [False, True])
def test_mixed_blocks_agree_with_cvxpy(sparse, method, device):
    C, A, b = mixed_problem(device)
    X = [cp.Variable(-n, nonneg=True) if n < 0 else cp.Variable((n, n), PSD=True) for n in SIZES]

    def paired(blocks):
        return sum(cp.sum(cp.multiply(numpy(T), x)) for T, x in zip(blocks, X, strict=True))

    constraints = [paired([T[row] for T in A]) == float(b[row]) for row in range(len(b))]
    best = cp.Problem(cp.Minimize(paired(C)), constraints).solve(cp.CLARABEL)
    problem = ts.sdp.BlockProblem(SIZES, C, [T.to_sparse() if sparse else T for T in A], b, "min")
    result = ts.sdp.solve_blocks(problem, method=method, tol=1e-8)
    assert float(result.value) == pytest.approx(best, 1e-6)
    for block, variable in zip(result.X, X, strict=True):
        assert_close(block, variable.value, 1e-3, scale=max(abs(V.value).max() for V in X))


def test_blocks_of_the_wrong_shape_are_named():
    C, A, b = mixed_problem("cpu")
    with pytest.raises(ValueError, match=r"C\[1\] must end in the shape \(4,\)"):
        ts.sdp.solve_blocks(ts.sdp.BlockProblem(SIZES, [C[0], C[0], *C[2:]], A, b))
    with pytest.raises(ValueError, match="one entry per block"):
        ts.sdp.solve_blocks(ts.sdp.BlockProblem(SIZES, C[1:], A, b))
    with pytest.raises(TypeError, match="must be a BlockProblem"):
        ts.sdp.solve_blocks("problem.dat-s")


@pytest.mark.slow
def test_sdplib_reaches_the_published_values(data_folder):
    # SDPLIB's primal is our dual.
    statuses = {"primal_infeasible": "unbounded", "dual_infeasible": "infeasible"}
    with open(data_folder / "sdplib" / "optimal_values.csv") as table:
        rows = [row for row in csv.DictReader(table) if row["name"] != "hinf1"]
    assert rows
    for row in rows:
        problem = ts.sdp.read_sdpa(data_folder / "sdplib" / f"{row['name']}.dat-s")
        result = ts.sdp.solve_blocks(problem, tol=1e-5)
        assert result.status == statuses.get(row["status"], "optimal"), row
        if row["optimal_value"]:
            assert float(result.value) == pytest.approx(float(row["optimal_value"]), 1e-4), row
