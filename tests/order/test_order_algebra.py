"""The algebra and `linalg` under a tuple M, against NumPy and the explicit Kronecker matrix."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstarm as ts
from tests import reference
from tests.order.tuples import KINDS, ROW_ORTHOGONAL, SHAPE, name, transforms
from tests.reference import assert_close, random
from torchstarm import linalg
from torchstarm.transforms._order import bind
from torchstarm.transforms._transform import open_domain

axes = st.lists(
    st.tuples(st.sampled_from(reference.KINDS), st.integers(1, 5)), min_size=2, max_size=3
)


def circulant(A):
    """The block-circulant matrix of Martin, Shafer and LaRue, nested from the last axis."""
    if A.ndim == 2:
        return A
    n = A.shape[-1]
    return np.block([[circulant(A[..., (i - j) % n]) for j in range(n)] for i in range(n)])


def unfolded(A):
    return A if A.ndim == 2 else np.vstack([unfolded(part) for part in np.moveaxis(A, -1, 0)])


@pytest.mark.parametrize("shape", [(4, 3), (3, 4), (2, 2), (4, 6), (1, 5), (3, 2, 4)], ids=name)
def test_under_dfts_it_is_the_order_p_t_product(shape, device):
    A, B = random(2, 3, *shape, device=device), random(3, 4, *shape, seed=1, device=device)
    M, tube = ("dft",) * len(shape), tuple(range(2, A.ndim))
    C, adjoint = ts.product(A, B, M), ts.adjoint(A, M)
    assert C.dtype == adjoint.dtype == torch.float64
    A, B, C, adjoint = map(reference.numpy, (A, B, C, adjoint))
    assert_close(unfolded(C), circulant(A) @ unfolded(B))
    assert_close(circulant(adjoint), circulant(A).T)
    assert_close(circulant(ts.eye(2, shape, M).numpy()), np.eye(2 * np.prod(shape)))
    assert_close(linalg.nuclear_norm(A, M), np.linalg.norm(circulant(A), "nuc"))
    spectra = (np.fft.fftn(each, axes=tube) for each in (A, B))
    assert_close(C, np.fft.ifftn(np.einsum("ij...,jk...->ik...", *spectra), axes=tube).real)


@given(axes, st.sampled_from([torch.float64, torch.complex128]))
def test_any_tuple_multiplies_as_its_kronecker_matrix(members, dtype):
    kinds, shape = zip(*members, strict=True)
    M, matrix = transforms(kinds, shape)
    A, B = random(2, 1, 2, 3, *shape, dtype=dtype), random(3, 3, 2, *shape, dtype=dtype, seed=1)
    C = ts.product(A, B.numpy(), M)
    assert C.shape == (2, 3, 2, 2, *shape)
    assert C.is_complex() == (dtype.is_complex or any(k in reference.COMPLEXIFYING for k in kinds))
    assert_close(C.flatten(4), reference.product(A.flatten(4), B.flatten(3), matrix))


@given(axes)
def test_one_slice_of_each_conjugate_pair_is_kept_with_its_dual(members):
    kinds, shape = zip(*members, strict=True)
    M, matrix = transforms(kinds, shape)
    A = random(2, 3, len(matrix))
    domain = open_domain(bind(M, shape), len(matrix), A.dtype, A.device)
    kept = list(domain.kept)
    if not domain.dtype.is_complex:
        real_rows = (abs(matrix.imag).max(1) < 1e-12).sum()
        assert domain.count == (len(matrix) + real_rows) // 2
    assert_close(domain.to_slices(A), reference.slices(A, matrix)[kept])
    dual = domain.dual_to_slices(A)
    assert_close(dual, reference.slices(A, np.linalg.inv(matrix).conj().T)[kept])
    assert_close(domain.dual_from_slices(dual), A)
    assert_close(domain.for_all_slices(domain.row_norms()), np.linalg.norm(matrix, axis=1))


CALLS = {
    **{call: getattr(linalg, call) for call in linalg.__all__ if call.islower()},
    "adjoint": ts.adjoint,
    "representative": ts.representative,
    "inner": lambda A, M: ts.inner(A, 2 * A, M),
    "solve": lambda A, M: linalg.solve(A, B=A + 1, M=M, left=False),
    "lstsq": lambda A, M: linalg.lstsq(A[:, :, :2], A + 1, M),
    "shrink": lambda A, M: linalg.shrink(A, torch.tensor([0.5, 2.0]), M),
    "low_rank": lambda A, M: linalg.low_rank(A, 1, M),
    "is_square": lambda A, M: linalg.is_square(A[:, 0], M),
    "compress": lambda A, M: linalg.compress(A, M, error=0.3).reconstruct(),
    "qr": lambda A, M: linalg.qr(A, M, "r").R.abs().square().flatten(1).sum(1),
}


@pytest.mark.parametrize("kinds", KINDS, ids=name)
def test_every_call_agrees_with_the_kronecker_matrix(kinds, device):
    M, matrix = transforms(kinds)
    root = random(2, 3, 3, *SHAPE, device=device)
    A = ts.product(root, ts.adjoint(root, M), M)
    for call, function in CALLS.items():
        if kinds not in ROW_ORTHOGONAL and call in ("compress", "low_rank", "project_psd"):
            with pytest.raises(ValueError, match="row-orthogonal"):
                function(A, M)
        elif call != "qr" or kinds in ROW_ORTHOGONAL:
            results = function(A, M), function(A.flatten(-2), matrix)
            for found, flat in zip(
                *(r if isinstance(r, tuple) else [r] for r in results), strict=True
            ):
                has_tubes = flat.shape[-1] == len(matrix)
                assert found.dtype == flat.dtype, call
                assert_close(found, flat.unflatten(-1, SHAPE) if has_tubes else flat, 1e-7)


@pytest.mark.parametrize("kinds", [("dft", "dft"), ("invertible", "dft")], ids=name)
def test_factors_are_real_and_multiply_back(kinds):
    M, A = transforms(kinds)[0], random(4, 3, *SHAPE, dtype=torch.float32)
    times = functools.partial(ts.product, M=M)
    (U, S, Vh), (Q, R) = linalg.svd(A, M, full_matrices=False), linalg.qr(A, M)
    assert {U.dtype, S.dtype, Vh.dtype, Q.dtype} == {torch.float32}
    assert_close(times(times(U, ts.diag_embed(S, M)), Vh), A)
    assert_close(times(Q, R), A)
    assert_close(times(ts.adjoint(U, M), U), ts.eye(3, SHAPE, M))
    assert linalg.qr(A, M, "r").Q.shape == (0,)


def test_gradients_reach_the_tensor_and_each_matrix():
    A = random(2, 2, 3, 2, 4).requires_grad_()
    matrix = torch.tensor(reference.transform("invertible", 2)[1], requires_grad=True)

    def function(A, matrix):
        M = ("dft", matrix, "dft")
        return ts.product(A, A, M), linalg.shrink(A, 0.7, M)

    assert torch.autograd.gradcheck(function, (A, matrix), fast_mode=True)


def test_an_array_is_an_operand_under_torch_func():
    A, B, M = random(2, 2, *SHAPE), random(2, 2, *SHAPE, seed=1), ("dft", "dft")
    array = B.numpy()
    gradient = torch.func.grad(lambda A: ts.inner(ts.product(A, array, M), B, M))(A)
    assert_close(gradient, ts.product(B, ts.adjoint(B, M), M))


@pytest.mark.parametrize("length", [1, 2, 3, 4, 12])
def test_many_short_tubes_come_back_from_half_of_their_spectrum(length):
    A, B = random(40, 2, 5, length), random(2, 30, 5, length, seed=1)
    matrix = transforms(("dct", "dft"), (5, length))[1]
    expected = reference.product(A.flatten(2), B.flatten(2), matrix)
    assert_close(ts.product(A, B, ("dct", "dft")).flatten(2), expected)


def test_long_axes_never_form_their_kronecker_matrix():
    A = random(1, 1, 600, 500, dtype=torch.float32)  # that matrix would take 360 GB
    M = ("dft", "dct")
    assert_close(ts.product(A, ts.eye(1, (600, 500), M), M), A)


def test_a_tuple_of_one_is_the_plain_form_and_rows_of_numbers_are_a_matrix():
    A, rows = random(2, 2, 2, 2), ((1.0, 1), (0, 1))
    expected = reference.product(A, A, np.array(rows))
    for M in (rows, (rows,), [list(row) for row in rows], tuple(np.array(rows)), [np.array(rows)]):
        assert_close(ts.product(A, A, M), expected)
    assert torch.equal(ts.eye(2, (3,), ("dft",)), ts.eye(2, 3, "dft"))
    assert_close(ts.product(A[..., :1], A[..., :1], ((2,),)), 2 * ts.facewise(A, A)[..., :1])
    expected = ts.product(A, A, (np.array(rows), "dct"))
    held = torch.nn.ModuleList([ts.transforms.from_matrix(rows), ts.transforms.dct(2)])
    for M in ((rows, "dct"), [rows, "dct"], held):
        assert_close(ts.product(A, A, M), expected)


@pytest.mark.parametrize("shape", [(0, 2, 2), (2, 0, 0)], ids=name)
def test_empty_tensors_keep_their_shapes(shape):
    A = torch.zeros(*shape, *SHAPE)
    assert ts.product(A, A, ("dft", "dft")).shape == A.shape


A4, TWO = torch.ones(2, 2, 4, 3), ("dct", "dft")
STEEP = np.array([[1, 1], [1, 1.001]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ts.adjoint(A4[0], TWO), ValueError, r"2 transforms.*n1, n2, n3, n4.*\(2, 4, 3\)"),
        (lambda: ts.product(A4, A4.mT, TWO), ValueError, r"\(4, 3\) in A and \(3, 4\) in B"),
        (lambda: ts.adjoint(A4, (np.eye(3), np.eye(4))), ValueError, r"M\[0\] is 3×3.* length 4"),
        (lambda: ts.adjoint(A4, ("dct", "fft")), ValueError, "got 'fft'"),
        (lambda: ts.adjoint(A4, ("dct", None)), TypeError, "got NoneType"),
        (lambda: ts.adjoint(A4, ("dct", TWO)), TypeError, "single transform"),
        (lambda: ts.adjoint(A4[..., :2, :2], (STEEP, STEEP)), ValueError, "singular"),
        (lambda: linalg.inv(A4, TWO), ValueError, r"(?s)invertible.*\(4, 3\) as one tube"),
        (lambda: ts.eye(2, 12, TWO), ValueError, "one length for each of the 2 axes"),
        (
            lambda: ts.sdp.solve(A4[..., 0], A4[None, ..., 0], [1.0], TWO),
            TypeError,
            "single transform",
        ),
        (lambda: ts.nn.SDP(TWO), TypeError, "single transform"),
        (lambda: ts.nn.LearnableTransform(TWO), TypeError, "single transform"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
