"""Calls from the user's own threads, and from DataLoader workers."""

import multiprocessing
import threading

import pytest
import torch
from torch.utils.data import DataLoader

import torchstarm as ts
from tests.devices.calls import assert_as_usual, evaluate, expected

NAMES = ["complete", "sdp.solve", "linalg.svd", "product"]
DEADLOCK_SECONDS = 120


def large_call(seed):
    """Enough slices for the library's own worker threads."""
    A = torch.randn(24, 24, 30, generator=torch.Generator().manual_seed(seed))
    holes = torch.where(A[..., :1] < 1, A, torch.nan)
    return ts.linalg.nuclear_norm(A, "identity"), ts.complete(holes, tol=0.05).objective, A


def check_large_call(norm, objective, A):
    torch.testing.assert_close(norm, torch.linalg.svdvals(A.movedim(-1, 0)).sum())
    alone = ts.complete(A, A[..., 0] < 1, tol=0.05)
    assert alone.lower_bound <= objective <= alone.objective / 0.95


def settings():
    return torch.get_num_threads(), torch.get_num_interop_threads(), torch.is_grad_enabled()


def test_user_threads_get_the_usual_results_and_keep_their_settings(two_threads):
    before, start, found = settings(), threading.Barrier(len(NAMES)), {}

    def work(index, name):
        start.wait()
        found[name] = evaluate(name, "cpu"), large_call(index), settings()

    threads = [threading.Thread(target=work, args=pair, daemon=True) for pair in enumerate(NAMES)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(DEADLOCK_SECONDS)
    assert found.keys() == set(NAMES)
    for name, (results, large, inside) in found.items():
        assert_as_usual(name, results)
        check_large_call(*large)
        assert inside == before
    assert settings() == before


def in_a_worker(index):
    with torch.no_grad():
        return evaluate(NAMES[index], "cpu"), large_call(index), torch.get_num_threads()


@pytest.mark.filterwarnings("ignore:This .* (process|worker)")
@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_dataloader_workers_get_the_usual_results(two_threads, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    large_call(0)  # so that the workers inherit a pool whose threads they do not
    before = settings()
    loader = DataLoader(
        range(len(NAMES)),
        batch_size=None,
        collate_fn=in_a_worker,
        num_workers=2,
        multiprocessing_context=method,
        timeout=DEADLOCK_SECONDS,
    )
    for name, (results, large, threads) in zip(NAMES, list(loader), strict=True):
        expected(name)
        with torch.no_grad():
            assert_as_usual(name, results)
        check_large_call(*large)
        assert threads == 1
    assert settings() == before
