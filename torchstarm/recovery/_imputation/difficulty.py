"""How hard each hole is: signs of it in a filled tensor, and a model of the error's size."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm.recovery._imputation.axes import across

# Roughness below this share of its mean says no more, and its logarithm would run away.
_FLOOR = 0.03
# A local mean leans on the overall mean as much as on this many values.
_PRIOR = 0.5
# The sign of a fibre or slice without values. It is rare, so only a large one outweighs the ridge.
_EMPTY = 5.0
# As many separate tests as this would have to speak for a sign before it gets half its weight.
_RIDGE = 40.0
# A sign that barely varies may shift as a whole in the real fill, so its slope must stay small.
_LEAST_SPREAD = 0.5
# No error pulls on the fit harder than one of this many times its expected size.
_MOST_PULL = 10.0
_STEPS, _STEP_SIZE = 30, 0.5


def signs(X: Tensor, observed: Tensor) -> Iterator[Tensor]:
    """Tensors of X's shape that may go with the logarithm of its error, one at a time."""
    axes = [axis for axis, length in enumerate(X.shape) if length > 1]
    seen, total = observed.to(X.dtype), torch.zeros_like(X)
    for axis in axes:
        roughness = (3 * X - _window(X, [axis])).abs()
        total += roughness
        yield _log(_window(roughness, axes))
        yield _window(seen, [axis])
    yield _log(total)

    # The roughness of real values holds their noise, which the fill has smoothed away.
    known = torch.stack([total * seen, seen])
    mean = or_one(known[0].sum() / seen.sum())

    def pooled(sums: Tensor) -> Tensor:
        return (
            ((sums[0] + _PRIOR * mean) / (sums[1] + _PRIOR) + _FLOOR * mean).log().expand(X.shape)
        )

    sums, stacked = known, [axis + 1 for axis in axes]
    for step in (1, 3):
        sums = _window(sums, stacked, step)
        yield pooled(sums)
        yield (sums[1] + 1).log()
    for axis in stacked:
        yield pooled(_window(_window(known, [axis]), [axis], 2))
        for span in ((axis,), across(axis, known.ndim)[1:]):  # a fibre, and a slice
            sums = known.sum(span, keepdim=True)
            yield pooled(sums)
            yield _EMPTY * (sums[1] == 0).to(X.dtype).expand(X.shape)

    # Counts and intensities are noisier where they are larger.
    yield X
    yield _log((X - X[observed].min()).abs())
    yield _log((X - X[observed].mean()).abs())


def _window(X: Tensor, axes: Iterable[int], step: int = 1) -> Tensor:
    """Sums of each value and those `step` to either side, along each axis. Edges are repeated."""
    for axis in axes:
        places, last = torch.arange(X.shape[axis], device=X.device), X.shape[axis] - 1
        before, after = ((places + shift).clamp(0, last) for shift in (-step, step))
        X = X + X.index_select(axis, before) + X.index_select(axis, after)
    return X


def _log(sizes: Tensor) -> Tensor:
    return (sizes + _FLOOR * or_one(sizes.mean())).log()


@dataclass(frozen=True)
class Difficulty:
    """The expected size of an error, up to a factor: the exponential of a weighted sum of signs.

    Each sign is held to the range on which the model was fitted.
    """

    slopes: np.ndarray
    centres: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    offset: float

    @staticmethod
    def fit(
        table: np.ndarray, errors: np.ndarray, weights: np.ndarray, tests: float
    ) -> "Difficulty":
        """By the likelihood of Laplace errors, from a row of signs for each error.

        This is Fisher scoring for a gamma model with a log link (McCullagh and Nelder, Generalized
        Linear Models, 1989), with a ridge that fades with the number of separate `tests`.
        """
        weights = weights / weights.sum()
        centres = weights @ table
        spreads = np.sqrt(weights @ (table - centres) ** 2 + _LEAST_SPREAD**2)
        design = np.column_stack([(table - centres) / spreads, np.ones(len(table))])
        ridge = np.append(np.full(len(centres), _RIDGE / tests), 0)
        inverse = np.linalg.inv(design.T * weights @ design + np.diag(ridge))
        size, fitted = weights @ errors or 1.0, np.zeros(len(ridge))
        for _ in range(_STEPS):
            pulls = np.minimum(errors / size * np.exp(-design @ fitted), _MOST_PULL) - 1
            fitted += _STEP_SIZE * inverse @ ((weights * pulls) @ design - ridge * fitted)
        offset = float(fitted[-1] + np.log(size))
        return Difficulty(fitted[:-1] / spreads, centres, table.min(0), table.max(0), offset)

    def of_rows(self, table: np.ndarray) -> np.ndarray:
        held = table.clip(self.lows, self.highs)
        return np.exp((held - self.centres) @ self.slopes + self.offset)

    def everywhere(self, X: Tensor, observed: Tensor) -> Tensor:
        logs = torch.full_like(X, self.offset)
        terms = np.column_stack([self.slopes, self.centres, self.lows, self.highs]).tolist()
        for sign, (slope, centre, low, high) in zip(signs(X, observed), terms, strict=True):
            logs += slope * (sign.clamp(low, high) - centre)
        return logs.exp()
