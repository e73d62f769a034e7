import numpy as np
import pytest
import scipy.linalg
import torch

import torchstarm as ts
from tests import reference
from tests.reference import ALPHA, assert_close, numpy, random
from torchstarm.symmetry import (
    Representation,
    adapted_transform,
    cyclic,
    dihedral,
    direct_sum,
    equivariant_tubes,
    is_equivariant,
    project_equivariant,
    symmetric,
)
from torchstarm.symmetry._equivariance import tied_slices

S3 = symmetric(3)
M3 = np.array([[-1, -1, -1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
REPS = [cyclic(6), dihedral(6), symmetric(4), direct_sum(S3, S3), Representation([3, 2, 1, 0])]


def multiplier(tube, matrix):
    return np.linalg.solve(matrix, (matrix @ numpy(tube))[:, None] * matrix)


def commuting(rep, matrices):
    """The combinations of `matrices` that commute with the generators, as columns."""
    G = numpy(rep.generators)
    commutators = np.stack([(T @ G - G @ T).ravel() for T in matrices], 1)
    _, values, directions = np.linalg.svd(commutators, full_matrices=False)
    return directions[values < 1e-9].conj().T


def test_equivariant_tubes_exist_under_a_transform_that_is_not_orthogonal():
    M = np.array([[1, 1, 1], [1, -1, 0], [1, 0, -1]])
    basis = equivariant_tubes(S3, M)
    assert basis.shape == (2, 3)
    assert_close(basis[:, 1], basis[:, 2])
    for tube, T in (([1.0, 0, 0], np.eye(3)), ([0.0, 1, 1], 1 - np.eye(3))):
        assert is_equivariant(tube, S3, M)
        assert_close(ts.representative([[tube]], M), T)
    assert not is_equivariant([0, 1, 0], S3, M)


def test_equivariant_tubes_have_the_known_dimensions():
    waves = np.array([[1, 1, 1, 1], [1, 0, -1, 0], [0, 1, 0, -1], [1, -1, 1, -1]])
    swap_basis = np.array([[1, 0, 0], [0, ALPHA, ALPHA], [0, ALPHA, -ALPHA]])
    for rep, M, dimension in [
        (S3, "identity", 1),
        (S3, "dft", 2),
        (direct_sum(S3, S3), np.kron(np.eye(2), M3), 4),
        (cyclic(4), "dft", 4),
        (cyclic(4), waves, 3),
        (Representation([0, 2, 1]), swap_basis, 3),
    ]:
        basis = equivariant_tubes(rep, M)
        assert basis.dtype == torch.float64
        assert len(basis) == np.linalg.matrix_rank(numpy(basis)) == dimension
    assert commuting(direct_sum(S3, S3), np.eye(36).reshape(36, 6, 6)).shape[1] == 8


def test_known_equivariant_tubes_have_the_known_representatives():
    q1, q2 = -(3**0.5) * np.ones(3), 18**0.5 * np.array([-1, 3**0.5, 1])
    assert is_equivariant(np.stack([q1, q2]), S3, M3)
    assert_close(ts.representative(q1[None, None], M3), np.ones((3, 3)))
    assert_close(ts.representative(q2[None, None], M3), 2 - 2**0.5 - 6 * np.eye(3))


@pytest.mark.parametrize("kind", reference.KINDS)
@pytest.mark.parametrize("rep", REPS)
def test_basis_and_projection_match_the_null_space_of_the_commutators(rep, kind, device):
    M, matrix = reference.transform(kind, rep.n3)
    null = commuting(rep, [multiplier(tube, matrix) for tube in np.eye(rep.n3)])
    basis = numpy(equivariant_tubes(rep, M))
    assert basis.shape == null.T.shape
    assert scipy.linalg.subspace_angles(basis.T, null).max() < 1e-9
    assert np.iscomplexobj(basis) == (kind in reference.COMPLEXIFYING)
    A = random(2, 3, rep.n3, device=device)
    assert_close(project_equivariant(A, rep, M), numpy(A) @ null.conj() @ null.T)


@pytest.mark.parametrize("rep", REPS)
@pytest.mark.parametrize("field", ["real", "complex"])
def test_theorem_a_all_tubes_are_equivariant_when_the_group_is_diagonal(rep, field):
    T = adapted_transform(rep, field=field)
    images = numpy(T.matrix) @ numpy(rep.generators) @ numpy(T.matrix.mH)
    is_diagonal = np.allclose(images, images * np.eye(rep.n3))
    assert (len(equivariant_tubes(rep, T)) == rep.n3) == is_diagonal
    if field == "complex":
        assert is_diagonal == (len(rep.generators) == 1)


@pytest.mark.parametrize("rep", REPS)
def test_theorem_b_transforms_are_constant_on_blocks(rep, device):
    T = adapted_transform(rep)
    sizes = torch.tensor(T.block_sizes, device=device)
    A = T.inverse(random(2, 3, len(sizes), device=device).repeat_interleave(sizes, -1))
    B = random(3, 2, rep.n3, device=device, seed=1)
    for generator in range(len(rep.generators)):
        moved = ts.product(A, rep.act(B, generator), T)
        assert_close(moved, rep.act(ts.product(A, B, T), generator))
    assert tied_slices(rep, T) == np.repeat(range(len(sizes)), T.block_sizes).tolist()


def test_pitfall_the_adapted_basis_is_the_columns_of_the_inverse():
    columns = np.array([[1, 1, 1], [1, -1, 0], [1, 1, -2]]).T
    assert len(equivariant_tubes(S3, columns)) == 1
    assert len(equivariant_tubes(S3, np.linalg.inv(columns))) == 2


def test_pitfall_mixing_copies_of_an_irreducible_ties_them():
    M = np.kron(np.eye(2), M3)
    M[[1, 2, 4, 5]] = numpy(random(4, 4)) @ M[[1, 2, 4, 5]]
    assert tied_slices(direct_sum(S3, S3), M) == [0, 1, 1, 2, 1, 1]


def test_the_scale_of_rows_and_single_precision_change_no_tie():
    assert tied_slices(S3, M3 * [[1e-12], [1], [1e12]]) == [0, 1, 1]
    rep = dihedral(64)
    assert max(tied_slices(rep, adapted_transform(rep).float())) == 32


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("dtype", reference.DTYPES)
def test_each_item_of_a_batch_is_judged_by_its_own_scale(dtype, scale, device):
    A = scale * random(2, 2, 3, dtype=dtype, device=device)
    inside = project_equivariant(A, S3, "dft")
    assert inside.dtype == dtype
    batch = torch.stack([inside, 1e-6 * A, 0 * A])
    assert is_equivariant(batch, S3, "dft").tolist() == [True, False, True]


def test_the_projection_is_differentiable(device):
    A = random(2, 3, device=device).requires_grad_()
    assert torch.autograd.gradcheck(lambda A: project_equivariant(A, S3, M3), A)


def test_bad_input_is_refused_by_name():
    with pytest.raises(TypeError, match="Representation"):
        equivariant_tubes(S3.generators, "dct")
    with pytest.raises(ValueError, match="length 3, but M is 4×4"):
        equivariant_tubes(S3, ts.transforms.dct(4))
    with pytest.raises(ValueError, match="invertible"):
        equivariant_tubes(S3, np.ones((3, 3)))
    with pytest.raises(ValueError, match="dct"):
        equivariant_tubes(S3, "cosine")
