"""A hole that the model cannot reach gets a warning, and no other does."""

import math
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstarm as ts
from tests.reference import random

pytestmark = pytest.mark.filterwarnings("error")

TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
PAIRS = scipy.linalg.block_diag(TURN, TURN)
UNCOUPLED = {
    "name": "identity",
    "module": ts.transforms.identity(4),
    "diagonal": np.diag([1.0, -2, 3, 1e-3]),
    "permutation": np.eye(4)[[2, 0, 3, 1]],
    "rounded": PAIRS @ PAIRS.T + 1e-16,
    "complex": 1j * np.eye(4),
    "blocks": PAIRS[[3, 0, 2, 1]],
}
COUPLED = {
    **{name: name for name in ("dct", "dft", "haar")},
    "chain": np.eye(4) + np.eye(4, k=1),
    "interleaved blocks": PAIRS[:, [0, 2, 1, 3]],
    "mixed units": ts.transforms.dct(4).matrix.numpy() * [1, 1, 1e-8, 1e-8],
}


def without(*place):
    Y = random(5, 4, 4).abs() + 1
    Y[place] = math.nan
    return Y


@pytest.mark.parametrize("M", UNCOUPLED)
@pytest.mark.parametrize(
    ("place", "message"),
    [
        (np.s_[:, :, 2:], "nothing is observed in slice 2 "),
        (np.s_[3, :, 2:], "row 3 has no observed value in slice 2 "),
        (np.s_[:, 1, 2:], "column 1 has no observed value in slice 2 "),
    ],
)
def test_what_m_ties_to_no_data_is_reported_and_stays_zero(place, message, M, device):
    with pytest.warns(UserWarning, match=message) as caught:
        X = ts.complete(without(*place).to(device), M=UNCOUPLED[M], tol=1e-7).X
    assert [warning.filename for warning in caught] == [__file__]
    assert X[place].abs().max() < 0.01


@pytest.mark.parametrize("M", COUPLED)
@pytest.mark.parametrize("place", [np.s_[:, :, 2:], np.s_[3, :, 2:], np.s_[:, 1, 2:]])
def test_what_m_ties_to_data_is_not_reported(place, M):
    assert ts.complete(without(*place), M=COUPLED[M], tol=0.1).converged


@pytest.mark.parametrize(
    ("place", "smooth", "message"),
    [
        (np.s_[:, :, 1], (0, 1), "nothing is observed in slice 1 "),
        (np.s_[:, :, 1], (2,), None),
        (np.s_[3, :, 1], (0,), None),
        (np.s_[3, :, 1], (2,), None),
        (np.s_[3, :, 1], (1,), "row 3 has no observed value in slice 1 "),
        (np.s_[3, 2, :], (2,), r"tube \(3, 2\) has no observed value to set its level"),
        (np.s_[3, 2, :], (1, 2), None),
    ],
)
def test_smoothness_reaches_only_along_its_axes(place, smooth, message):
    with pytest.warns(UserWarning, match=message) if message else warnings.catch_warnings():
        assert ts.complete(without(*place), M="identity", smooth=smooth, tol=0.1).converged


@pytest.mark.parametrize("solve", [ts.complete, ts.robust_pca])
def test_the_warning_names_the_batch_item(solve):
    batch = torch.stack([without(0, 0, 0), without(..., 1)])
    with pytest.warns(UserWarning, match=r"slice 1 .* batch item \(1,\) \(1 such in all"):
        solve(batch, M="identity", tol=0.1)


@given(seed=st.integers(0, 10**6))
def test_a_row_and_a_column_that_no_chain_joins_are_reported(seed):
    generator = np.random.default_rng(seed)
    mask = np.eye(6, dtype=bool)[generator.permutation(6)] | (generator.random((6, 6)) < 0.2)
    joined = np.linalg.matrix_power(1.0 * mask @ mask.T, 6) @ mask > 0
    message = rf"no chain of observed values.*\({(~joined).sum()} such"
    with warnings.catch_warnings() if joined.all() else pytest.warns(UserWarning, match=message):
        ts.complete(random(6, 6, 2), mask, tol=0.5)
