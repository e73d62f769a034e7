import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstarm as ts
from tests import reference as ref
from tests.reference import ALPHA, H, N, assert_close, random

sizes = st.integers(1, 4)
batches = st.sampled_from([(), (2,), (0,), (2, 1)])


def tube(*values):
    return np.array(values, dtype=float).reshape(1, 1, -1)


def test_products_and_units_of_tubes_match_a_worked_example():
    a, b, F = tube(1, 2, 3), tube(4, 5, 6), np.fft.fft(np.eye(3))
    assert_close(ts.product(a, b, "dft"), tube(31, 31, 28))
    assert_close(ts.product(a, b, F / 3**0.5), tube(31, 31, 28) / 3**0.5)
    assert_close(ts.eye(1, 3, "dft"), tube(1, 0, 0))
    assert_close(ts.eye(1, 3, F / 3**0.5), tube(3**0.5, 0, 0))
    assert_close(ts.product(tube(1, 2), tube(3, 4), H), ALPHA * tube(11, 10))
    assert_close(ts.product(tube(1, 2), tube(3, 4), N), tube(13, 8))
    assert_close(ts.eye(1, 2, H), tube(2**0.5, 0))


@pytest.mark.parametrize("dtype", ref.DTYPES)
@pytest.mark.parametrize("kind", ref.KINDS)
@given(n1=sizes, n2=sizes, n3=st.integers(1, 6), batch=batches, seed=st.integers(0, 99))
def test_the_product_matches_numpy_and_obeys_the_laws_of_a_ring(
    kind, dtype, device, n1, n2, n3, batch, seed
):
    M, matrix = ref.transform(kind, n3)
    A = random(*batch, n1, n2, n3, dtype=dtype, device=device, seed=seed)
    B, C = random(2, n2, n2, n3, dtype=dtype, device=device, seed=seed + 1)
    AB = ts.product(A, B, M)

    complex_dtype = torch.promote_types(dtype, torch.complex64)
    assert AB.dtype == (complex_dtype if kind in ref.COMPLEXIFYING else dtype)
    assert_close(AB, ref.product(A, B, matrix))
    assert_close(ts.product(AB, C, M), ts.product(A, ts.product(B, C, M), M))
    assert_close(ts.product(A, B + C, M), AB + ts.product(A, C, M))
    assert_close(ts.product(A, ts.eye(n2, n3, M, dtype=dtype, device=device), M), A)
    assert_close(
        ref.slices(ts.adjoint(A, M), matrix), ref.slices(A, matrix).conj().swapaxes(-1, -2), 1e-4
    )
    assert_close(ts.adjoint(AB, M), ts.product(ts.adjoint(B, M), ts.adjoint(A, M), M))
    column = B[:, :1].flatten().to(AB.dtype)
    assert_close(ts.representative(A, M) @ column, AB[..., 0, :].flatten(-2))


@pytest.mark.parametrize("kind", ref.ROW_ORTHOGONAL)
def test_adjoint_moves_across_the_inner_product(kind, device):
    M, _ = ref.transform(kind, 4)
    A, X = random(3, 3, 4, device=device), random(3, 1, 4, device=device, seed=1)
    AX = ts.product(A, X, M)
    assert_close(ts.inner(AX, AX), ts.inner(X, ts.product(ts.adjoint(A, M), AX, M)))


def test_tubes_under_the_dft_are_circulants():
    assert_close(ts.representative(tube(1, 2, 3), "dft"), [[1, 3, 2], [2, 1, 3], [3, 2, 1]])


def test_mode3_facewise_diag_embed_and_inner(device):
    A, B = random(2, 5, 3, 3, 4, dtype=torch.complex128, device=device)
    a, b, matrix = ref.numpy(A), ref.numpy(B), ref.numpy(random(2, 4))
    assert_close(ts.mode3(A, matrix), np.einsum("pl,bijl->bijp", matrix, a))
    assert_close(ts.facewise(A, B), np.einsum("bimk,bmjk->bijk", a, b))
    assert_close(ts.diag_embed(A[:, 0]), np.einsum("ij,bik->bijk", np.eye(3), a[:, 0]))
    assert_close(ts.inner(A, B), [np.vdot(x, y) for x, y in zip(a, b, strict=True)])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", ["dct", "dft", "invertible", "complex"])
def test_gradients_reach_the_tensors_and_m(kind, dtype, device):
    M, _ = ref.transform(kind, 4)
    inputs = [x.requires_grad_() for x in random(2, 2, 2, 4, dtype=dtype, device=device)]
    inputs.append(M if isinstance(M, str) else torch.tensor(M, device=device, requires_grad=True))
    assert torch.autograd.gradcheck(lambda A, B, M: ts.product(A, ts.adjoint(B, M), M), inputs)


@pytest.mark.parametrize("kind", ["identity", "dct", "haar", "dft", "invertible"])
def test_product_under_vmap_and_compile(kind, device):
    M, matrix = ref.transform(kind, 5)
    M = M if isinstance(M, str) else torch.tensor(M, device=device)
    A, B = random(2, 4, 3, 3, 5, device=device)
    expected = ref.product(A, B, matrix)
    assert_close(torch.vmap(lambda a, b: ts.product(a, b, M))(A, B), expected)
    torch.compiler.reset()
    compiled = torch.compile(lambda a, b: ts.product(a, b, M), backend="aot_eager", fullgraph=True)
    assert_close(compiled(A, B), expected)


@pytest.mark.slow
def test_product_under_the_default_compiler(device):
    A, B = random(2, 3, 3, 5, device=device)
    assert_close(torch.compile(ts.product)(A, B, "dct"), ts.product(A, B, "dct"))


def test_a_matrix_first_used_in_inference_mode_still_trains():
    A = random(2, 2, 37)
    with torch.inference_mode():
        ts.product(A, A, "dct")
    assert torch.autograd.gradcheck(lambda A: ts.product(A, A, "dct").sum(), A.requires_grad_())


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        lambda a: a.astype(">f8"),
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: a.astype(np.longdouble),
        np.ma.masked_invalid,
        np.ndarray.tolist,
    ],
)
def test_the_layout_of_an_array_does_not_change_a_product(disguise):
    A = ref.numpy(random(3, 3, 4))
    assert_close(ts.product(disguise(A), A, "dct"), ts.product(A, A, "dct"))


def test_integers_become_floats_and_half_precision_stays():
    A = np.arange(8, dtype=np.uint16).reshape(2, 2, 2)
    assert ts.product(A, A, H).dtype == torch.get_default_dtype()
    half = torch.ones(2, 2, 3, dtype=torch.bfloat16)
    assert torch.equal(ts.product(half, half, "dft"), 6 * half)


@pytest.mark.parametrize(
    ("A", "B", "M", "error", "message"),
    [
        ((2, 2), (2, 2, 2), "dct", ValueError, r"A must have shape.*got \(2, 2\)"),
        ((2, 3, 2), (2, 2, 2), "dct", ValueError, "as many columns"),
        ((2, 2, 3), (2, 2, 2), "dct", ValueError, "tubes must have one length"),
        ((3, 2, 2, 2), (4, 2, 2, 2), "dct", ValueError, "batch axes must broadcast"),
        ((2, 2, 2), (2, 2, 2), "fft", ValueError, "'dft'.*got 'fft'"),
        ((2, 2, 2), (2, 2, 2), None, TypeError, "M must be a name"),
        ((2, 2, 2), (2, 2, 2), np.eye(3), ValueError, "M is 3×3, but the tubes have length 2"),
        ((2, 2, 2), (2, 2, 2), ts.transforms.dct(3), ValueError, "M is 3×3"),
        ((2, 2, 2), (2, 2, 2), np.ones((2, 3)), ValueError, "square"),
        ((2, 2, 2), (2, 2, 2), np.ones((2, 2)), ValueError, "singular"),
        ((2, 2, 3), (2, 2, 3), np.arange(1, 10).reshape(3, 3) / 10, ValueError, "singular"),
        ((2, 2, 2), (2, 2, 2), [[1, np.nan], [0, 1]], ValueError, "M must be finite"),
    ],
)
def test_bad_input_is_refused_by_name(A, B, M, error, message):
    with pytest.raises(error, match=message):
        ts.product(np.ones(A), np.ones(B), M)
