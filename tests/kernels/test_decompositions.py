"""Threaded factorisations: the same answers, the same settings, and the retry in double."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.reference import assert_close, random
from torchstarm.kernels import decompositions, spectral, threads

CPU = torch.device("cpu")


@pytest.fixture
def workers(two_threads):
    if threads.worker_count(CPU) == 1:
        pytest.skip("this build of torch has no per-thread limits, so it runs serially")


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_threads_give_the_serial_answers(dtype, workers):
    matrices = random(3, 5, 32, 30, dtype=dtype)
    U, values, Vh = decompositions.svd(matrices)
    assert_close(U * values[..., None, :] @ Vh, matrices)
    assert_close(values, torch.linalg.svdvals(matrices))
    assert_close(decompositions.svdvals(matrices), values)
    gram = decompositions.gram(matrices)
    squares, V = decompositions.eigh(gram)
    assert_close(V * squares[..., None, :] @ V.mH, gram)
    assert_close(decompositions.eigvalsh(gram), values.flip(-1) ** 2)
    tau = torch.logspace(-9, 1, 5, dtype=torch.float64)
    shrunk = U * (values - tau[:, None]).clamp_min(0)[..., None, :] @ Vh
    assert_close(spectral.shrink(matrices, tau), shrunk)


def test_workers_use_one_thread_and_leave_the_settings_alone(workers):
    def describe(item):
        return item, threading.current_thread(), torch.get_num_threads()

    items, names, counts = zip(*threads.parallel_map(describe, range(4), CPU), strict=True)
    assert (items, counts) == ((0, 1, 2, 3), (1, 1, 1, 1))
    assert threading.current_thread() not in names
    with ThreadPoolExecutor(1) as fresh:
        assert (torch.get_num_threads(), fresh.submit(torch.get_num_threads).result()) == (2, 2)


def test_several_callers_at_once_each_get_their_own_answer(workers):
    batches = [random(12, 32, 32, seed=seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as callers:
        for values, batch in zip(
            callers.map(decompositions.svdvals, batches), batches, strict=True
        ):
            assert_close(values, torch.linalg.svdvals(batch))


def test_an_error_in_a_worker_reaches_the_caller(workers):
    with pytest.raises(ZeroDivisionError):
        threads.parallel_map(lambda item: 1 / item, [1, 0, 2], CPU)
    assert threads.parallel_map(abs, [-1, -2], CPU) == [1, 2]


def test_workers_follow_inference_mode(workers):
    matrices = random(12, 32, 32)
    expected = spectral.shrink(matrices, torch.tensor(1.0))
    with torch.inference_mode():
        assert_close(spectral.shrink(matrices.clone(), torch.tensor(1.0)), expected)


def test_torch_func_grad_of_a_threaded_kernel(workers):
    def loss(matrices):
        return (spectral.shrink(matrices, torch.tensor(1.0)) ** 2).sum() / 2

    matrices = random(12, 32, 32)
    assert_close(torch.func.grad(loss)(matrices), spectral.shrink(matrices, torch.tensor(1.0)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("name", ["svd", "svdvals", "eigh", "eigvalsh"])
def test_a_failure_in_single_is_retried_in_double(name, dtype, device, monkeypatch):
    matrices = decompositions.gram(random(2, 4, 4, dtype=dtype, device=device))
    routine, expected = getattr(torch.linalg, name), getattr(decompositions, name)(matrices)

    def fail_in_single(part, *options):
        if part.dtype == dtype:
            raise torch.linalg.LinAlgError("failed to converge")
        return routine(part, *options)

    monkeypatch.setattr(torch.linalg, name, fail_in_single)
    for result, factor in zip(getattr(decompositions, name)(matrices), expected, strict=True):
        assert result.dtype == factor.dtype
        assert_close(result.abs(), factor.abs())
