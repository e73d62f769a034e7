"""Bad input, rounding noise, scales and precisions."""

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference as ref
from tests.reference import N, assert_close
from torchstarm import linalg

SPECIAL = {
    "solve": lambda A, M: linalg.solve(A, A, M),
    "lstsq": lambda A, M: linalg.lstsq(A, A, M),
    "shrink": lambda A, M: linalg.shrink(A, 0.5, M),
    "low_rank": lambda A, M: linalg.low_rank(A, 2, M),
    "compress": lambda A, M: linalg.compress(A, M).reconstruct(),
}
CALLS = {name: getattr(linalg, name) for name in linalg.__all__ if name.islower()} | SPECIAL


def definite(M, dtype, device):
    B = ref.random(3, 8, 4, dtype=dtype, device=device) / 4
    return ts.product(B, ts.adjoint(B, M), M)


def outputs(name, A, M):
    result = CALLS[name](A, M)
    return result if isinstance(result, tuple) else (result,)


@pytest.mark.parametrize("name", CALLS)
def test_nan_and_inf_are_errors(name, device):
    for bad in (np.nan, np.inf):
        A = definite("dct", torch.float32, device)
        A[1, 1, 2] = bad
        with pytest.raises(ValueError, match=r"must be finite.*\(1, 1, 2\)"):
            CALLS[name](A, "dct")


@pytest.mark.parametrize("name", CALLS)
def test_half_precision_and_autocast_compute_in_single(name, device):
    for half in (torch.float16, torch.bfloat16):
        A = definite("dct", torch.float32, device).to(half)
        single = outputs(name, A.float(), "dct")
        with torch.autocast(device.type, torch.bfloat16):
            assert all(map(torch.equal, outputs(name, A.float(), "dct"), single))
        for result, expected in zip(outputs(name, A, "dct"), single, strict=True):
            assert result.dtype == (half if expected.is_floating_point() else expected.dtype)
            rounded = expected.to(result.dtype)  # a residual of 1e-14 is zero in half precision
            assert_close(result.float(), rounded.float(), 1e-2)


@pytest.mark.parametrize("M", ["dft", ref.transform("weighted", 4)[0]], ids=["dft", "matrix"])
@pytest.mark.parametrize("name", CALLS)
def test_inputs_and_the_default_device_are_left_alone(name, M):
    A = definite(M, torch.float64, "cpu").requires_grad_()
    before, expected = A.detach().clone(), outputs(name, A.detach().numpy(), M)
    with torch.device("meta"):
        results = outputs(name, A, M)
        if results[0].requires_grad:
            results[0].sum().backward()
    assert torch.equal(A, before)
    for result, other in zip(results, expected, strict=True):
        assert_close(result.double(), other.double())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("n3", [7, 200])
@pytest.mark.parametrize("M", ["dct", "dft", "haar"])
def test_slices_of_rounding_noise_are_zero(M, n3, scale, dtype, device):
    for n in (1, 3):
        A = scale * ref.random(n, n, 1, dtype=dtype, device=device).expand(n, n, n3)
        assert linalg.multirank(A, M).tolist() == [n] + [0] * (n3 - 1)
        assert linalg.multirank(linalg.pinv(A, M), M).tolist() == [n] + [0] * (n3 - 1)
        for name in ("inv", "solve"):
            with pytest.raises(ValueError, match="slice 1 is not"):
                CALLS[name](A, M)


def test_the_scale_of_a_row_of_m_changes_no_rank(device):
    M = np.diag([1e-20, 1, 1e20]) @ ref.transform("orthogonal", 3)[1]
    A = ref.random(3, 3, 3, device=device)
    assert linalg.multirank(A, M).tolist() == [3, 3, 3]
    assert linalg.inv(A, M).isfinite().all()


def test_atol_and_rtol_decide_the_rank(device):
    A = torch.tensor([[[100, 1e-2, 1e-6]]], device=device)
    for options, ranks in [({}, 2), ({"rtol": 1e-3}, 1), ({"atol": 1e-7}, 3), ({"rtol": 0}, 3)]:
        assert linalg.multirank(A, "identity", **options).sum() == ranks


@pytest.mark.parametrize("M", ["identity", "dct", "dft", "invertible"])
@pytest.mark.parametrize("name", ["inv", "solve"])
def test_a_singular_slice_is_named(name, M, device):
    M, matrix = ref.transform(M, 4)
    slices = ref.slices(ref.random(3, 5, 5, 4), matrix)
    slices[1, 2, :, 0] = slices[1, 2, :, 1:].sum(-1)
    A = torch.tensor(ref.tensor(slices, matrix).real, device=device)
    with pytest.raises(torch.linalg.LinAlgError, match="slice 2 of batch item 1 is not"):
        CALLS[name](A, M)


def test_an_ill_conditioned_tensor_is_still_solved(device):
    A = torch.tensor([[1, 0], [0, 1e-14]], dtype=torch.float64, device=device)[..., None]
    assert_close(linalg.solve(A, A, "identity")[..., 0], np.eye(2))


def test_large_slices_after_set_num_threads(two_threads, device):
    A = ref.random(160, 160, 2, device=device).div(8).requires_grad_()
    B, slices = ref.random(3, 160, 1, 2, device=device), ref.slices(A, np.eye(2))
    X, inverse = linalg.solve(A, B, "dct"), linalg.inv(A, "identity")
    assert_close(ts.product(A, X, "dct"), B)
    assert_close(inverse.permute(2, 0, 1), np.linalg.inv(slices))
    (linalg.det(A, "identity").abs().log().sum() + 0 * X.sum()).backward()
    assert_close(A.grad, inverse.transpose(0, 1))


def test_batches_of_a_system_broadcast(device):
    for batches in [((2,), ()), ((), (2,)), ((2, 1), (3,))]:
        A, B = (ref.random(*batch, 2, 2, 2, device=device, seed=len(batch)) for batch in batches)
        for X in (linalg.solve(A, B, N), linalg.lstsq(A, B, N).solution):
            assert_close(ts.product(A, X, N), B.expand_as(X))


@pytest.mark.parametrize("name", ["low_rank", "project_psd", "compress"])
def test_a_general_m_is_refused_with_the_reason(name):
    with pytest.raises(ValueError, match=f"{name} needs a row-orthogonal M.*mix the slices"):
        CALLS[name](torch.ones(3, 3, 2), N)


SQUARE, TALL = ref.random(3, 3, 2), ref.random(3, 2, 2)
NEGATIVE = torch.tensor([[[1.0, -1]]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda M: linalg.inv(TALL, M), r"\(\.\.\., n, n, n3\), got \(3, 2, 2\)"),
        (lambda M: linalg.solve(SQUARE, TALL[:2], M), "equally many rows"),
        (lambda M: linalg.solve(SQUARE, TALL, M, left=False), "equally many columns"),
        (lambda M: linalg.eigh(SQUARE, M), "must be Hermitian"),
        (lambda M: linalg.eigh(SQUARE, M, "lower"), "UPLO must be"),
        (lambda M: linalg.qr(TALL, M, "thin"), "mode must be"),
        (lambda M: linalg.cholesky(NEGATIVE, M), "positive definite.*slice 1"),
        (lambda M: linalg.sqrtm(NEGATIVE, M), "semidefinite.*slice 1"),
        (lambda M: linalg.shrink(TALL, -1, M), "tau must be"),
        (lambda M: linalg.shrink(TALL, torch.tensor([1, -1]), M), "tau must be"),
        (lambda M: linalg.shrink(TALL, torch.tensor(np.nan), M), "tau must be finite"),
        (lambda M: linalg.shrink(TALL.expand(2, 3, 2, 2), torch.ones(3), M), "broadcast"),
        (lambda M: linalg.low_rank(TALL, -1, M), "rank must be"),
        (lambda M: linalg.rank(TALL, M, rtol=-1), "rtol must be"),
        (lambda M: linalg.principal_minors(SQUARE, M, order=4), "order must be"),
        (lambda M: linalg.principal_minors(torch.ones(30, 30, 1), M), "is_psd"),
        (lambda M: linalg.compress(TALL, M, error=5), "below 1"),
        (lambda M: linalg.compress(TALL, ts.transforms.dct(3)), "length 2"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call("identity")
