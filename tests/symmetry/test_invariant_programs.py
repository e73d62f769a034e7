import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch

import torchstarm as ts
from tests import reference
from tests.reference import H, assert_close, numpy, random
from torchstarm.symmetry import adapted_transform, cyclic, dihedral, direct_sum, symmetric

CASES = [
    (symmetric(4), "adapted"),
    (dihedral(5), "adapted"),
    (direct_sum(symmetric(3), symmetric(3)), "adapted"),
    (cyclic(4), "adapted"),
    (dihedral(4), "dct"),
    (dihedral(5), "dft"),
    (symmetric(4), "dft"),
]


def random_program(rep, M, device, n=3):
    """Data with no symmetry of its own, and a trace constraint that the unit meets."""
    tensors = random(4, n, n, rep.n3, device=device)
    tensors = tensors + ts.adjoint(tensors, M)
    unit = ts.eye(n, rep.n3, M, dtype=torch.float64, device=device)
    A = torch.cat([tensors[1:], unit[None]])
    return tensors[0], A, ts.inner(A, unit)


@pytest.mark.parametrize(("rep", "M"), CASES)
def test_theorem_c_against_cvxpy_with_the_commutators_written_out(rep, M, device):
    M = adapted_transform(rep) if M == "adapted" else M
    C, A, b = random_program(rep, M, device)
    solution = ts.sdp.solve(C, A, b, M, symmetry=rep, tol=1e-8)

    n, n3 = len(C), rep.n3
    actions = [np.kron(np.eye(n), g) for g in numpy(rep.generators)]
    entries = np.eye(n * n * n3).reshape(-1, n, n, n3)
    lift = numpy(ts.representative(entries, M)).reshape(len(entries), -1).T
    x = cp.Variable(len(entries))
    R = cp.reshape(lift @ x, (n * n3, n * n3), order="C")
    constraints = [R == R.T, R >> 0, numpy(A.flatten(1)) @ x == numpy(b)]
    constraints += [g @ R == R @ g for g in actions]
    expected = cp.Problem(cp.Maximize(numpy(C).ravel() @ x), constraints).solve("SCS", eps=1e-9)

    assert float(solution.value) == pytest.approx(expected, rel=1e-6)
    assert_close(ts.inner(A, solution.X), b, 1e-7)
    found = numpy(ts.representative(solution.X, M))
    assert np.linalg.eigvalsh(found).min() > -1e-7
    for g in actions:
        assert_close(g.T @ found @ g, found)


def test_tied_blocks_match_explicit_equalities(device):
    rep = symmetric(4)
    T = adapted_transform(rep)
    C, A, b = random_program(rep, T, device)
    outside = scipy.linalg.null_space(numpy(ts.symmetry.equivariant_tubes(rep, T))).T
    units = np.eye(9).reshape(9, 3, 3)[np.triu(np.ones((3, 3), bool)).ravel()]
    ties = np.einsum("uij,wk->uwijk", units + units.swapaxes(1, 2), outside).reshape(-1, 3, 3, 4)
    ties = torch.tensor(ties, device=device)
    explicit = ts.sdp.solve(C, torch.cat([A, ties]), torch.cat([b, b.new_zeros(len(ties))]), T)
    tied = ts.sdp.solve(C, A, b, T, symmetry=rep)
    assert_close(tied.value, explicit.value, 1e-5)
    assert tied.value < ts.sdp.solve(C, A, b, T).value - 1e-2
    assert_close(
        ts.inner(C, tied.X), (ts.representative(C, T) * ts.representative(tied.X, T)).sum()
    )


def test_an_invariant_program_reaches_the_value_of_a_worked_example():
    A = np.einsum("ij,lk->lijk", [[0, 0.5], [0.5, 0]], np.eye(2))

    def minimise(C):
        return ts.sdp.solve(C, A, np.ones(2), H, sense="min", symmetry=cyclic(2), tol=1e-7)

    solution = minimise(np.stack([np.eye(2)] * 2, -1))
    assert float(solution.value) == pytest.approx(4, abs=1e-5)
    for tube in (solution.X[0, 0], solution.X[1, 1]):
        assert float(tube.sum()) == pytest.approx(2, abs=1e-3)
        assert tube[0] >= 1 - 1e-3
    solution = minimise(ts.eye(2, 2, H))
    assert float(solution.value) == pytest.approx(8**0.5, abs=1e-5)
    assert_close(solution.X, np.ones((2, 2, 2)), 1e-3)


def test_pitfall_the_representative_is_fixed_and_the_block_diagonal_is_not():
    def tensor(x1, x2, y1, y2):
        return np.array([[[x1, x2], [1.0, 1]], [[1, 1], [y1, y2]]])

    swap, signs = np.kron(np.eye(2), [[0, 1], [1, 0]]), np.diag([1, 1, -1, -1])
    X = tensor(3, 1, 5, 2)
    blocks, R = scipy.linalg.block_diag(*reference.slices(X, H)), numpy(ts.representative(X, H))
    assert not np.allclose(swap @ blocks @ swap, blocks)
    assert_close(signs @ blocks @ signs, blocks)
    assert_close(swap @ R @ swap, R)
    assert np.linalg.eigvalsh(reference.slices(tensor(2, 0, 2, 0), H)).min() > -1e-12
    assert np.linalg.eigvalsh(reference.slices(tensor(0, 2, 0, 2), H)).min() < -1
