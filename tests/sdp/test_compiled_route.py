"""Whole solves through the compiled kernels: against the torch path, and against known answers."""

import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.fft
import torch

import torchstarm as ts
from tests.sdp import disguises
from tests.sdp.problems import assert_optimal, random_problem
from torchstarm.kernels import threads
from torchstarm.kernels.compiled import programs
from torchstarm.kernels.compiled.library import Library

slow = pytest.mark.slow


def matrix_of(M, n3):
    return (scipy.fft.dct(np.eye(n3), axis=0, norm="ortho"), np.fft.fft(np.eye(n3)))[M == "dft"]


def batch_of(items, n, n3, m, M="dct", **options):
    problems = [random_problem(n, n3, m, matrix_of(M, n3), seed=k, **options) for k in range(items)]
    return [torch.tensor(np.stack(each)) for each in zip(*problems, strict=True)]


def solve(C, A, b, M="dct", bounds=0, **options):
    m = b.shape[-1] - bounds
    sides = {"G": A[..., m:, :, :, :], "h": b[..., m:] + 0.1} if bounds else {}
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        return ts.sdp.solve(C, A[..., :m, :, :, :], b[..., :m], M, **sides, **options)


@pytest.fixture
def on_torch(compiled, monkeypatch):
    def run(work):
        with monkeypatch.context() as patch:
            patch.setenv("TORCHSTARM_COMPILED", "0")
            return work()

    return run


# The lanes hold the blocks of one problem, or several problems, and some are left over.
SHAPES = [
    ((1, 4, 7, 6), {}, 0),
    ((7, 5, 1, 4), {}, 0),
    ((5, 3, 2, 5), {}, 2),
    ((1, 4, 4, 9), {}, 5),
    ((3, 1, 6, 3), {}, 0),
    pytest.param((2, 13, 3, 11), {}, 0, marks=slow),
    pytest.param((5, 4, 5, 7, "dft"), {}, 0, marks=slow),
    pytest.param((1, 3, 8, 6, "dft"), {}, 3, marks=slow),
    pytest.param((6, 3, 2, 5), {"is_complex": True}, 2, marks=slow),
]


@pytest.mark.parametrize(("shape", "kind", "bounds"), SHAPES)
def test_the_iterates_are_those_of_torch(compiled, on_torch, shape, kind, bounds):
    data = [*batch_of(*shape, **kind), *shape[4:]]

    def work():
        return solve(*data, bounds=bounds, max_iter=3, method="interior_point")

    found, expected = work(), on_torch(work)
    assert "follow_path" in compiled
    assert found.status == expected.status
    assert torch.equal(found.iterations, expected.iterations)
    for name in ("X", "y", "S", "history"):  # torch takes its first steps in single precision
        first, second = getattr(found, name), getattr(expected, name)
        assert (first - second).norm() < 2e-2 * second.norm()


@pytest.mark.parametrize(("shape", "kind", "bounds"), SHAPES)
def test_solutions_and_gradients_are_those_of_torch(compiled, on_torch, shape, kind, bounds):
    data = [T.requires_grad_() for T in batch_of(*shape, **kind)]
    weights = torch.randn_like(data[0])

    def work():
        result = solve(*data, *shape[4:], bounds=bounds, tol=1e-9)
        assert result.converged.all()
        return result.X, *torch.autograd.grad(result.X, data, weights)

    for found, expected in zip(work(), on_torch(work), strict=True):
        assert (found - expected).norm() < 1e-4 * (1 + expected.norm())
    assert {"follow_path", "weighted_gram"} <= set(compiled)


@pytest.mark.parametrize("M", ["dct", pytest.param("dft", marks=slow)])
@pytest.mark.parametrize("density", [1, 0.04])
def test_numpy_confirms_the_optimum(compiled, M, density):
    C, A, b = (T[0] for T in batch_of(1, 12, 3, 6, M, density=density))
    result = ts.sdp.solve(C, A if density == 1 else A.to_sparse(), b, M)
    assert_optimal(result, C, A, b, matrix_of(M, 3))
    assert "follow_path" in compiled


@pytest.mark.parametrize("seeds", [range(27), pytest.param(range(27, 400), marks=slow)])
def test_no_disguised_problem_is_wrong_under_a_good_status(compiled, seeds):
    verdicts = {}
    for seed in seeds:
        problem = disguises.drawn(seed)[0]
        verdicts[seed] = disguises.verdict(problem, *disguises.solve(problem, seed % 2))
    assert {k: v for k, v in verdicts.items() if v not in ("solved", "unsolved")} == {}
    assert list(verdicts.values()).count("unsolved") <= 0.04 * len(seeds)
    assert "follow_path" in compiled


@slow
@pytest.mark.parametrize("seed", range(60))
def test_any_mixture_of_blocks(compiled, on_torch, seed):
    """Real, complex and diagonal blocks, perhaps with more constraints than are independent."""
    rng = np.random.default_rng(seed)
    sizes = [int(n) for n in rng.choice([-7, -1, 1, 2, 2, 3, 3, 5, 9], rng.integers(1, 8))]
    m, C, A = rng.integers(1, 14), [], []
    for n in sizes:
        shape = (m + 1, -n) if n < 0 else (m + 1, n, n)
        data = torch.tensor(rng.standard_normal(shape) * (rng.random(shape) < 0.7))
        if n > 0 and seed % 2 and rng.random() < 0.5:
            data = data + 1j * torch.tensor(rng.standard_normal(shape))
        data[1] = torch.ones(-n) if n < 0 else torch.eye(n)
        C.append(data[0])
        A.append(data[1:])
    b = sum((T if T.ndim == 2 else T.diagonal(0, 1, 2).real).sum(1) for T in A)

    def work():
        return ts.sdp.solve_blocks(ts.sdp.BlockProblem(sizes, C, A, b), tol=1e-8)

    found, expected = work(), on_torch(work)
    assert (found.status, "follow_path" in compiled) == ("optimal", True)
    assert float(found.value) == pytest.approx(float(expected.value), 1e-7)
    assert abs(found.iterations - expected.iterations) <= 2


def test_threads_share_the_kernel_on_a_small_batch(compiled, two_threads, monkeypatch):
    data = batch_of(11, 4, 1, 3)
    whole = solve(*data)
    monkeypatch.setattr(programs, "_COST_OF_A_SHARE", 1)
    compiled.clear()
    shared = solve(*data)
    assert compiled.count("follow_path") == threads.worker_count(torch.device("cpu"))
    assert torch.equal(shared.X, whole.X)
    assert torch.equal(shared.history, whole.history)


def test_an_item_with_no_solution_leaves_its_neighbours_alone(compiled):
    C, A, b = batch_of(8, 4, 1, 3)
    before, b[2, 0] = solve(C, A, b), -1
    after, others = solve(C, A, b), torch.arange(8) != 2
    assert after.status[2] == "infeasible"
    assert torch.equal(after.iterations[others], before.iterations[others])
    assert torch.allclose(after.X[others], before.X[others], atol=1e-9)


@pytest.mark.parametrize("shape", [(9, 4, 1, 3), (2, 3, 4, 5)])
def test_a_kernel_that_comes_back_early_goes_on_where_it_was(compiled, monkeypatch, shape):
    data = batch_of(*shape)
    whole = solve(*data)
    monkeypatch.setattr(programs, "_COST_OF_A_CALL", 0)
    compiled.clear()
    assert torch.equal(solve(*data).X, whole.X)
    assert compiled.count("follow_path") > 3


def test_budgets_and_warm_starts(compiled):
    data = batch_of(5, 4, 3, 5)
    assert solve(*data, max_iter=2).iterations.tolist() == [2] * 5
    assert solve(*data, time_limit=0).status == ["max_iter"] * 5
    cold, rough = solve(*data), solve(*data, tol=1e-3)
    warm = solve(*data, warm_start=rough)
    assert warm.converged.all()
    assert warm.iterations.sum() < cold.iterations.sum()


def test_threads_get_the_answers_of_one(compiled, two_threads):
    batches = [batch_of(40, n, 6, 5) for n in (3, 5, 8, 9)]
    expected = [solve(*data).X for data in batches]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda data: solve(*data).X, batches))
    assert all(torch.allclose(*pair, atol=1e-9) for pair in zip(found, expected, strict=True))


def test_ctrl_c_ends_a_solve_between_calls_of_the_kernel(compiled, monkeypatch):
    data, run = batch_of(24, 4, 1, 3), Library.run

    def interrupted(library, name, *arguments):
        result = run(library, name, *arguments)
        if name == "follow_path":
            signal.default_int_handler(signal.SIGINT, None)
        return result

    with monkeypatch.context() as patch:
        patch.setattr(programs, "_COST_OF_A_CALL", 0)
        patch.setattr(Library, "run", interrupted)
        with pytest.raises(KeyboardInterrupt):
            solve(*data)
    assert compiled.count("follow_path") == 1
    assert solve(*data).converged.all()
