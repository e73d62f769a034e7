import itertools
import pickle

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.reference import assert_close, random
from torchstarm.nn._samples import random_mask

HIDDEN = reference.transform("orthogonal", 3)[1]


def samples(count=12, n=8, seed=0, device="cpu"):
    """Tensors of rank one under `HIDDEN`, whose transformed slices differ in size."""
    left = random(count, n, 1, 3, seed=seed) * torch.tensor([1, 0.5, 0.2], device="cpu")
    slices = left * random(count, 1, n, 3, seed=seed + 100)
    return ts.mode3(slices, HIDDEN.T).to(device)


def rank_one_error(batch, M):
    return (ts.linalg.low_rank(batch, 1, M) - batch).norm() / batch.norm()


def learn(data, seed=0, **options):
    return ts.learn_transform(data, generator=torch.Generator().manual_seed(seed), **options)


@pytest.mark.slow
@pytest.mark.parametrize("masks", ["entries", "tubes"])
def test_lowers_the_completion_error_on_fresh_samples(masks, device):
    options = {"observed": 0.7, "masks": masks, "max_iter": 25, "learning_rate": 0.15}
    M = learn(samples(device=device), **options)
    fresh = samples(seed=1, device=device)
    mask = random(12, 8, 8, 3 if masks == "entries" else 1, device=device, seed=2) < 0.5
    before, after = ((ts.complete(fresh, mask, T).X - fresh).norm() for T in ("dct", M))
    assert after < 0.7 * before


@pytest.mark.parametrize("masks", ["entries", pytest.param("tubes", marks=pytest.mark.slow)])
def test_the_unrolled_backend_lowers_that_layer_s_error_on_fresh_samples(masks, device):
    options = {"observed": 0.7, "masks": masks, "max_iter": 40, "learning_rate": 0.15}
    M = learn(samples(device=device), backend="unrolled", kind="row_orthogonal", **options)
    fresh = samples(seed=1, device=device)
    mask = random(12, 8, 8, 3 if masks == "entries" else 1, device=device, seed=2) < 0.5
    layers = (ts.nn.UnrolledCompletion(T, device=device) for T in ("dct", M))
    before, after = ((layer(fresh, mask) - fresh).norm() for layer in layers)
    assert after < 0.7 * before
    assert M.log_weights.any()
    assert not M.matrix.requires_grad


def test_a_low_rank_loss_finds_the_hidden_transform(device):
    M = learn(samples(device=device), loss=rank_one_error, max_iter=150)
    cosines = np.abs(reference.numpy(M.matrix) @ HIDDEN.T)
    assert_close(cosines.max(1), np.ones(3), 1e-3)
    assert M.matrix.device.type == device.type
    assert not M.matrix.requires_grad
    assert pickle.loads(pickle.dumps(M)).history == M.history


def test_stops_early_and_returns_the_best():
    held_out = samples(seed=1)
    misleading = ts.mode3(samples(), reference.transform("haar", 3)[1])
    M = learn(misleading, loss=rank_one_error, initial=HIDDEN, validation=held_out, patience=2)
    assert (M.history.steps, M.history.best_step) == ((0, 10, 20), 0)
    assert len(M.history.training) == 20
    np.testing.assert_array_equal(reference.numpy(M.matrix), HIDDEN)


def test_held_out_samples_are_never_trained_on():
    data, seen = samples(10), {True: set(), False: set()}

    def loss(batch, M):
        seen[torch.is_grad_enabled()].update(batch[:, 0, 0, 0].tolist())
        return rank_one_error(batch, M)

    M = learn(data, loss=loss, initial="data", max_iter=0)
    training = data[[value not in seen[False] for value in data[:, 0, 0, 0].tolist()]]
    assert_close(M.matrix, ts.transforms.from_data(training).matrix)
    learn(data, loss=loss, max_iter=8)
    assert (len(seen[True]), len(seen[False]), len(seen[True] | seen[False])) == (8, 2, 10)


def test_depends_only_on_the_generator_and_the_shape_of_the_data():
    data, options = samples(6, 6), {"max_iter": 1, "observed": 0.8, "kind": "row_orthogonal"}
    state = torch.get_rng_state()
    expected = learn(data, **options).history
    assert torch.equal(torch.get_rng_state(), state)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(data, data), 4)
    for same in (data.numpy(), iter(data.split(4)), list(data), loader, data * 2.0**-40):
        with torch.device("cpu"):  # a DataLoader draws its seed on the default device
            assert learn(same, **options).history == expected
    assert learn(data, seed=1, **options).history != expected


def test_the_back_ends_take_the_same_steps():
    data, options = samples(3, 4) + 0.1 * random(3, 4, 4, 3), {"max_iter": 2, "observed": 0.8}
    curves = [
        learn(data, backend=b, tol=1e-8, **options).history for b in ("native", "cvxpylayers")
    ]
    assert_close(curves[0].validation, curves[1].validation, 1e-3)
    assert curves[0].validation[0] != curves[0].validation[1]


def test_tube_masks_leave_the_row_weights_alone():
    data = samples(2)
    M = learn(data, validation=data, masks="tubes", kind="row_orthogonal", observed=0.5, max_iter=3)
    assert M.mixing.any()
    assert not M.log_weights.any()


def test_row_weights_keep_the_scale_of_the_initial_transform():
    data = samples(2)
    M = learn(data, validation=data, kind="row_orthogonal", observed=0.5, max_iter=3)
    lengths = M.matrix.norm(dim=1)
    assert lengths.max() > 1.05
    assert float(lengths.prod()) == pytest.approx(1)


def test_masks_leave_no_row_or_column_empty():
    mask = random_mask(torch.zeros(50, 6, 8, 3), 0.3, "tubes", None)
    assert (mask.sum((1, 2, 3)) == 14).all()
    assert mask.any(1).all()
    assert mask.any(2).all()


def test_learns_inside_inference_mode():
    with torch.inference_mode():
        history = learn(samples(), loss=rank_one_error, max_iter=5).history
    assert history == learn(samples(), loss=rank_one_error, max_iter=5).history


def test_budgets_warm_starts_and_progress(capsys):
    first = learn(itertools.repeat(samples()), loss=rank_one_error, max_iter=5, progress=True)
    assert "learn_transform" in capsys.readouterr().err
    second = learn(samples(), loss=rank_one_error, warm_start=first, time_limit=1e-9)
    assert second.history.steps == (0,)
    assert torch.equal(second.matrix, first.matrix)


def test_a_broken_gradient_is_skipped_with_a_warning():
    with pytest.warns(ts.ConvergenceWarning, match="skipped 3 of 3 steps"):
        M = learn(samples(), loss=lambda batch, M: (0 * M(batch).sum()).sqrt(), max_iter=3)
    assert_close(M.matrix, ts.transforms.dct(3).matrix)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (samples()[0], {}, "must have shape"),
        (samples(1), {}, "at least 2"),
        ([], {}, "is empty"),
        ([samples(), samples(n=3)], {}, "one shape"),
        (samples() * torch.nan, {}, "must be finite"),
        (samples(), {"observed": 1}, "fraction"),
        (samples(), {"validation": 0}, "fraction"),
        (samples(), {"masks": "rows"}, "masks must be one of"),
        (samples(), {"initial": reference.H}, "2×2"),
        (samples(), {"loss": lambda batch, M: batch.sum()}, "differentiable in M"),
    ],
)
def test_bad_input_is_refused_by_name(data, options, message):
    with pytest.raises(ValueError, match=message):
        learn(data, **options)
