"""What the table leaves out: errors, other forms of argument, nested transforms and caches."""

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch._subclasses import FakeTensorMode
from torch.func import functional_call, grad, stack_module_state, vmap
from torch.fx.experimental.proxy_tensor import make_fx

import torchstarm as ts
from tests import reference
from tests.reference import assert_close, random
from torchstarm import linalg

A, BATCH = random(3, 3, 4), random(2, 3, 3, 4)
ORTHOGONAL, OBLIQUE, FOURIER, UNITARY = (
    torch.as_tensor(reference.transform(kind, 4)[1])
    for kind in ("orthogonal", "invertible", "fourier_matrix", "unitary")
)


def compiled(function, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(function, backend=backend, fullgraph=True)


def mapped(function):
    return lambda A: vmap(function)(A[None])


@pytest.mark.parametrize("through", [mapped, pytest.param(compiled, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: linalg.eigvalsh(A, "dct"), "Hermitian, but its transformed slice 0"),
        (lambda A: linalg.cholesky(A + A.transpose(0, 1), "dct"), "positive definite"),
        (lambda A: linalg.sqrtm(A + A.transpose(0, 1), "dct"), "positive semidefinite"),
        (lambda A: linalg.inv(A[..., :1].expand(3, 3, 4), "dft"), "its transformed slice 1"),
        (lambda A: linalg.project_psd(A, A[0, 0] * OBLIQUE), "row-orthogonal"),
        (lambda A: linalg.shrink(A, -A.abs().sum(), "dct"), "at least 0"),
    ],
)
def test_unfit_input_is_refused_as_it_is_eagerly(through, call, message):
    for function in (call, through(call)):
        with pytest.raises(ValueError, match=message):
            function(A)


@pytest.mark.slow
@pytest.mark.parametrize("M", [ORTHOGONAL.numpy(), ORTHOGONAL.tolist(), FOURIER, UNITARY])
def test_a_bare_matrix_compiles_and_exports_to_the_eager_result(M):
    class Square(torch.nn.Module):
        def forward(self, A):
            return ts.product(A, A, M)

    for traced in (compiled(Square()), torch.export.export(Square(), (A,)).module()):
        torch.testing.assert_close(traced(A), Square()(A))


@pytest.mark.slow
def test_a_graph_for_paired_rows_takes_new_pairs_and_refuses_others():
    product = compiled(ts.product)
    for M in (FOURIER, FOURIER @ OBLIQUE.to(FOURIER.dtype)):
        torch.testing.assert_close(product(A, A, M), ts.product(A, A, M))
    with pytest.raises(ValueError, match="conjugate pairs"):
        product(A, A, UNITARY)


@pytest.mark.slow
def test_new_batch_sizes_and_thresholds_compile_only_once_more():
    counter = CompileCounterWithBackend("eager")
    shrink = compiled(linalg.shrink, counter)
    for size in range(2, 6):
        X = random(size, 3, 3, 4)
        assert_close(shrink(X, size / 10, "dft"), linalg.shrink(X, size / 10, "dft"))
    assert counter.frame_count == 2


@pytest.mark.slow
def test_many_calls_compile_in_one_process():
    torch.compiler.reset()
    calls = [ts.adjoint, ts.representative, linalg.det, linalg.pinv, linalg.svdvals, linalg.rank]
    for call in [*calls, linalg.is_psd, linalg.nuclear_norm, linalg.spectral_norm]:
        found = torch.compile(call, backend="eager", fullgraph=True)(A, OBLIQUE)
        torch.testing.assert_close(found, call(A, OBLIQUE))


@pytest.mark.slow
def test_per_sample_gradients_compile():
    each = vmap(grad(lambda A: linalg.project_psd(A, "dct").square().sum()))
    assert_close(compiled(each)(BATCH), 2 * linalg.project_psd(BATCH, "dct"))


def test_an_ensemble_of_layers_is_mapped():
    layers = [ts.nn.Linear(3, 2, FOURIER * scale).double() for scale in (1, 2)]
    found = vmap(lambda state: functional_call(layers[0], state, A))(stack_module_state(layers))
    torch.testing.assert_close(found, torch.stack([layer(A) for layer in layers]))
    assert_close(functional_call(layers[0], layers[1].state_dict(), A), layers[1](A))


def test_mapped_gradients_may_use_threads(two_threads):
    X = random(3, 40, 40, 8)
    found = vmap(grad(lambda A: linalg.shrink(A, 2.0, "dct").square().sum()))(X)
    assert_close(found, 2 * linalg.shrink(X, 2.0, "dct"), 1e-8)


def under_inference_mode(call, A):
    with torch.inference_mode():
        call(A)


def under_fake_tensors(call, A):
    with FakeTensorMode() as mode:
        call(mode.from_tensor(A))


def under_a_default_of_meta(call, A):
    with torch.device("meta"):
        call(A)


FIRST_CALLS = [
    under_inference_mode,
    under_fake_tensors,
    under_a_default_of_meta,
    lambda call, A: vmap(grad(call))(A[None]),
    lambda call, A: make_fx(call)(A),
]


@pytest.mark.parametrize(("offset", "first_call"), list(enumerate(FIRST_CALLS)))
def test_what_a_first_call_keeps_does_not_spoil_the_next(offset, first_call):
    def call(A):
        return linalg.solve(A, A, "haar").sum()

    # No other test has these sizes, so the first call is the one that fills the caches.
    n, n3 = 21 + offset, 211 + offset
    A = random(n, n, n3)
    first_call(call, A)
    value = call(A.requires_grad_())
    value.backward()
    assert_close(value, ts.eye(n, n3, "haar", dtype=A.dtype).sum(), 1e-6)
    assert A.grad.abs().max() < 1e-4


def test_a_bare_matrix_in_bfloat16_is_not_taken_for_singular():
    M, X = ts.transforms.random_orthogonal(64).matrix.bfloat16(), random(2, 2, 64).bfloat16()
    assert_close(ts.product(X, X, M).double(), ts.product(X.double(), X.double(), M.double()), 0.01)
