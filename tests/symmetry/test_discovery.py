"""The paper's examples and others, with their groups withheld."""

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstarm as ts
from tests.sdp import graphs
from torchstarm.symmetry import discover

H = np.array([[1, 1], [1, -1]]) / 2**0.5


def assert_splits(found, matrices, tol=1e-9):
    """The basis is unitary, and gives the promised blocks, with equal copies."""
    Q = found.basis.numpy()
    assert np.abs(Q.conj().T @ Q - np.eye(len(Q))).max() < 1e-12
    for matrix in np.asarray(matrices):
        turned, start, blocks = Q.conj().T @ matrix @ Q, 0, []
        for size, copies, _ in found.blocks:
            blocks += copies * [turned[start : start + size, start : start + size]]
            start += size * copies
        assert np.abs(turned - scipy.linalg.block_diag(*blocks)).max() <= tol * np.abs(matrix).max()


def assert_represents(found, matrices):
    assert np.allclose(ts.representative(found.tensors, found.transform), matrices, atol=1e-9)


def matrix_of(transform):
    return transform(torch.eye(transform.n3, dtype=torch.float64)).T.numpy()


def test_the_swap_of_two_slices_gives_the_hadamard_transform():
    tensors = [[[[x, u], [1, 1]], [[1, 1], [y, v]]] for x, u, y, v in np.eye(4)]
    matrices = ts.representative(np.array(tensors), H)
    found = discover(matrices)
    assert found.block_sizes == (1, 1, 2)  # the second transformed slice is diagonal
    assert_splits(found, matrices)

    coupling = np.kron([[0, 1], [1, 0]], np.eye(2))
    matrices = np.concatenate([matrices, coupling[None]])
    found = discover(matrices)
    assert np.allclose(matrix_of(found.transform), H)
    assert_represents(found, matrices)


def test_forms_that_s3_leaves_alone_give_its_adapted_transform():
    J, root = np.ones((3, 3)), 2**0.5
    B = np.hstack([(3 - root) * J - 6 * np.eye(3), (2 - root) * J - 6 * np.eye(3)])
    matrices = np.stack([B.T @ B, np.kron(np.diag([1.0, 0]), np.eye(3))])
    found = discover(matrices)
    assert found.blocks == ((2, 1, "real"), (2, 2, "real"))
    assert np.allclose(matrix_of(found.transform)[0], 3**-0.5)
    assert ts.symmetry.is_equivariant(
        found.tensors, ts.symmetry.symmetric(3), found.transform
    ).all()
    assert_splits(found, matrices)
    assert_represents(found, matrices)


def test_commuting_matrices_are_tubes():
    matrices = np.stack([np.eye(3), np.ones((3, 3)) - np.eye(3)])
    found = discover(matrices)
    assert found.blocks == ((1, 1, "real"), (1, 2, "real"))
    assert_represents(found, matrices)


def test_a_repeated_irreducible_gives_unequal_blocks_and_no_transform():
    matrices = np.array([[[1, 1, 1], [1, 2, 0], [1, 0, 2.0]], np.diag([1.0, 0, 0])])
    found = discover(matrices)
    assert (found.block_sizes, found.tensors, found.transform) == ((1, 2), None, None)
    assert np.allclose(found.basis[:, 0].abs(), [0, 0.5**0.5, 0.5**0.5])


def test_circulant_tiles_give_the_fourier_transform_over_the_complex_numbers():
    matrices = np.stack([graphs.invariant(graphs.rotations(5), 3, seed) for seed in range(3)])
    assert discover(matrices).blocks == ((3, 1, "real"), (6, 1, "complex"), (6, 1, "complex"))
    found = discover(matrices, field="complex")
    overlaps = np.abs(matrix_of(found.transform) @ scipy.linalg.dft(5, "sqrtn"))
    assert np.allclose(np.sort(overlaps), np.eye(5)[-1])
    assert_represents(found, matrices)


def test_the_tensors_of_shuffled_matrices_pose_the_same_program():
    A = np.random.default_rng(0).normal(size=(3, 3, 3, 4))
    matrices = ts.representative(A + A.swapaxes(1, 2), "dct").numpy()
    matrices = np.stack([graphs.shuffled(T) for T in (*matrices, np.eye(12))])
    found, b = discover(matrices), np.trace(matrices[1:], axis1=1, axis2=2)
    plain = ts.sdp.solve_blocks(ts.sdp.BlockProblem([12], [matrices[0]], [matrices[1:]], b))
    result = ts.sdp.solve(found.tensors[0], found.tensors[1:], b, found.transform)
    assert found.block_sizes == (3, 3, 3, 3)
    assert float(result.value) == pytest.approx(float(plain.value), rel=3e-6)


def hidden(kinds, rng, count=4):
    """Matrices with these (order, copies, dimension of the numbers), in a random basis."""
    i, j = np.kron(np.eye(2), [[0, -1], [1, 0]]), np.kron([[0, -1], [1, 0]], np.diag([1, -1]))
    numbers = {1: [np.eye(1)], 2: [np.eye(2), i[:2, :2]], 4: [np.eye(4), i, j, i @ j]}
    matrices = []
    for _ in range(count):
        blocks = []
        for order, copies, field in kinds:
            block = sum(np.kron(rng.normal(size=(order, order)), unit) for unit in numbers[field])
            blocks += copies * [block + block.T]
        matrices.append(scipy.linalg.block_diag(*blocks))
    Q = np.linalg.qr(rng.normal(size=matrices[0].shape))[0]
    return Q @ np.stack(matrices) @ Q.T


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.integers(2, 4), st.integers(1, 3), st.sampled_from([1, 2, 4])),
        min_size=1,
        max_size=3,
    ),
    st.integers(0, 2**16),
)
def test_blocks_of_every_type_are_found_in_any_basis_and_units(kinds, seed):
    rng = np.random.default_rng(seed)
    matrices = hidden(kinds, rng) * 10.0 ** rng.integers(-9, 9, (4, 1, 1))
    names = {1: "real", 2: "complex", 4: "quaternionic"}
    found = discover(matrices)
    assert sorted(found.blocks) == sorted((n * f, copies, names[f]) for n, copies, f in kinds)
    assert_splits(found, matrices)


def test_a_long_chain_is_one_block():
    path = np.diag(np.ones(39), 1) + np.diag(np.ones(39), -1)
    matrices = [np.kron(T, np.eye(2)) for T in (path, np.diag(np.arange(40.0)))]
    assert discover(matrices).blocks == ((40, 2, "real"),)


def test_rounded_entries_are_allowed_for():
    matrices = hidden([(3, 2, 1), (2, 1, 2)], np.random.default_rng(0))
    expected = ((3, 2, "real"), (4, 1, "complex"))
    assert discover(torch.tensor(matrices).float()).blocks == expected
    assert discover(matrices.round(6), tol=1e-6).blocks == expected
    assert discover(matrices.round(5)).block_sizes == (10,)


def test_it_repeats_itself_and_leaves_the_generators_alone():
    graph = graphs.shuffled(graphs.johnson(5, 2, [0]))
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = discover(graph), discover([torch.tensor(graph).to_sparse()])
    assert [block.multiplicity for block in first.blocks] == [1, 4, 5]
    assert torch.equal(first.basis, second.basis)
    assert torch.equal(state, torch.get_rng_state())
    assert np.array_equal(numpy_state, np.random.get_state()[1])


@pytest.mark.parametrize(
    ("matrices", "keywords", "message"),
    [
        (np.ones((2, 3)), {}, "shape"),
        (np.ones((0, 3, 3)), {}, "empty"),
        ([torch.eye(2), torch.eye(3)], {}, "one shape"),
        (np.triu(np.ones((3, 3))), {}, "symmetric"),
        (np.full((2, 2), np.nan), {}, "finite"),
        (np.eye(2) + 0j, {"field": "real"}, "real matrices"),
        (np.eye(2), {"tol": 0.1}, "too rough"),
    ],
)
def test_bad_input_is_named(matrices, keywords, message):
    with pytest.raises(ValueError, match=message):
        discover(matrices, **keywords)
