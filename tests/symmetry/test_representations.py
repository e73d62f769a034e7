import numpy as np
import pytest
import sympy
import torch
from sympy.combinatorics import AlternatingGroup

import torchstarm as ts
from tests.reference import assert_close, numpy, random
from torchstarm.symmetry import Representation, cyclic, dihedral, regular, symmetric


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def test_permutations_and_matrices_agree():
    swap, shift = [[0, 1, 0], [1, 0, 0], [0, 0, 1]], [[0, 0, 1], [1, 0, 0], [0, 1, 0]]
    for rep in (
        symmetric(3),
        Representation([[1, 0, 2], [1, 2, 0]]),
        Representation([swap, shift]),
    ):
        assert_close(rep.generators, np.array([swap, shift]))


@pytest.mark.parametrize(
    ("rep", "order"),
    [
        (cyclic(1), 1),
        (symmetric(1), 1),
        (cyclic(7), 7),
        (dihedral(6), 12),
        (symmetric(5), 120),
        (Representation(AlternatingGroup(4)), 12),
        (Representation([sympy.rot_axis3(sympy.pi / 3)]), 6),
        (Representation([rotation(2 * np.pi / 9), np.diag([1.0, -1])]), 18),
        (Representation([[[0, -1], [1, -1]]]), 3),
        (ts.symmetry.direct_sum(cyclic(2), cyclic(4)), 4),
        (ts.symmetry.direct_sum(cyclic(2), symmetric(3), independent=True), 12),
        (ts.symmetry.tensor_product(cyclic(2), cyclic(4), independent=True), 8),
    ],
)
def test_the_regular_representation_has_the_order_of_the_group(rep, order):
    assert regular(rep).n3 == order


def test_sums_and_products_pair_the_generators():
    first, second = symmetric(3), dihedral(4)
    a, b = numpy(first.generators[1]), numpy(second.generators[1])
    assert_close(ts.symmetry.tensor_product(first, second).generators[1], np.kron(a, b))
    both = np.block([[a, np.zeros((3, 4))], [np.zeros((4, 3)), b]])
    assert_close(ts.symmetry.direct_sum(first, second).generators[1], both)


def test_words_act_from_the_right_end(device):
    rep, A = dihedral(5), random(2, 3, 4, 5, dtype=torch.float32, device=device)
    assert_close(rep.act(A, 0), A.roll(1, -1))
    assert_close(rep.act(A, [0, 1]), rep.act(A, 1).roll(1, -1))
    assert_close(rep.act(A, []), A)
    assert rep.act(A, 0).dtype == A.dtype


def test_generators_are_copied():
    generators = np.array([rotation(np.pi / 2)])
    rep = Representation(generators)
    generators[:] = 0
    assert_close(rep.generators[0], rotation(np.pi / 2))


def test_rounded_entries_need_their_tolerance():
    rounded = [rotation(2 * np.pi / 5).round(6)]
    with pytest.raises(ValueError, match="tol="):
        Representation(rounded)
    assert regular(Representation(rounded, tol=1e-6)).n3 == 5


@pytest.mark.parametrize(
    ("generators", "message"),
    [
        ([], "empty"),
        ([[[1, 1], [1, 1]]], "generator 0 is singular"),
        ([np.eye(2), np.eye(3)], "one size"),
        ([[1, 0], [0, 2, 1]], "one size"),
        (np.ones((1, 2, 3)), "square"),
        ([[0, 0, 1]], "permutations of 0 to 2"),
        ([[[np.nan]]], "finite"),
        ([2 * np.eye(2)], "finite group.*modulus 2"),
        ([[[1, 1], [0, 1]]], "finite group"),
        ([[[0, -1], [1, 0]], [[0, -1], [1, 1]]], "finite group"),  # orders 4 and 6 give SL(2, Z)
        ([[[-1, 0], [0, 1]], [[-1, 1], [0, 1]]], "finite group"),  # reflections of a line
        ([rotation(1.0)], "finite group.*generator 0 rotates"),
        ([np.diag([1.0, -1]), rotation(1.0) @ np.diag([1.0, -1])], "finite group.*product"),
    ],
)
def test_bad_generators_are_refused(generators, message):
    with pytest.raises(ValueError, match=message):
        Representation(generators)


def test_other_bad_input_is_refused_by_name():
    with pytest.raises(ValueError, match="order at most 2048"):
        regular(symmetric(8))
    with pytest.raises(ValueError, match="independent=True"):
        ts.symmetry.direct_sum(cyclic(3), symmetric(3))
    with pytest.raises(ValueError, match="indices 0 to 0"):
        cyclic(3).element(1)
    with pytest.raises(ValueError, match=r"\(\.\.\., 3\)"):
        cyclic(3).act(np.ones(4), 0)
    with pytest.raises(TypeError, match="Representation"):
        regular([[1, 0]])
