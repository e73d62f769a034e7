import numpy as np
import pytest
import scipy.linalg
import torch

import torchstarm as ts
from tests import reference
from tests.reference import assert_close, numpy
from torchstarm.symmetry import (
    Representation,
    adapted_transform,
    cyclic,
    dihedral,
    direct_sum,
    regular,
    symmetric,
    tensor_product,
)

QUATERNIONS = Representation([[[1j, 0], [0, -1j]], [[0, 1], [-1, 0]]])
R, C, Q = "real", "complex", "quaternionic"

# Each representation, with its (dimension, multiplicity, type) over the reals and over ℂ.
CASES = {
    "trivial": (Representation([[0, 1, 2]]), [(1, 3, R)], None),
    "S3 twice": (direct_sum(symmetric(3), symmetric(3)), [(1, 2, R), (2, 2, R)], None),
    "S4 squared": (
        tensor_product(symmetric(4), symmetric(4)),
        [(1, 2, R), (2, 1, R), (3, 1, R), (3, 3, R)],
        None,
    ),
    "D5": (dihedral(5), [(1, 1, R), (2, 1, R), (2, 1, R)], None),
    "C3 twice": (
        direct_sum(cyclic(3), cyclic(3)),
        [(1, 2, R), (2, 2, C)],
        [(1, 2, R), (1, 2, C), (1, 2, C)],
    ),
    "Q8 twice": (
        direct_sum(regular(QUATERNIONS), regular(QUATERNIONS)),
        [(1, 2, R)] * 4 + [(4, 2, Q)],
        [(1, 2, R)] * 4 + [(2, 4, Q)],
    ),
    "S30": (symmetric(30), [(1, 1, R), (29, 1, R)], None),
}


def assert_adapted(rep, T, expected, tol=1e-9):
    assert sorted(T.irreducibles) == sorted(expected)
    M = numpy(T.matrix)
    for image in M @ numpy(rep.generators) @ np.linalg.inv(M):
        blocks, start = [], 0
        for dimension, multiplicity, _ in T.irreducibles:
            blocks += [image[start : start + dimension, start : start + dimension]] * multiplicity
            start += dimension * multiplicity
        assert_close(image, scipy.linalg.block_diag(*blocks), tol)


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("basis", ["identity", "orthogonal", "invertible", "unitary", "complex"])
@pytest.mark.parametrize("name", CASES)
def test_blocks_match_the_character_tables(name, basis, field):
    rep, over_reals, over_complex = CASES[name]
    S = reference.transform(basis, rep.n3)[1]
    rep = Representation(S @ numpy(rep.generators) @ np.linalg.inv(S))
    if field == "real" and rep.generators.is_complex():
        with pytest.raises(ValueError, match="needs real generators"):
            adapted_transform(rep, field=field)
        return
    T = adapted_transform(rep, field=field)
    assert_adapted(rep, T, (field == "complex" and over_complex) or over_reals)
    assert T.matrix.is_complex() == (field == "complex")
    if basis in reference.ROW_ORTHOGONAL:
        assert_close(T.matrix @ T.matrix.mH, np.eye(rep.n3), 1e-13)
    assert len(ts.symmetry.equivariant_tubes(rep, T)) == len(T.block_sizes)


def test_the_regular_representation_of_s5_splits_into_its_known_irreducibles():
    rep = regular(symmetric(5))
    T = adapted_transform(rep)
    assert_adapted(rep, T, [(d, d, R) for d in (1, 1, 4, 4, 5, 5, 6)])
    assert_close(T.matrix[0], np.full(120, 120**-0.5))


@pytest.mark.parametrize(("dtype", "skew", "tol"), [(np.float32, 3, 1e-4), (np.float64, 1e3, 1e-7)])
@pytest.mark.parametrize("name", CASES)
def test_inexact_and_skewed_generators_give_the_same_blocks(name, dtype, skew, tol):
    rep, expected, _ = CASES[name]
    S = reference.transform("orthogonal", rep.n3)[1] * np.geomspace(1, skew, rep.n3)
    S = S @ reference.transform("dct", rep.n3)[1]
    rep = Representation((S @ numpy(rep.generators) @ np.linalg.inv(S)).astype(dtype))
    T = adapted_transform(rep)
    assert_adapted(rep, T, expected, tol)
    assert len(ts.symmetry.equivariant_tubes(rep, T)) == len(T.block_sizes)


def test_an_abelian_group_becomes_diagonal_and_products_stay_real(device):
    rep = tensor_product(cyclic(4), cyclic(3), independent=True)
    T = adapted_transform(rep, field="complex")
    assert T.block_sizes == (1,) * 12
    A, B = reference.random(2, 2, 2, 12, device=device)
    product = ts.product(A, B, T)
    assert not product.is_complex()
    assert_close(ts.product(A, rep.act(B, [0, 1]), T), rep.act(product, [0, 1]))


def test_it_is_reproducible_and_leaves_the_seeds_alone():
    state = torch.get_rng_state()
    first = adapted_transform(regular(symmetric(3))).matrix
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(1)
    assert torch.equal(first, adapted_transform(regular(symmetric(3))).matrix)


def test_a_wrong_split_is_not_returned(monkeypatch):
    def coordinate_axes(draw, zero):
        return np.split(np.eye(3), 3, axis=1)

    monkeypatch.setattr("torchstarm.symmetry._splitting._irreducible_spaces", coordinate_axes)
    with pytest.raises(ValueError, match="blocks are off"):
        adapted_transform(symmetric(3))
