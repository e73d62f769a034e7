"""Shapes, masks, batches, budgets, errors and warnings."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.recovery import problems
from tests.recovery.problems import MASKS, MODELS, assert_certified, problem, solve
from tests.reference import assert_close

NAN = math.nan
DCT = reference.transform("dct", 3)[1]
lines_may_be_missing = pytest.mark.filterwarnings("ignore:.*has no observed value")


@pytest.mark.parametrize("kind", MASKS)
def test_all_ways_to_mark_holes_agree_and_change_no_input(kind):
    Y, mask = problem(kind)
    full, expected = mask.expand(Y.shape).numpy().copy(), ts.complete(Y, mask).X
    junk = np.where(full, Y.numpy(), np.inf)
    first = np.arange(Y.numel()).reshape(Y.shape) < 30
    ways = [
        (Y.where(mask, NAN), None),
        (junk, full),
        (junk.astype(">f8"), full.astype(np.uint8)),
        (np.asfortranarray(junk), full.astype(float).tolist()),
        (np.ma.masked_invalid(junk), None),
        (np.ma.array(junk, mask=~full & first), full | first),
    ]
    for data, observed in ways + [(junk, mask[..., 0])] * (kind == "tubes"):
        before = pickle.dumps(np.ma.getdata(data))
        assert_close(ts.complete(data, observed).X, expected)
        assert pickle.dumps(np.ma.getdata(data)) == before


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        (torch.uint8, torch.float32),
        (torch.float16, torch.float16),
        (torch.bfloat16, torch.bfloat16),
    ],
)
@pytest.mark.parametrize("kind", MASKS)
def test_integers_and_half_precision(kind, given, returned, device):
    Y, mask = problem(kind, dtype=torch.float32, device=device)
    Y = (40 * Y.abs()).to(given)
    result = ts.complete(Y, mask, tol=0.01)
    assert result.X.dtype == returned
    assert torch.equal(result.X * mask, (Y * mask).to(returned))
    norm = reference.nuclear_norm(result.X.float(), DCT)
    assert 0.99 * norm <= result.lower_bound <= norm


@pytest.mark.parametrize("kind", [np.int32, np.uint32, np.int64, np.uint64])
@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy])
def test_integers_that_single_precision_would_round_come_back_in_double(wrap, kind):
    counts = (2**24 + 1 + np.arange(60).reshape(5, 4, 3)).astype(kind)
    mask = problem("entries")[1].numpy()
    X, parts = ts.complete(wrap(counts), mask).X, ts.robust_pca(wrap(counts), mask)
    assert X.dtype == parts.low_rank.dtype == torch.float64
    assert np.array_equal(X.numpy()[mask], counts[mask])
    assert np.abs((parts.low_rank + parts.sparse).numpy() - counts)[mask].max() < 1e-6


def test_only_observed_integers_decide_the_precision():
    mask = problem("entries")[1].numpy()
    small = np.where(mask, -(2**24), np.iinfo(np.int64).min)
    assert ts.complete(small, mask).X.dtype == torch.float32
    assert ts.complete(np.ma.array(small, mask=~mask)).X.dtype == torch.float32
    assert ts.impute(small - mask, mask).X.unique().tolist() == [-(2**24) - 1]


@lines_may_be_missing
@pytest.mark.parametrize("shape", [(5, 4, 1), (1, 6, 3), (6, 1, 3), (1, 1, 5), (1, 1, 1)])
@pytest.mark.parametrize("model", MODELS)
def test_degenerate_shapes(model, shape, device):
    Y = reference.random(*shape, device=device)
    mask = (torch.arange(Y.numel(), device=device) % 7 % 3 != 1).reshape(shape)
    M, matrix = reference.transform("dft", shape[-1])
    assert_certified(model, *solve(model, Y, mask, M), Y, mask, matrix, 1e-3)


@pytest.mark.parametrize("kind", MASKS)
@pytest.mark.parametrize("model", MODELS)
def test_all_zero_data(model, kind, device):
    Y, mask = problem(kind, device=device)
    X, result = solve(model, 0 * Y, mask)
    assert (result.status, result.objective, result.gap) == ("optimal", 0, 0)
    assert not X.any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", MASKS)
@pytest.mark.parametrize("model", ["plain", "smooth", "smooth_tubes", "smooth_noise"])
def test_constant_data_stays_constant(model, kind, dtype, device):
    Y = torch.full((8, 7, 3), 3.3, dtype=dtype, device=device)
    X, result = solve(model, Y, problems.random_mask(kind, Y.shape, 0.8, device))
    assert result.status == "optimal"
    assert result.iterations < 200
    assert_close(X, Y, 0.1 if "noise" in model else 0.01)


@pytest.mark.parametrize("model", MODELS)
def test_fully_observed_data(model, device):
    Y, mask = problem("tubes", device=device)
    assert_certified(model, *solve(model, Y, None), Y, mask | True, DCT, 1e-3)


@pytest.mark.parametrize("kind", MASKS)
@pytest.mark.parametrize("model", ["plain", "smooth", "noise", "robust"])
def test_a_batch_is_its_items(model, kind, device):
    Y = reference.random(2, 2, 5, 4, 3, device=device)
    Y[1] *= 1e6
    masks = torch.stack([problem(kind, device=device, seed=seed)[1] for seed in range(2)])
    X, result = solve(model, Y, masks, "dft")
    assert result.status == [["optimal"] * 2] * 2
    for row, column in [(0, 1), (1, 0)]:
        alone_X, alone = solve(model, Y[row, column], masks[column], "dft")
        assert_close(X[row, column], alone_X, 1e-3)
        assert_close(result.objective[row, column], alone.objective, 1e-3)


def test_masks_broadcast_over_one_tensor_and_batches_may_be_empty():
    Y, mask = problem("entries")
    assert ts.complete(Y, torch.stack([mask, mask | True])).X[1].equal(Y)
    empty = ts.robust_pca(Y.expand(0, 5, 4, 3), mask)
    assert (empty.sparse.shape, empty.objective.shape, empty.status) == ((0, 5, 4, 3), (0,), [])


@pytest.mark.parametrize("M", ["dct", "dft", "invertible"])
@pytest.mark.parametrize("kind", MASKS)
@pytest.mark.parametrize("model", MODELS)
def test_an_empty_batch_gives_empty_answers_and_gradients(model, kind, M):
    (Y, mask), M = problem(kind, dtype=torch.float32), reference.transform(M, 3)[0]
    X, result = solve(model, Y.requires_grad_().expand(2, 0, 5, 4, 3), mask, M)
    assert (X.shape, result.gap.shape, result.history.shape) == ((2, 0, 5, 4, 3), (2, 0), (0, 2))
    assert solve(model, X.detach(), mask, M, warm_start=result)[1].status == [[], []]
    X.sum().backward()
    assert not Y.grad.any()


@pytest.mark.filterwarnings("error")
def test_a_rough_kernel_that_cannot_run_is_reported():
    (Y, entries), M = problem("entries"), reference.transform("invertible", 3)[0]
    with pytest.warns(UserWarning, match="kernel='subspace' has no effect.*row-orth") as caught:
        X = ts.complete(Y, entries, M, kernel="subspace").X
    assert [warning.filename for warning in caught] == [__file__]
    assert X.equal(ts.complete(Y, entries, M, kernel="exact").X)
    assert ts.complete(Y, problem("tubes")[1], M, kernel="subspace").converged
    assert ts.complete(*problem("entries", (12, 12, 3)), M, tol=0.1).converged


@pytest.mark.parametrize("kind", MASKS)
@pytest.mark.parametrize("model", ["plain", "smooth", "noise", "robust"])
def test_an_item_with_no_data_does_not_spoil_its_batch(model, kind, device):
    Y, mask = problem(kind, device=device)
    with pytest.warns(UserWarning, match=r"nothing is observed in 1 batch items, first \(0,\)"):
        X, result = solve(model, Y, torch.stack([mask & False, mask]))
    assert result.converged.all()
    assert not X[0].any()
    assert_close(X[1], solve(model, Y, mask)[0], 1e-6)


@pytest.mark.parametrize("kind", MASKS)
def test_chunks_on_threads_give_the_same_answer(kind, two_threads):
    Y, mask = problem(kind, (2, 24, 24, 16))
    result = ts.complete(Y, mask, tol=0.01)
    assert torch.get_num_threads() == 2
    assert result.converged.all()
    assert_close(
        result.objective, reference.nuclear_norm(result.X, ts.transforms.dct(16).matrix.numpy())
    )
    assert_close(result.objective[1], ts.complete(Y[1], mask, tol=0.01).objective, 0.01)


@pytest.mark.parametrize("budget", [{"max_iter": 3}, {"time_limit": 0}])
@pytest.mark.parametrize("kind", MASKS)
def test_stopping_short_warns_and_still_certifies(kind, budget, device):
    Y, mask = problem(kind, device=device)
    batch = torch.stack([0 * Y, Y])
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 items.*warm_start") as caught:
        result = ts.complete(batch, mask, **budget)
    assert caught[0].filename == __file__
    assert result.status == ["optimal", "max_iter"]
    assert result.iterations[1] == budget.get("max_iter", 1)
    assert torch.equal(result.X * mask, batch * mask)
    assert_close(result.objective, reference.nuclear_norm(result.X, DCT), 1e-9)
    assert 0 < result.lower_bound[1] < ts.complete(Y, mask).objective


@pytest.mark.parametrize(
    ("dtype", "tol", "advice"), [(torch.float32, 1e-9, "float64"), (torch.float64, 1e-17, "tol")]
)
def test_a_tolerance_below_the_precision_stalls(dtype, tol, advice, device):
    with pytest.warns(ts.ConvergenceWarning, match=f"stalled.*{advice}"):
        result = ts.complete(*problem("entries", dtype=dtype, device=device), tol=tol)
    assert result.status == "stalled"
    assert result.gap < 1000 * torch.finfo(dtype).eps


@pytest.mark.parametrize("kind", MASKS)
@pytest.mark.parametrize("model", ["plain", "smooth", "noise", "robust"])
def test_a_warm_start_resumes(model, kind, device):
    Y, mask = problem(kind, (7, 6, 3), device=device)
    _, cold = solve(model, Y, mask, "dft", tol=1e-5)
    for _ in range(2):  # the first use must leave the start as it was
        X, warm = solve(model, Y, mask, "dft", tol=1e-5, warm_start=cold)
        assert warm.iterations <= cold.iterations / 3
    assert_certified(model, X, warm, Y, mask, reference.transform("dft", 3)[1], 1e-5)


def test_a_warm_start_may_come_from_any_problem_of_the_same_shape(device):
    Y, mask = problem("entries", device=device)
    starts = [
        Y.cpu().numpy(),
        ts.complete(1e9 * Y.float(), mask),
        ts.complete(1e-9 * Y, mask),
        ts.complete(Y, mask, "dft", smooth=0),
        ts.complete(1j * Y, problem("tubes", device=device)[1]),
        ts.robust_pca(Y),
    ]
    for start in starts:
        X, result = solve("plain", Y, mask, warm_start=start, max_iter=300)
        assert_certified("plain", X, result, Y, mask, DCT, 1e-3)


def test_progress_is_shown_only_when_asked_for(capsys):
    result = ts.complete(*problem("tubes"))
    assert capsys.readouterr() == ("", "")
    ts.complete(*problem("tubes"), progress=True)
    assert "complete: 100%" in capsys.readouterr().err
    assert result.history[-1, 0] == result.iterations
    assert repr(result).startswith("CompletionResult(status='optimal', X=(5, 4, 3), objective=")
    assert pickle.loads(pickle.dumps(result)).X.equal(result.X)


@pytest.mark.parametrize(("axis", "line"), [(0, "row"), (1, "column")])
def test_a_missing_line_warns(axis, line):
    Y = reference.random(5, 4, 3).index_fill(axis, torch.tensor(2), NAN)
    with pytest.warns(UserWarning, match=f"{line} 2 has no observed value.*cannot recover"):
        assert ts.complete(Y, tol=1e-8).X.select(axis, 2).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"Y": torch.ones(5, 4)}, ValueError, r"Y must have shape.*\(5, 4\)"),
        ({"Y": torch.ones(0, 4, 3), "mask": None}, ValueError, r"Y must have rows.*\(0, 4, 3\)"),
        ({"Y": "cube.npy"}, TypeError, "Y must be a tensor"),
        ({"Y": torch.full((5, 4, 3), NAN)}, ValueError, "observed.*nan at index"),
        ({"Y": torch.full((5, 4, 3), math.inf), "mask": None}, ValueError, "observed.*inf"),
        ({"Y": torch.full((5, 4, 3), NAN), "mask": None}, ValueError, "nothing is observed"),
        ({"mask": torch.zeros(5, 4)}, ValueError, "nothing is observed"),
        ({"mask": torch.ones(4, 3)}, ValueError, r"mask has shape \(4, 3\).*\(5, 4\)"),
        ({"mask": torch.full((5, 4), 0.5)}, ValueError, "only 0 and 1, but has 0.5"),
        ({"M": np.ones((3, 3))}, ValueError, "M must be invertible"),
        ({"M": np.eye(4)}, ValueError, "M is 4×4, but the tubes have length 3"),
        ({"M": "dst"}, ValueError, "'dct'.*got 'dst'"),
        ({"smooth": (0, 3)}, ValueError, "smooth must list different axes"),
        ({"smooth": (2, -1)}, ValueError, "smooth must list different axes"),
        ({"smooth": True}, TypeError, "smooth must list axes"),
        ({"noise": -1}, ValueError, "noise must be finite and at least 0"),
        ({"tol": 0}, ValueError, "tol must be finite and positive"),
        ({"max_iter": 0}, ValueError, "max_iter must be at least 1"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"kernel": "fast"}, ValueError, "kernel must be one of"),
        ({"warm_start": torch.ones(4, 5, 3)}, ValueError, r"warm_start has shape \(4, 5, 3\)"),
        ({"warm_start": torch.full((5, 4, 3), NAN)}, ValueError, "warm_start must be finite"),
    ],
)
def test_bad_input_names_its_cause(change, error, message):
    Y, mask = problem("tubes")
    with pytest.raises(error, match=message):
        ts.complete(**{"Y": Y, "mask": mask} | change)
