"""How good a fill is likely to be, judged by observed values that the model did not see."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstarm._iterative.status import ConvergenceWarning
from torchstarm._warnings import withholding
from torchstarm.cli._data import Data
from torchstarm.cli._report import Report
from torchstarm.recovery._imputation.holdout import hide

ROUGH_TOL = 1e-2
# A trial can take as long as the solve. Past this many entries it is run only on request.
MOST_ENTRIES_UNASKED = 2**20


def of_imputation(result: Any, data: Data) -> Report:
    errors, items = result.validation_error.flatten().cpu(), _items(data.Y, data)
    if errors.isnan().all():
        return {}
    settings = np.ravel(np.array(result.settings, object))
    if any(one.feature_axis is not None for one in settings):
        worst = float(errors.nan_to_num().max())
        return {"expected_error": f"about {worst:.2g} standard deviations in the worst feature"}
    mean_squares = items.abs().cpu().double().square().flatten(1).nanmean(1)
    return _in_words(math.sqrt((errors.square() * mean_squares).nanmean()), data.Y)


def of_trial(solve: Callable[[Tensor], Any], data: Data) -> Report:
    """Hide some values in the pattern of the real holes, and `solve` again."""
    Y, holes = data.Y, data.Y.isnan()
    items = zip(_items(~holes, data), _items(holes & ~data.left_alone(), data), strict=True)
    weights = torch.stack([hide(seen, wanted, 0) for seen, wanted in items]).reshape(Y.shape)
    hidden = weights > 0
    if not hidden.any() or _items(hidden | holes, data).flatten(1).all(1).any():
        return {}
    with withholding(UserWarning, ConvergenceWarning):
        X = solve(Y.masked_fill(hidden, math.nan)).X
    # A cell that lost its only values is left alone too.
    squares, weights = (X - Y)[hidden].abs().cpu().double().square(), weights[hidden].cpu()
    mean_square = (squares * weights).nansum() / weights[~squares.isnan()].sum()
    return _in_words(math.sqrt(mean_square), Y)


def _items(X: Tensor, data: Data) -> Tensor:
    """With one axis for the batch."""
    return X[None].flatten(0, data.batch_dims)


def _in_words(error: float, Y: Tensor) -> Report:
    values = Y[~Y.isnan()].cpu()
    spread = float(values.to(torch.promote_types(values.dtype, torch.float64)).std(correction=0))
    if not math.isfinite(error):
        return {}
    share = f", {error / spread:.1%} of the data's standard deviation" if spread else ""
    return {"expected_error": f"about {error:.3g} (root mean square on hidden values){share}"}
