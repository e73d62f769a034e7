"""Fill a tensor whose slices along one axis may be features, each in units of its own.

The models weigh all errors alike, so large features drown small ones unless each is standardised.
But standardising harms like units whose slices differ, as dim and bright bands do. Where the sizes
leave doubt, the hidden values decide.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm.recovery._imputation.axes import across
from torchstarm.recovery._imputation.crop import crop
from torchstarm.recovery._imputation.request import Outcome, Request, Settings
from torchstarm.recovery._imputation.search import pilot, search
from torchstarm.recovery._imputation.units import Units

# Contrasts. Below the first the models need no help. Like neighbours stay below the second.
_SUSPECT, _STARK = 8.0, 1e3
# Features tend to be fewer than this, and bands, frames and rows of pixels more.
_FEW_SLICES = 24
# The given units do harm if they raise the error of a typical feature, or of any, by these factors.
_TYPICAL_HARM, _WORST_HARM = 1.15, 1.5
# The logarithm of a ratio of errors on n hidden values can be off by this over √n.
_LUCK = 2.5
_PILOT_ENTRIES = 2**15
# A feature with fewer observed values may well have none of them hidden.
_FEW_VALUES = 50


def fill(request: Request) -> Outcome:
    """Search in the given units, in standard units along the axis of features, or in both."""
    units = _likeliest_features(request)
    if units is None:
        return search(request)
    if _is_plain(units):
        return _by_feature(_standard_search(units, request), units, request.holes)
    half = replace(request, advance=lambda share: request.advance(share / 2))
    standard, given = _standard_search(units, half), search(half)
    merged = _merged(given, standard, units)
    stands_out = units.jumps().max() > (_SUSPECT if len(units) < _FEW_SLICES else _STARK)
    if stands_out or _harm(units, given.misses, standard.misses).is_clear:
        return _by_feature(merged, units, request.holes)
    return merged


def _likeliest_features(request: Request) -> Units | None:
    Y, observed = request.Y, request.observed
    if not request.holes.any() or not observed.any():
        return None
    axes = [Units.along(axis, Y, observed) for axis in range(Y.ndim)]
    suspects = [units for units in axes if units.contrast() > _SUSPECT]

    def contrast_left(units: Units) -> float:
        standard, others = units.standardise(Y), across(units.axis, Y.ndim)
        return max(Units.along(axis, standard, observed).contrast() for axis in others)

    if evident := [units for units in suspects if _is_plain(units) or units.jumps().max() > _STARK]:
        # A station without its largest feature stands out too, but explains no other contrast.
        return min(evident, key=contrast_left)
    harms = {units: _pilot_harm(units, request) for units in suspects}
    likely = [units for units in suspects if harms[units].is_clear or len(units) < _FEW_SLICES]
    return max(likely, key=harms.__getitem__, default=None)


def _is_plain(units: Units) -> bool:
    """Whether even typical neighbours are far apart."""
    return bool(units.jumps().clamp(1, _STARK).log().mean() > math.log(_SUSPECT))


class _Harm(NamedTuple):
    """Whether the given units do harm, and by what factor they raise a typical feature's error."""

    is_clear: bool = False
    typical: float = 1.0


def _pilot_harm(units: Units, request: Request) -> _Harm:
    """The harm to a few models, on a crop that has every feature."""
    box = crop(
        request.holes & (units.counts > 0), request.observed, _PILOT_ENTRIES, whole=units.axis
    )
    if box is None:
        return _Harm()
    given = pilot(request.part(box), units)
    standard = pilot(request.part(box).mapped(units.standardise), units)
    return _harm(units, given, standard * units.spreads)


def _harm(units: Units, given: Tensor, standard: Tensor) -> _Harm:
    logs, counts = _log_ratios(given, standard, units.axis)
    counts, logs = counts * logs.isfinite(), logs.nan_to_num(0, 0, 0)
    typical = ((logs * counts).sum() / or_one(counts.sum())).exp()
    is_general = typical > _TYPICAL_HARM * (_LUCK / counts.sum().sqrt()).exp()
    is_local = (logs - _LUCK / counts.sqrt()).max().exp() > _WORST_HARM
    # Data that fades gradually, as traffic does at night, has no odd feature.
    return _Harm(bool(is_general or (is_local and units.jumps().max() > _SUSPECT)), float(typical))


def _log_ratios(given: Tensor, standard: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Of each feature's errors in the two units, and how many hidden values they rest on."""
    counts = (~standard.isnan()).sum(across(axis, given.ndim), keepdim=True)
    return (_errors(given, axis) / _errors(standard, axis)).log(), counts


def _errors(misses: Tensor, axis: int) -> Tensor:
    """The root mean square of each feature's misses, or NaN if it has none."""
    others = across(axis, misses.ndim)
    sizes = or_one(misses.nan_to_num(0).amax(others, keepdim=True))  # against overflow
    return (misses / sizes).square().nanmean(others, keepdim=True).sqrt() * sizes


def _standard_search(units: Units, request: Request) -> Outcome:
    """Search among the features that vary, standardised. The others keep their level."""
    varying = (slice(None),) * units.axis + (units.spreads.flatten() > 0,)
    outcome = search(request.mapped(units.standardise).part(varying))
    X, misses = torch.zeros_like(request.Y), torch.full_like(request.Y.real, math.nan)
    X[varying], misses[varying] = outcome.X, outcome.misses
    settings = outcome.settings if outcome.settings.weights else Settings({"constant": 1.0})
    X, misses = X * units.spreads + units.levels, misses * units.spreads
    return replace(outcome, X=X, misses=misses, settings=settings)


def _merged(given: Outcome, standard: Outcome, units: Units) -> Outcome:
    """Each feature from the search that predicts it better, or from both where they are close."""
    logs, counts = _log_ratios(given.misses, standard.misses, units.axis)
    # The given units have the benefit of the doubt, and without any test keep the large features.
    shares = torch.sigmoid(4 * (0.5 * _LUCK / counts.sqrt() - logs))
    shares = torch.where(shares.isnan(), units.spreads > units.spreads.max() / _SUSPECT, shares)
    weights: Counter[str] = Counter()
    for outcome, share in ((given, float(shares.mean())), (standard, 1 - float(shares.mean()))):
        weights.update({name: share * weight for name, weight in outcome.settings.weights.items()})
    models = dict.fromkeys(standard.settings._models + given.settings._models)
    is_cut_short = given.is_cut_short or standard.is_cut_short
    # Only the given units say anything of a feature with no values: that it is like its neighbours.
    X = torch.where(units.counts > 0, standard.X + shares * (given.X - standard.X), given.X)
    misses = standard.misses * (1 + shares * logs.expm1()).nan_to_num(1)
    settings = Settings(dict((+weights).most_common()), () if is_cut_short else tuple(models))
    return replace(given, X=X, misses=misses, settings=settings, is_cut_short=is_cut_short)


def _by_feature(outcome: Outcome, units: Units, holes: Tensor) -> Outcome:
    """Judge by the worst feature with holes, in its own standard deviations."""
    errors = _errors(outcome.misses, units.axis) / units.spreads
    # Too few values to test a feature promise no more than its mean would.
    errors = torch.where(errors.isnan(), units.counts < _FEW_VALUES, errors)
    has_holes = holes.any(across(units.axis, holes.ndim), keepdim=True)
    is_unseen = (has_holes & (units.counts == 0)).any()
    return replace(
        outcome,
        settings=replace(outcome.settings, feature_axis=units.axis),
        validation_error=float((errors * has_holes).max()),
        unreached=outcome.unreached | ({units.axis} if is_unseen else set()),
    )
