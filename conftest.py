"""Fixtures for the tests and for the examples in docstrings."""

import os
from pathlib import Path

import hypothesis
import pytest
import torch

import torchstarm as ts
from torchstarm.kernels.compiled import library

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")

# Left to itself, the route would depend on the cache and on the tests that ran before.
os.environ.setdefault("TORCHSTARM_COMPILED", "0")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores

# These have no examples, and cannot be imported beside the oldest cvxpy that we support.
collect_ignore_glob = ["torchstarm/sdp/_bridges/cvxpy*.py"]

DEVICES = ["cpu"]
if torch.cuda.is_available():
    DEVICES.append("cuda")
if torch.backends.mps.is_available():
    DEVICES.append("mps")


@pytest.fixture(scope="session", params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data_folder():
    if "TORCHSTARM_DATA" not in os.environ:
        pytest.skip("TORCHSTARM_DATA does not name the folder of real data")
    return Path(os.environ["TORCHSTARM_DATA"])


@pytest.fixture
def compiled(monkeypatch):
    """Forces the compiled kernels, and lists the entry points that have run.

    Their workspace starts as NaN, and has margins that they must leave alone.
    """
    names, margins, run = [], [], library.Library.run

    def workspace(vectors):
        whole = torch.full((vectors + 128, library.LANES), torch.nan, dtype=torch.float64)
        margins.extend([whole[:64], whole[-64:]])
        whole[:64] = whole[-64:] = 7
        return whole[64:-64]

    monkeypatch.setenv("TORCHSTARM_COMPILED", "1")
    monkeypatch.setattr(library, "workspace", workspace)
    monkeypatch.setattr(
        library.Library, "run", lambda *given: names.append(given[1]) or run(*given)
    )
    yield names
    assert all((margin == 7).all() for margin in margins)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(ts=ts, torch=torch)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except TypeError as error:
        if "MPS" in str(error) and "float64" in str(error):
            pytest.skip("this case is in float64, which MPS lacks")
        raise
