"""Every call, forward and backward, under the settings that a user of an accelerator may have."""

import inspect
import warnings

import pytest
import torch

import torchstarm as ts
from tests.devices.calls import CALLS, assert_as_usual, evaluate, expected, with_marks
from tests.devices.modes import (
    Deterministic,
    FaultsOfCUDA,
    KernelsOfMPS,
    NoDoubles,
    RoundedProducts,
    has_float64,
)
from torchstarm.kernels import portable, precision

# These take and give no tensor, or only read a file.
WITHOUT_A_DEVICE = {"sdp.read_sdpa", "sos.monomials", "sos.polynomial", "nn.learn_transform"}
# These follow the user's choice of precision, as torch.matmul does.
PLAIN_PRODUCTS = (
    *("product", "mode3", "facewise", "nn.Linear"),
    *("transforms.dct", "transforms.haar", "transforms.from_matrix"),
)
every_call = pytest.mark.parametrize("name", with_marks(CALLS, "complete[entries]", "sdp.solve"))


@pytest.fixture(autouse=True)
def _in_this_thread(request):
    """Modes are not inherited by worker threads. The usual result is had before any mode."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    if "name" in request.fixturenames:
        expected(request.getfixturevalue("name"))
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def rounded_products():
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    before = [backend.fp32_precision for backend in backends]
    backends[0].fp32_precision, backends[1].fp32_precision = "tf32", "bf16"
    yield
    for backend, setting in zip(backends, before, strict=True):
        backend.fp32_precision = setting


def test_the_table_holds_every_public_call():
    public = {name for name in ts.__all__ if inspect.isfunction(getattr(ts, name))}
    for package in ("transforms", "linalg", "sdp", "symmetry", "sos", "nn"):
        for name in getattr(ts, package).__all__:
            member = getattr(getattr(ts, package), name)
            if inspect.isfunction(member) or (package == "nn" and hasattr(member, "forward")):
                public.add(f"{package}.{name}")
    assert public - WITHOUT_A_DEVICE - set(CALLS) == set()


@every_call
def test_the_default_device_is_never_used(name, device):
    with torch.device("meta"):
        found = evaluate(name, device)
    assert_as_usual(name, found)


@every_call
def test_autocast_changes_no_result(name, device):
    # As torch prescribes, the backward pass is outside the region.
    found = evaluate(name, device, lambda: torch.autocast(device.type, torch.bfloat16))
    assert_as_usual(name, found)


@every_call
def test_rounded_products_barely_change_a_result(name, device, rounded_products):
    with RoundedProducts():
        found = evaluate(name, device)
    assert_as_usual(name, found, 1e-2 if name.startswith(PLAIN_PRODUCTS) else None)


@every_call
def test_every_call_works_on_a_device_without_float64(name, monkeypatch):
    monkeypatch.setattr(precision, "has_float64", has_float64)
    with NoDoubles(), warnings.catch_warnings(record=True) as told:
        warnings.filterwarnings("always", "the backward solve", ts.ConvergenceWarning)
        found = evaluate(name, "cpu")
    # Single precision is too little for the gradient of an SDP's solution, which must then warn.
    if told and name.startswith(("sdp.", "nn.SDP")):
        with torch.no_grad(), NoDoubles():
            return assert_as_usual(name, evaluate(name, "cpu"))
    assert not told
    assert_as_usual(name, found)


@every_call
@pytest.mark.parametrize(
    ("kind", "mode"), [("cuda", FaultsOfCUDA), ("cuda", Deterministic), ("mps", KernelsOfMPS)]
)
def test_no_call_meets_a_known_fault_of_a_device(name, kind, mode, monkeypatch):
    monkeypatch.setattr(portable, "kind", lambda device: kind)
    with mode():
        found = evaluate(name, "cpu")
    assert_as_usual(name, found)


def test_the_simulated_devices_do_round_and_refuse():
    A = torch.randn(8, 8)
    exact = A @ A
    with RoundedProducts():
        assert 1e-4 < (A @ A - exact).norm() / exact.norm() < 1e-2
    with NoDoubles(), pytest.raises(TypeError, match="double"):
        A.double()
