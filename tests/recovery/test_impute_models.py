"""The parts of `impute` against plain NumPy, and tensors of any order."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstarm as ts
from torchstarm._iterative.options import Options
from torchstarm.recovery._imputation.axes import along
from torchstarm.recovery._imputation.components import Components
from torchstarm.recovery._imputation.holdout import hide
from torchstarm.recovery._imputation.models.gaussian import Gaussian
from torchstarm.recovery._imputation.models.harmonic import Harmonic
from torchstarm.recovery._imputation.models.kriging import Kriging
from torchstarm.recovery._imputation.models.patches import Patches
from torchstarm.recovery._imputation.models.subspaces import Subspaces
from torchstarm.recovery._imputation.request import Request
from torchstarm.recovery._imputation.task import Task

OPTIONS = Options(1e-3, 1000)


def random_mask(shape, share):
    return torch.rand(shape, generator=torch.Generator().manual_seed(1)) < share


def errors_beside_interpolation(model, axes, truth, seen):
    task = Task.of(truth * seen, seen, hide(seen, ~seen, seed=0))
    start = Harmonic(axes).fill(task.Y, task.known)
    X = model.fit(task, start, OPTIONS).finish(truth * seen, seen)
    return [float((Z - truth)[~seen].norm()) for Z in (X, Harmonic(axes).fill(truth * seen, seen))]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([1, 2, 5, 17]), min_size=1, max_size=4), st.data())
def test_a_matrix_acts_along_any_axis(shape, data):
    axis = data.draw(st.integers(0, len(shape) - 1))
    X, matrix = torch.randn(shape).double(), torch.randn(3, shape[axis]).double()
    expected = np.moveaxis(np.tensordot(matrix, X, (1, axis)), 0, axis)
    np.testing.assert_allclose(along({axis: matrix}, X), expected, atol=1e-12)


@pytest.mark.parametrize("share", [0.15, 0.85])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_conditioning_and_a_step_of_em_follow_the_textbook(share, dtype):
    gaussian, seen = Gaussian.around(torch.randn(30, 12, dtype=dtype)), random_mask((20, 12), share)
    rows, S = torch.randn(20, 12, dtype=dtype) * seen, gaussian.covariance.numpy()
    means, moments = [], 0
    for row, known in zip(rows.numpy(), seen.numpy(), strict=True):
        gain = S[:, known] @ np.linalg.inv(S[np.ix_(known, known)])
        means.append(gain @ row[known])
        moments += np.outer(means[-1], means[-1].conj()) + S - gain @ S[known]
    np.testing.assert_allclose(gaussian.means(rows, seen), means, atol=1e-9)
    np.testing.assert_allclose(gaussian.improved(rows, seen).covariance, moments / 20, atol=1e-3)


def test_patches_find_a_sensor_that_repeats_another_a_step_later():
    signal = torch.randn(601)
    truth = torch.stack([signal[1:], signal[:-1]])[..., None]
    seen = random_mask(truth.shape, 0.95)
    ours, linear = errors_beside_interpolation(Patches((1,)), (1,), truth, seen)
    assert ours < 0.4 * linear


def test_kriging_lets_sparse_colours_inform_each_other():
    y, x = torch.meshgrid(torch.arange(48.0), torch.arange(48.0), indexing="ij")
    truth = ((x / 5).sin() * (y / 7).cos())[..., None] * torch.tensor([1, 0.8, 1.3])
    seen = random_mask(truth.shape, 0.04)
    ours, harmonic = errors_beside_interpolation(Kriging((0, 1)), (0, 1), truth, seen)
    assert ours < 0.5 * harmonic


def test_subspaces_recover_the_missing_fibres_of_a_tucker_tensor():
    truth = torch.einsum("ir,jr,kr->ijk", *(torch.rand(n, 2) for n in (20, 15, 20)))
    seen = random_mask((20, 1, 20), 0.7).expand(truth.shape).contiguous()
    ours, means = errors_beside_interpolation(Subspaces(), (), truth, seen)
    assert ours < 0.1 * means


@pytest.mark.slow
def test_few_components_stand_for_missing_tubes():
    truth = ts.datasets.generated_scene(16, 16, 3).float() @ torch.randn(3, 40)
    seen = random_mask((16, 16, 1), 0.6).expand(truth.shape)
    request = Request(Y=truth * seen, observed=seen, holes=~seen, options=OPTIONS)
    assert Components.of(request).reduced(request).Y.shape == (16, 16, 4)
    found = ts.impute(truth, seen)
    miss, harmonic = (X - truth for X in (found.X, Harmonic((0, 1)).fill(truth * seen, seen)))
    assert miss.norm() < 1.1 * harmonic.norm()  # 15 hidden tubes choose only roughly
    real = float(miss.norm() / truth[~seen].norm())
    assert real / 2 < found.validation_error < real * 2


@pytest.mark.slow
def test_four_axes_as_one_tensor_beat_a_batch(device):
    frame = ts.datasets.generated_scene(10, 10, 3).float()
    truth = (torch.linspace(1, 2, 3).view(3, 1, 1, 1) * frame).to(device)
    Y = truth.masked_fill(~random_mask(truth.shape, 0.5).to(device), math.nan)
    whole, batch = ts.impute(Y, batch_dims=0), ts.impute(Y)
    assert (whole.validation_error.shape, batch.validation_error.shape) == ((), (3,))
    assert (whole.X - truth).norm() < 0.8 * (batch.X - truth).norm()


@pytest.mark.parametrize(
    ("shape", "batch_dims"), [((40,), 0), ((2, 40), 1), ((3, 20), 0), ((2, 2, 2, 2, 12), 0)]
)
def test_any_order_keeps_its_shape_and_its_data(shape, batch_dims):
    truth = (torch.arange(shape[-1]) / 6).sin().expand(shape)
    seen = random_mask(shape, 0.8)
    found = ts.impute(truth * seen, seen, batch_dims=batch_dims)
    assert found.validation_error.shape == shape[:batch_dims]
    assert torch.equal(found.X[seen], truth[seen])
    assert (found.X - truth)[~seen].abs().mean() < 0.1


@pytest.mark.parametrize(("value", "error"), [(3, ValueError), (-1, ValueError), ("a", TypeError)])
def test_bad_batch_dims_are_named(value, error):
    with pytest.raises(error, match="batch_dims must be"):
        ts.impute(torch.zeros(2, 2, 2), batch_dims=value)
