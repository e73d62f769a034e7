"""Symmetry that the solver finds for itself."""

import math
import tracemalloc
from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstarm as ts
from tests.sdp import graphs
from tests.sdp.graphs import circulant, johnson, shuffled, theta, unit_diagonal
from torchstarm.sdp import BlockProblem, solve_blocks
from torchstarm.sdp._attempts import symmetric
from torchstarm.sdp._lowering.blocks import lower_blocks
from torchstarm.sdp._presolve import symmetry as search
from torchstarm.sdp._presolve.symmetry import screen
from torchstarm.sdp._program.packed import unpack

PETERSEN = johnson(5, 2, [0])


def dense(problem):
    return replace(problem, A=[A.to_dense() for A in problem.A])


def assert_solves(result, problem, tol=3e-6):
    """The optimality conditions, recomputed in NumPy on the problem as given."""
    assert result.status == "optimal"
    b, y, images, value = problem.b.numpy(), result.y.numpy(), 0, 0
    for size, *blocks in zip(problem.sizes, problem.C, problem.A, result.X, result.S, strict=True):
        C, A, X, S = (T.to_dense().numpy() for T in blocks)
        if size < 0:
            C, A, X, S = (T[..., None] * np.eye(-size) for T in (C, A, X, S))
        A = (A + A.conj().swapaxes(1, 2)) / 2
        images, value = images + np.tensordot(A.conj(), X).real, value + np.vdot(C, X).real
        scale = max(np.abs(S).max(), np.abs(C).max())
        assert np.abs(np.tensordot(y, A, 1) - C - S).max() <= tol * scale
        assert all(np.linalg.eigvalsh(T)[0] >= -1e-12 * np.abs(T).max() for T in (X, S))
    assert np.abs(images - b).max() <= tol * np.abs(b).max()
    assert b @ y == pytest.approx(value, rel=tol)
    assert float(result.value) == pytest.approx(value, rel=1e-9)


def blocks_of(result):
    (note,) = result.reductions
    return note.split(" → ")[1].split(";")[0]


@pytest.mark.parametrize(
    ("graph", "value"),
    [
        (PETERSEN, 4),
        (johnson(8, 3, [0]), math.comb(7, 2)),
        (graphs.hamming(3, [1], letters=4), 16),
        (graphs.paley(29), 29**0.5),
        (circulant(31, [1]), 31 / (1 + 1 / math.cos(math.pi / 31))),
        (circulant(40, [1, 4, 9]), graphs.circulant_theta(40, [1, 4, 9])),
        (graphs.strong_product(circulant(5, [1]), PETERSEN), 4 * 5**0.5),
    ],
    ids=["Petersen", "Kneser", "Hamming", "Paley", "cycle", "circulant", "product"],
)
def test_theta_of_a_shuffled_graph_is_a_linear_program(graph, value, device):
    problem = theta(shuffled(graph))
    moved = [[T.to(device) for T in blocks] for blocks in (problem.C, problem.A)]
    result = solve_blocks(BlockProblem(problem.sizes, *moved, problem.b.to(device)))
    assert float(result.value) == pytest.approx(value, rel=1e-6)
    assert blocks_of(result).endswith("×1")
    assert "+" not in blocks_of(result)
    if device.type == "cpu":
        assert_solves(result, problem)


@pytest.mark.parametrize("pose", [theta, lambda graph: unit_diagonal(1.0 - graph)])
def test_a_small_regular_graph_without_symmetry_is_refused_at_a_glance(pose, monkeypatch):
    frucht = circulant(12, [1])
    for vertex, step in enumerate([-5, -2, -4, 2, 5, -2, 2, 5, -2, -5, 4, 2]):
        frucht[vertex, (vertex + step) % 12] = True
    monkeypatch.delattr(search, "Data")
    problem = pose(frucht)
    assert_solves(solve_blocks(problem), problem)


@pytest.mark.parametrize("graph", [~np.eye(16, dtype=bool), circulant(16, [1, 3])])
def test_a_glance_is_not_misled_by_rounding(graph):
    errors = 1e-8 * np.random.default_rng(0).normal(size=graph.shape)
    assert solve_blocks(unit_diagonal(errors + errors.T - graph)).reductions


@given(st.lists(st.tuples(st.integers(0, 19), st.integers(0, 19)), min_size=1, max_size=30))
def test_pieces_are_the_connected_components(links):
    reach, (first, second) = np.eye(20), np.array(links).T
    reach[first, second] = reach[second, first] = 1
    least = (np.linalg.matrix_power(reach, 20) > 0).argmax(1)
    assert (screen._joined(np.arange(20), first, second) == least).all()


def test_the_result_says_what_was_found_unless_it_is_turned_off():
    found, plain = (solve_blocks(theta(PETERSEN), reduce=choice) for choice in ("auto", False))
    assert found.reductions == ("symmetry: blocks 1×10 → 3×1; constraints 16 → 2",)
    assert plain.reductions == ()
    assert torch.allclose(found.X[0], plain.X[0], atol=1e-5)
    with pytest.raises(ValueError, match="reduce must be"):
        solve_blocks(theta(PETERSEN), reduce="yes")


@pytest.mark.parametrize(
    ("group", "blocks"),
    [
        (graphs.rotations(2), "2×5"),
        (graphs.rotations(5), "2×5 complex + 1×5"),
        (graphs.quaternions(), "1×10 complex + 4×5"),
    ],
    ids=["real", "complex", "quaternionic"],
)
def test_blocks_of_each_type(group, blocks):
    problem = unit_diagonal(shuffled(graphs.invariant(group, 5)))
    result = solve_blocks(problem, tol=1e-9)
    assert blocks_of(result) == blocks
    assert_solves(result, problem, 3e-9)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(2, 6), st.integers(2, 3), st.booleans(), st.integers(0, 2**16))
def test_hermitian_data_in_mixed_units(order, orbits, is_complex, seed):
    rng, n = np.random.default_rng(seed), order * orbits
    C = graphs.invariant(graphs.rotations(order), orbits, seed)
    if is_complex:
        skew = np.kron(rng.normal(size=(orbits, orbits)), np.roll(np.eye(order), 1, 0))
        C = C + 1j * (skew - skew.T)
    units, rows = np.repeat(10 ** rng.uniform(-2, 2, orbits), order), 10 ** rng.uniform(-6, 6, n)
    plain = dense(unit_diagonal(C))
    A = plain.A[0] * torch.tensor(rows * units**2)[:, None, None]
    scaled = BlockProblem([n], [C * units * units[:, None]], [A], torch.tensor(rows))
    result, expected = solve_blocks(scaled, reduce=True), solve_blocks(plain, reduce=False)
    assert result.reductions
    assert result.status == "optimal"
    assert float(result.value) == pytest.approx(float(expected.value), rel=2e-6)


def test_equal_blocks_and_linear_parts_merge():
    """Schrijver's ϑ′, with a slack for each entry, of two graphs that are the same."""
    graph, n = circulant(12, [1, 2]), 12
    sides = [dense(theta(shuffled(graph, seed))) for seed in (0, 1)]
    parts = []
    for seed, side in enumerate(sides):
        i, j = np.nonzero(np.triu(~shuffled(graph, seed), 1))
        signs = torch.zeros(len(i), n, n, dtype=torch.float64)
        signs[range(len(i)), i, j] = 1
        parts.append(torch.cat([side.A[0], signs]))
    slacks = -torch.eye(len(parts[0]), dtype=torch.float64)[:, -len(i) :]
    A = [torch.cat([parts[0], 0 * parts[1]]), torch.cat([0 * parts[0], parts[1]])]
    C, b = [*2 * sides[0].C, torch.zeros(2 * len(i)).double()], torch.zeros(len(i))
    b = torch.cat([sides[0].b, b, sides[1].b, b])
    problem = BlockProblem([n, n, -2 * len(i)], C, [*A, torch.block_diag(slacks, slacks)], b)
    result = solve_blocks(problem)
    assert blocks_of(result) == "11×1"
    assert_solves(result, problem)


def gram_problem(terms, variables, degree):
    """The least constant that makes a polynomial a sum of squares, negated."""
    monomials = [
        m for d in range(degree + 1) for m in combinations_with_replacement(range(variables), d)
    ]
    rows, n = {}, len(monomials)
    for (i, first), (j, second) in product(enumerate(monomials), repeat=2):
        rows.setdefault(tuple(sorted(first + second)), np.zeros((n, n)))[i, j] = 1
    C, b = -torch.tensor(rows.pop(())), torch.tensor([terms.get(m, 0.0) for m in rows]).double()
    return BlockProblem([n], [C], [torch.tensor(np.stack([*rows.values()]))], b)


def test_a_sign_symmetry_splits_a_block():
    weights = [1.0, 2.0, 3.0]
    terms = {(k,) * 4: 1.0 for k in range(3)} | {(k, k): -w for k, w in enumerate(weights)}
    problem = gram_problem(terms, 3, 2)
    result = solve_blocks(problem, reduce=True)
    assert blocks_of(result) == "1×4 + 6×1"
    assert float(result.value) == pytest.approx(-sum(w * w / 4 for w in weights), rel=1e-6)
    assert_solves(result, problem)


@pytest.mark.slow
def test_a_larger_sign_symmetry_is_seen_unasked():
    weights = np.linspace(1, 2, 10)
    terms = {(k,) * 4: 1.0 for k in range(10)} | {(k, k): -w for k, w in enumerate(weights)}
    result = solve_blocks(gram_problem(terms, 10, 2))
    assert blocks_of(result) == "1×11 + 55×1"
    assert float(result.value) == pytest.approx(-(weights**2).sum() / 4, rel=1e-6)


def test_only_the_span_of_the_constraints_need_be_symmetric():
    problem, rng = dense(theta(PETERSEN)), np.random.default_rng(0)
    mix = torch.tensor(rng.normal(size=(20, 16)))  # with four rows too many
    A = torch.tensordot(mix, problem.A[0] + problem.A[0].mT, 1) / 2
    mixed = BlockProblem([10], [problem.C[0] + A[0]], [A], mix @ problem.b)
    result = solve_blocks(mixed, reduce=True)
    assert blocks_of(result) == "3×1"
    assert_solves(result, mixed)


def test_an_m_sdp_with_inequalities():
    C = torch.tensor(shuffled(PETERSEN) * -1.0)[..., None] * torch.tensor([3.0, 1, 0, 1])
    G = torch.zeros(10, 10, 10, 4, dtype=torch.float64)
    G[range(10), range(10), range(10), 0] = 1
    found, plain = (
        ts.sdp.solve(C, None, None, "dft", G=G, h=torch.ones(10), reduce=choice)
        for choice in ("auto", False)
    )
    assert found.reductions
    assert float(found.value) == pytest.approx(float(plain.value), rel=2e-6)
    assert ts.linalg.is_psd(found.X, "dft")


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-9), (torch.float32, 1e-8)])
def test_rounding_in_the_data_is_tolerated(dtype, error):
    problem, rng = dense(theta(shuffled(graphs.paley(13)))), np.random.default_rng(0)
    rows = torch.tensor(rng.uniform(1, 9, len(problem.b)))
    data = problem.C[0] / 3, rows[:, None, None] * problem.A[0], rows * problem.b
    C, A, b = ((T + error * torch.tensor(rng.normal(size=T.shape))).to(dtype) for T in data)
    result = solve_blocks(BlockProblem([13], [C], [A], b), tol=1e-5)
    assert (result.status, blocks_of(result)) == ("optimal", "3×1")
    assert float(result.value) == pytest.approx(13**0.5 / 3, rel=1e-5)


@pytest.mark.parametrize("change", [1e-1, 1e-4, 1e-6])
def test_a_nearly_symmetric_problem_gets_its_own_answer(change):
    problem = theta(PETERSEN)
    noise = change * torch.tensor(np.random.default_rng(0).normal(size=(10, 10)))
    problem = replace(problem, C=[problem.C[0] + noise + noise.T])
    assert_solves(solve_blocks(problem, tol=1e-8, reduce=True), problem, 3e-8)


def test_a_wrong_guess_costs_only_time(monkeypatch):
    guess = symmetric.by_symmetry(
        unpack(lower_blocks(theta(PETERSEN)).program), 1e-7, True, lambda: False
    )
    monkeypatch.setattr(symmetric, "by_symmetry", lambda *_: guess)
    problem = theta(shuffled(PETERSEN))
    result = solve_blocks(problem)
    assert result.reductions == ()
    assert_solves(result, problem)


def test_small_numbers_that_matter_are_not_taken_for_rounding():
    """The second half is in tiny units, and holds the optimum."""
    C = np.kron(np.diag([1, 0]), PETERSEN) + np.kron(np.diag([0, 1e-9]), circulant(10, [1]))
    problem = replace(unit_diagonal(C), b=torch.tensor([1.0] * 10 + [1e9] * 10).double())
    assert float(solve_blocks(problem).value) == pytest.approx(30 + 20, rel=1e-6)


def test_a_batch_shares_the_symmetry_that_its_items_have_in_common():
    problem = theta(shuffled(PETERSEN))
    result = solve_blocks(replace(problem, b=torch.tensor([[1.0], [-1], [2]]) * problem.b))
    assert result.reductions
    assert result.status == ["optimal", "infeasible", "optimal"]
    assert result.value[::2].tolist() == pytest.approx([4, 8], rel=1e-6)
    S = torch.tensordot(result.y[1], problem.A[0].to_dense(), 1)
    assert torch.linalg.eigvalsh(S + S.T)[0] > -1e-8
    assert float(-problem.b @ result.y[1]) == pytest.approx(-1)


def test_an_unbounded_problem_gets_a_ray():
    problem = dense(theta(PETERSEN))
    edges = problem.b == 0
    result = solve_blocks(replace(problem, A=[problem.A[0][edges]], b=problem.b[edges]))
    assert (result.status, len(result.reductions)) == ("unbounded", 1)
    assert result.X[0][torch.tensor(PETERSEN)].abs().max() < 1e-8
    assert float(result.X[0].sum()) == pytest.approx(1)


def test_equal_constraints_that_disagree_are_infeasible():
    problem = dense(unit_diagonal(PETERSEN * 1.0))
    A, b = problem.A[0].repeat(2, 1, 1), torch.cat([problem.b, 2 * problem.b])
    assert solve_blocks(replace(problem, A=[A], b=b)).status == "infeasible"


def test_gradients_are_right_in_directions_that_break_the_symmetry():
    problem = dense(unit_diagonal(graphs.invariant(graphs.rotations(3), 4)))
    rng, data = np.random.default_rng(1), (problem.C[0], problem.A[0], problem.b)
    weights, *directions = (torch.tensor(rng.normal(size=T.shape)) for T in (data[0], *data))

    def loss(step):
        C, A, b = (T + step * change for T, change in zip(data, directions, strict=True))
        result = solve_blocks(BlockProblem([12], [C], [A], b), tol=1e-10, polish=True)
        return (weights * result.X[0]).sum() + result.value + result.y[0], result.reductions

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    value, reductions = loss(step)
    assert reductions
    slope = (loss(1e-5)[0] - loss(-1e-5)[0]) / 2e-5
    assert float(torch.autograd.grad(value, step)[0]) == pytest.approx(float(slope), rel=1e-4)


def test_it_works_under_vmap():
    problem = dense(theta(PETERSEN))
    values = torch.vmap(lambda C: solve_blocks(replace(problem, C=[C])).value)
    assert values(torch.stack([problem.C[0], 2 * problem.C[0]])).tolist() == pytest.approx([4, 8])


@pytest.mark.slow
def test_it_works_under_compile():
    problem = dense(theta(PETERSEN))
    solve = torch.compile(solve_blocks, backend="aot_eager", fullgraph=True)
    assert blocks_of(solve(problem)) == "3×1"


def test_a_warm_start_and_the_budget_are_respected():
    problem = theta(shuffled(PETERSEN))
    again = solve_blocks(problem, warm_start=solve_blocks(problem, tol=1e-9))
    assert (again.status, int(again.iterations)) == ("optimal", 0)
    with pytest.warns(ts.ConvergenceWarning):
        short = solve_blocks(problem, max_iter=2)
    assert (short.status, int(short.iterations)) == ("max_iter", 2)


def test_it_repeats_itself_and_leaves_the_generators_alone():
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = (solve_blocks(theta(circulant(14, [1, 3]))) for _ in range(2))
    assert torch.equal(first.X[0], second.X[0])
    assert torch.equal(state, torch.get_rng_state())
    assert np.array_equal(numpy_state, np.random.get_state()[1])


@pytest.mark.slow
def test_constraints_stay_orthogonal_so_that_no_gram_matrix_is_needed(monkeypatch):
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", "0.02")
    problem = theta(shuffled(graphs.invariant(graphs.rotations(6), 36) > 0))
    with pytest.warns(ts.ConvergenceWarning):
        result = solve_blocks(problem, method="admm", max_iter=1)
    assert int(result.reductions[0].split()[-1]) ** 2 * 8 > 0.02 * 2**30


@pytest.mark.slow
def test_a_hundred_thousand_edges_need_little_memory(monkeypatch):
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", "0.5")
    problem = theta(shuffled(johnson(14, 4, [0])))
    tracemalloc.start()
    try:
        result, peak = solve_blocks(problem), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert float(result.value) == pytest.approx(math.comb(13, 3), rel=1e-6)
    assert peak < 300e6
