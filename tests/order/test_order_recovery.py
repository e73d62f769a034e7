"""`complete` and `robust_pca` under a tuple M."""

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.order.tuples import KINDS, SHAPE, name, transforms
from tests.recovery.problems import MASKS, random_mask, relative_error, solve
from tests.reference import assert_close, random

TWO = ("dct", "dft")


def problem(masks, shape=SHAPE, device="cpu"):
    mask = random_mask(masks, (5, 4, np.prod(shape)), device=device)
    mask = mask[..., None] if masks == "tubes" else mask.unflatten(-1, shape)
    return random(5, 4, *shape, device=device), mask


@pytest.mark.parametrize(
    ("kinds", "model", "masks"),
    [
        *((kinds, "plain", MASKS[place % 2]) for place, kinds in enumerate(KINDS)),
        (("dft", "dft"), "plain", "tubes"),
        (("dft", "dft"), "smooth", "entries"),
        (("dct", "dft"), "smooth", "tubes"),
        (("dft", "weighted"), "noise", "entries"),
        (("dft", "dft"), "robust", "entries"),
        (("invertible", "dft"), "robust", "tubes"),
    ],
    ids=name,
)
def test_the_bounds_enclose_those_under_the_kronecker_matrix(kinds, model, masks, device):
    (M, matrix), (Y, mask) = transforms(kinds), problem(masks, device=device)
    X, result = solve(model, Y, mask, M)
    flat_X, flat = solve(model, Y.flatten(2), mask.flatten(2), matrix)
    assert (result.status, X.shape, X.dtype) == ("optimal", Y.shape, flat_X.dtype)
    assert result.lower_bound <= flat.objective * (1 + 1e-9)
    assert flat.lower_bound <= result.objective * (1 + 1e-9)
    if model == "plain":
        assert_close(result.objective, reference.nuclear_norm(X.flatten(2), matrix), 1e-7)
        assert torch.equal(X.real * mask, Y * mask)
    if model == "robust":
        assert_close((X + result.sparse) * mask, Y * mask)


def test_a_planted_tensor_of_order_five_is_recovered_in_a_batch():
    M, shape = ("dft", "dct", "dft"), (3, 2, 4)
    truth = ts.product(random(2, 14, 1, *shape), random(1, 14, *shape, seed=1), M).float()
    result = ts.complete(truth.where(torch.rand(truth.shape) < 0.6, torch.nan), M=M)
    assert result.status == ["optimal"] * 2
    assert result.X.dtype == torch.float32
    assert relative_error(result.X, truth) < 0.01


def test_masks_select_whole_tubes_or_broadcast():
    Y, mask = problem("entries")
    for short, whole in [
        (mask[:, :, 0, 0], mask[:, :, :1, :1]),
        (mask[..., :1], mask[..., :1]),
        (mask[:, :, :1], mask[:, :, :1]),
    ]:
        whole = whole.expand(Y.shape)
        expected = ts.complete(Y.where(whole, torch.nan), M=TWO, tol=0.1).X
        assert torch.equal(ts.complete(Y, short, TWO, tol=0.1).X, expected)
    hidden = np.ma.array(Y.numpy(), mask=~whole.numpy())
    assert torch.equal(ts.complete(hidden, M=TWO, tol=0.1).X, expected)
    with pytest.raises(ValueError, match=r"\(5, 4\) for whole tubes .* \(5, 4, 4, 3\)"):
        ts.complete(Y, mask[..., 0], TWO)
    with pytest.raises(ValueError, match=r"2 transforms, so Y must"):
        ts.complete(Y[0], mask[0], TWO)
    with pytest.raises(ValueError, match="0, 1, 2 and 3"):
        ts.complete(Y, mask, TWO, smooth=4)


@pytest.mark.parametrize(("model", "masks"), [("plain", "tubes"), ("robust", "entries")])
def test_a_result_or_a_guess_is_a_warm_start(model, masks):
    (Y, mask), M = problem(masks), ("dft", "dft")
    X, cold = solve(model, Y, mask, M, tol=1e-5)
    assert solve(model, Y, mask, M, tol=1e-4, warm_start=cold)[1].iterations < cold.iterations / 2
    as_batch = solve(model, Y, None, "dct", tol=0.1)[1]
    for start in (X, as_batch):
        assert_close(solve(model, Y, mask, M, warm_start=start)[1].objective, cold.objective, 2e-3)


def test_a_hole_that_no_factor_reaches_is_reported():
    Y, mask = random(3, 3, *SHAPE), torch.ones(3, 3, *SHAPE, dtype=torch.bool)
    mask[..., 1] = False
    with pytest.warns(UserWarning, match="nothing is observed in slice 1 "):
        ts.complete(Y, mask, ("dct", "identity"), tol=0.1)


def test_a_missing_frame_keeps_the_level_of_each_colour():
    Y = (torch.tensor([10.0, 50, 200]) + torch.arange(5.0)[:, None]) + 0.01 * random(4, 4, 5, 3)
    mask = torch.arange(5)[:, None].expand(4, 4, 5, 3) != 2
    assert (ts.complete(Y, mask, ("dct", "dct"), smooth=(0, 1)).X - Y).abs().max() < 0.1
