"""Large sparse problems: what is found in their structure changes the work, and not the answer."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from scipy.optimize import linprog

import torchstarm as ts
from tests.reference import assert_close, numpy, random
from torchstarm.kernels import lanczos
from torchstarm.sdp._lowering.blocks import lower_blocks
from torchstarm.sdp._methods import low_rank
from torchstarm.sdp._presolve import presolve
from torchstarm.sdp._program.packed import unpack


def unit_diagonal(n, device="cpu", dtype=torch.float64):
    each = torch.arange(n, device=device)
    ones = torch.ones(n, dtype=dtype, device=device)
    return torch.sparse_coo_tensor(each.expand(3, n), ones, check_invariants=True), ones.real


def sparse_hermitian(*shape, dtype=torch.float64, seed=0):
    C = random(*shape, dtype=dtype, seed=seed) * (torch.rand(shape[-2:]) < 3 / shape[-1])
    return C + C.mH


def with_unit_diagonal(C):
    A, b = unit_diagonal(C.shape[-1], C.device, C.dtype)
    return ts.sdp.BlockProblem([C.shape[-1]], [C], [A], b)


def cycle(n):
    """A quarter of the Laplacian. For odd n the max-cut bound is n·(1 + cos(π/n))/2."""
    shift = torch.eye(n, dtype=torch.float64).roll(1, 0)
    return (2 * torch.eye(n) - shift - shift.T) / 4


def assert_proved(C, result, tol=1e-6):
    """Weak duality, for a unit diagonal, in NumPy."""
    C, X, y = numpy(C), numpy(result.X[0]), numpy(result.y)
    assert result.converged.all()
    assert_close(np.einsum("...jj->...j", X), np.ones_like(y))
    assert np.linalg.eigvalsh(X).min() > -1e-10
    assert np.linalg.eigvalsh(y[..., None] * np.eye(y.shape[-1]) - C).min() > -1e-12 * abs(y).max()
    np.testing.assert_allclose(np.einsum("...jk,...kj->...", C, X).real, y.sum(-1), tol)


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_the_max_cut_bound_of_an_odd_cycle(tol, device):
    problem = with_unit_diagonal(cycle(31).to(device))
    result = ts.sdp.solve_blocks(problem, method="low_rank", tol=tol)
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(31 * (1 + math.cos(math.pi / 31)) / 2, tol)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_large_batch_in_mixed_units_goes_to_the_low_rank_method(dtype, device):
    weights = 10 ** torch.linspace(-1, 1, 150, dtype=torch.float64)
    C = sparse_hermitian(3, 150, 150, dtype=dtype) * weights * weights[:, None]
    C = (C * torch.tensor([1e-6, 1, 1e6])[:, None, None]).to(device)
    state = torch.get_rng_state()
    result = ts.sdp.solve_blocks(with_unit_diagonal(C))
    assert result.method == "low_rank"
    assert_proved(C, result)
    assert torch.equal(state, torch.get_rng_state())


def test_a_trace_is_one_sphere():
    C, identity = sparse_hermitian(40, 40), torch.eye(40, dtype=torch.float64)[None].to_sparse()
    problem = ts.sdp.BlockProblem([40], [C], [-identity], torch.tensor([-3.0]))
    result = ts.sdp.solve_blocks(problem, method="low_rank")
    assert float(result.value) == pytest.approx(3 * np.linalg.eigvalsh(C)[-1], 1e-6)


def test_bounds_on_the_diagonal_are_spheres_with_a_slack():
    C, (A, b) = sparse_hermitian(30, 30) - 2 * torch.eye(30), unit_diagonal(30)
    slacks = torch.eye(30, dtype=torch.float64).to_sparse()
    problem = ts.sdp.BlockProblem([30, -30], [C, 0 * b], [A, slacks], b)
    low, interior = (ts.sdp.solve_blocks(problem, method=m) for m in ("low_rank", "interior_point"))
    assert low.status == "optimal"
    assert low.X[1].max() > 0.5
    assert float(low.value) == pytest.approx(float(interior.value), 2e-6)


def test_a_factor_that_is_too_narrow_is_widened(monkeypatch):
    full = low_rank._width
    monkeypatch.setattr(low_rank, "_width", lambda p, share: full(p, 1) if share == 1 else 2)
    C = random(50, 50)
    result = ts.sdp.solve_blocks(with_unit_diagonal(C + C.T), method="low_rank")
    assert_proved(C + C.T, result)
    assert np.linalg.eigvalsh(result.X[0])[-3] > 1


def test_a_low_rank_solve_that_is_cut_short_bounds_the_value_and_goes_on():
    C = sparse_hermitian(80, 80)
    problem = with_unit_diagonal(C)
    whole = ts.sdp.solve_blocks(problem, method="low_rank")
    with pytest.warns(ts.ConvergenceWarning, match="ran out"):
        part = ts.sdp.solve_blocks(problem, method="low_rank", max_iter=int(whole.iterations) // 2)
    assert part.status == "max_iter"
    assert part.value <= whole.value * (1 + 1e-6) <= part.y.sum() * (1 + 2e-6)
    assert ts.linalg.is_psd(part.S[0][..., None], "identity")
    resumed = ts.sdp.solve_blocks(problem, method="low_rank", warm_start=part)
    assert_proved(C, resumed)
    assert resumed.history[0, 1] < 1e-1 * whole.history[0, 1]


def test_a_small_max_iter_is_not_spent_on_the_low_rank_method():
    result = ts.sdp.solve_blocks(with_unit_diagonal(sparse_hermitian(150, 150)), max_iter=30)
    assert (result.status, result.method) == ("optimal", "interior_point")


def test_the_low_rank_method_refuses_other_constraints():
    problem = ts.sdp.BlockProblem([3], [random(3, 3)], [random(2, 3, 3)], torch.ones(2))
    with pytest.raises(ValueError, match="method='low_rank' needs"):
        ts.sdp.solve_blocks(problem, method="low_rank")


@pytest.mark.parametrize("M", ["dct", "dft", "haar"])
def test_fixed_diagonal_tubes_free_the_slices(M, device):
    n, n3 = 12, 4
    C, each = random(n, n, n3).to(device), torch.arange(n * n3, device=device)
    places = torch.stack([each, each // n3, each // n3, each % n3])
    A = torch.sparse_coo_tensor(places, C.new_ones(n * n3), check_invariants=True)
    F = random(n, 2 * n, n3, seed=1).to(device)
    b = ts.product(F, ts.adjoint(F, M), M).diagonal().mT.flatten()
    freed = ts.sdp.solve(C, A, b, M, method="low_rank", tol=1e-8)
    coupled = ts.sdp.solve(C, A.to_dense(), b, M, tol=1e-8)
    assert freed.status == coupled.status == "optimal"
    assert_close(freed.value, coupled.value, 1e-7)
    assert_close(freed.X, coupled.X, 1e-3)
    assert_close(freed.S, coupled.S, 1e-3)
    assert ts.sdp.solve(C, A, -b, M).status == "infeasible"


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_shuffled_block_diagonal_matrix_is_split(dtype, device):
    sizes = [70, 70, 3, 2, *[1] * 60]
    blocks = [numpy(random(n, n, dtype=dtype, seed=seed)) for seed, n in enumerate(sizes)]
    order = torch.randperm(sum(sizes))
    C = torch.tensor(scipy.linalg.block_diag(*blocks))[order][:, order].to(device)
    problem = with_unit_diagonal(C := C + C.mH)
    cones = presolve(unpack(lower_blocks(problem).program), []).program.cone.cones
    assert (cones[0].count, cones[0].order) == (2, 70)
    assert sum(cone.count * cone.order for cone in cones) == sum(sizes)
    result = ts.sdp.solve_blocks(problem, method="interior_point")
    assert_proved(C, result)
    assert ts.sdp.solve_blocks(problem, warm_start=result).iterations == 0


def banded_problem(n, dtype):
    """A chain of overlapping constraints around a known optimum, and its value."""
    X, S = (
        torch.diag((torch.arange(n) % 2 == parity) * (1 + torch.rand(n))).to(dtype)
        for parity in (0, 1)
    )
    A = torch.zeros(n - 2, n, n, dtype=dtype)
    for row in range(n - 2):
        A[row, row : row + 3, row : row + 3] = random(3, 3, dtype=dtype, seed=row)
    A = torch.cat([A + A.mH, torch.eye(n, dtype=dtype)[None]])
    y, b = random(n - 1), (A * X).real.sum((1, 2))
    C = torch.tensordot(y.to(dtype), A, 1) - S
    return ts.sdp.BlockProblem([n], [C], [A.to_sparse()], b), float(b @ y)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_large_block_is_solved_with_estimated_step_lengths(dtype):
    problem, value = banded_problem(130, dtype)
    result = ts.sdp.solve_blocks(problem, method="interior_point", tol=1e-8)
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(value, 1e-7)


def test_a_step_that_was_estimated_too_long_is_taken_back(monkeypatch):
    lowest = lanczos.lowest
    monkeypatch.setattr(lanczos, "lowest", lambda *given: 0.7 * lowest(*given))
    problem, value = banded_problem(130, torch.float64)
    result = ts.sdp.solve_blocks(problem, method="interior_point")
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(value, 1e-5)


@pytest.mark.parametrize("method", ["interior_point", "admm"])
@pytest.mark.parametrize("is_repeated", [False, True])
def test_many_sparse_constraints_agree_with_highs(method, is_repeated):
    m, rng = 450, np.random.default_rng(0)
    A = scipy.sparse.diags_array(rng.uniform(1, 2, (3, m)), offsets=[0, 1, m], shape=(m, 2 * m))
    A = A.toarray()[[*range(m), *[0] * is_repeated]]
    b, c = A @ rng.uniform(0, 1, 2 * m), rng.normal(size=2 * m)
    problem = ts.sdp.BlockProblem([-2 * m], [torch.tensor(c)], [torch.tensor(A).to_sparse()], b)
    result = ts.sdp.solve_blocks(problem, method=method, tol=1e-5)
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(-linprog(-c, A_eq=A, b_eq=b).fun, 1e-4)
