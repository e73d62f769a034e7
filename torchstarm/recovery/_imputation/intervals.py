"""How far a filled value may be off, from the errors of refills at values that chose nothing.

This is conformal prediction with locally weighted scores (Lei, G'Sell, Rinaldo, Tibshirani and
Wasserman, Distribution-free predictive inference for regression, 2018).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm.kernels import precision
from torchstarm.recovery._imputation.difficulty import Difficulty, signs
from torchstarm.recovery._imputation.features import fill
from torchstarm.recovery._imputation.holdout import hide, independent_count
from torchstarm.recovery._imputation.request import Outcome, Request, Settings
from torchstarm.recovery._imputation.units import Units

# With this many separate tests, luck moves the coverage by about 0.01 at most.
_ENOUGH_TESTS, _MOST_REFILLS = 2000, 6
# The share that a refill hides. The less, the more it is like the real fill.
_LEAST_HIDDEN, _MOST_HIDDEN = 0.05, 0.1
# Beyond the seeds of the search.
_FIRST_SEED = 100
_GROUPS = 5


class _Errors(NamedTuple):
    """Of refills, with a row to each hidden value."""

    signs: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray
    groups: np.ndarray


class _Calibration(NamedTuple):
    """Errors over their `scales`, rising; the weight up to each; and how many separate tests."""

    scales: Tensor
    scores: np.ndarray = np.empty(0)
    shares: np.ndarray = np.empty(0)
    tests: float = 0


@dataclass(frozen=True, eq=False)
class Evidence:
    """What it takes to fill one tensor again. Nothing is computed until `widths` is called.

    Attributes:
        X: the filled tensor, which holds the data where that is `observed`.
        tested: the values that the search hid, and so chose its models by.
        seconds: the time that the search was allowed.
    """

    X: Tensor
    observed: Tensor
    holes: Tensor
    tested: Tensor
    settings: Settings
    tol: float
    max_iter: int | None
    seconds: float

    @staticmethod
    def of(request: Request, outcome: Outcome, X: Tensor, seconds: float) -> "Evidence":
        """With copies, since the user may go on to change the mask or the answer."""
        places = request.observed.clone(), request.holes, ~outcome.misses.isnan()
        limits = request.options.tol, request.options.max_iter, seconds
        return Evidence(X.clone(), *places, outcome.settings, *limits)

    def widths(self, level: float) -> Tensor:
        """Half the width of each interval: 0 where observed, and infinite where none can be had."""
        scales, scores, shares, tests = self._calibration
        # The hole itself counts as one more test, which may be the worst.
        needed = level * (tests + 1) / tests if tests else math.inf
        if needed > 1 + 1e-9:
            return torch.full_like(scales, math.inf).masked_fill(self.observed, 0)
        score = float(scores[np.searchsorted(shares[:-1], needed - 1e-9)])
        return torch.where(scales.isinf(), scales, score * scales).masked_fill(self.observed, 0)

    @cached_property
    def _calibration(self) -> _Calibration:
        X = self.X.to(precision.widest(self.X.dtype, self.X.device))
        if not self.holes.any() or not self.observed.any():
            return _Calibration(X)
        units = self._units(X)
        found, tests = [], 0.0
        for refilled, known, weights in self._refills(X):
            if (units.spreads > 0).any():  # constant features would flatter the others
                weights = weights * (units.spreads > 0)
            if weights.any():
                estimate, truth = units.standardise(refilled), units.standardise(X)
                found.append(_errors(estimate, truth, known, weights))
                tests += independent_count(weights)
            if tests >= _ENOUGH_TESTS:
                break
        if not found:
            return _Calibration(X)
        errors = _Errors(*map(np.concatenate, zip(*found, strict=True)))
        tests = min(tests, errors.weights.sum() ** 2 / (errors.weights**2).sum())
        model, scores = _scored(errors, tests)
        scales = model.everywhere(units.standardise(X).float(), self.observed) * units.spreads
        order = scores.argsort()
        shares = errors.weights[order].cumsum() / errors.weights.sum()
        return _Calibration(
            scales.masked_fill(units.counts < 2, math.inf), scores[order], shares, tests
        )

    def _units(self, X: Tensor) -> Units:
        """Of each feature, or of the whole as a single one."""
        if self.settings.feature_axis is not None:
            return Units.along(self.settings.feature_axis, X, self.observed)
        return Units.along(0, X.reshape(1, -1), self.observed.reshape(1, -1))

    def _refills(self, X: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Each refill, what it knew, and weights that are positive where it is put to the test."""
        trial = hide(self.observed, self.holes, _FIRST_SEED, portion=_LEAST_HIDDEN)
        shortfall = _ENOUGH_TESTS / max(_MOST_REFILLS * independent_count(trial), 1)
        portion, used = min(_LEAST_HIDDEN * max(shortfall, 1), _MOST_HIDDEN), self.tested
        for seed in range(_FIRST_SEED, _FIRST_SEED + _MOST_REFILLS):
            # Used values are hidden too, though not scored: they would be clues within a gap.
            weights = hide(self.observed, self.holes, seed, portion=portion)
            hidden = weights > 0
            if not (hidden & ~used).any():
                continue
            known = self.observed & ~hidden
            request = Request(
                Y=X * known,
                observed=known,
                holes=self.holes | hidden,
                models=self.settings._models,
                options=Options.starting_now(self.tol, self.max_iter, self.seconds),
            )
            refilled = narrowed(fill(request).X, self.X.dtype).to(X.dtype)
            yield torch.where(known, X, refilled), known, weights * ~used
            used = used | hidden


def narrowed(X: Tensor, dtype: torch.dtype) -> Tensor:
    if not X.is_complex():  # an estimate may overshoot the range of a narrow dtype
        X = X.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max)
    return X.to(dtype)


def _errors(refilled: Tensor, truth: Tensor, known: Tensor, weights: Tensor) -> _Errors:
    places = weights.flatten().nonzero()[:, 0]

    def at_places(values: Tensor) -> np.ndarray:
        return values.flatten()[places].numpy(force=True).astype(float)

    table = np.column_stack([at_places(sign) for sign in signs(refilled.float(), known)])
    hidden = (weights > 0).numpy(force=True)
    return _Errors(table, at_places((refilled - truth).abs()), at_places(weights), _groups(hidden))


def _groups(hidden: np.ndarray) -> np.ndarray:
    """A random group for each hidden value. Those of a run err alike, so they stay together."""
    axes = [axis for axis, length in enumerate(hidden.shape) if length > 1]
    repeats = {axis: hidden[np.roll(hidden, 1, axis)].mean() for axis in axes}
    apart = [a for a in axes if repeats[a] < 0.5] or [min(axes, key=repeats.__getitem__)]
    shape = [length if axis in apart else 1 for axis, length in enumerate(hidden.shape)]
    groups = np.random.default_rng(0).integers(_GROUPS, size=shape, dtype=np.int8)
    return np.broadcast_to(groups, hidden.shape)[hidden]


def _scored(errors: _Errors, tests: float) -> tuple[Difficulty, np.ndarray]:
    """A model of all errors, and each error over what the other groups' model expects of it."""
    table, sizes, weights, groups = errors
    model, scores = Difficulty.fit(table, sizes, weights, tests), np.empty_like(sizes)
    for group in np.unique(groups):
        own = groups == group
        rest = ~own if not own.all() else own
        other = Difficulty.fit(table[rest], sizes[rest], weights[rest], tests)
        scores[own] = sizes[own] / other.of_rows(table[own])
    return model, scores
