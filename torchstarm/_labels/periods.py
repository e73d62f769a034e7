"""Find the period of a series, and fold its rows into place in the period × period."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchstarm._labels.clock import Steps, countings

_FEWEST_PERIODS = 3
# A period is a dip in the variogram of at least this share, plus what luck gives over √steps.
_SHALLOWEST, _LUCK = 0.2, 6.0
# Multiples of a period dip as deep as it does, and a calendar's period has the benefit of doubt.
_AS_DEEP, _DEEP_ENOUGH = 0.9, 0.5
_SAMPLED_FEATURES = 32
# Absent periods keep their place, and so the weeks their phase, unless more than this share are.
_ABSENT_SHARE = 0.25


@dataclass(frozen=True)
class Axis:
    """An axis of the tensor, its labels, and the place of each row along it."""

    name: object
    ticks: pd.Index
    places: np.ndarray


def fold(index: pd.Index, values: np.ndarray, *, may_share: bool) -> list[Axis]:
    """Two axes for rows with a period, and otherwise one.

    Args:
        index: the distinct key of each row.
        values: `(features, rows)`, standardised, with NaN in the holes.
        may_share: whether two rows may have one place, as those of a repeated hour do.
    """
    values = values[:: -(-len(values) // _SAMPLED_FEATURES)]
    ways = [steps for steps in countings(index) if may_share or steps.is_one_each]
    period = _period(ways[0], values)
    if period is None:
        steps = next(steps for steps in ways if steps.is_one_each)
        places = steps.positions - steps.positions.min()
        return [
            Axis("row" if index.name is None else index.name, pd.RangeIndex(steps.span), places)
        ]
    # People follow the wall clock across a change, and the weather does not.
    alike = [steps for steps in ways if steps.calendar == ways[0].calendar]
    steps = min(alike, key=lambda steps: _misfit(steps.positions % period, values))
    within, across = steps.calendar.get(period, (f"step of {period}", "cycle"))
    origin = 0 if period in steps.calendar else steps.positions.min()
    cycles, slots = np.divmod(steps.positions - origin, period)
    return [_axis(within, slots, absent_share=0), _axis(across, cycles, _ABSENT_SHARE)]


def _axis(name: str, numbers: np.ndarray, absent_share: float) -> Axis:
    present, places = np.unique(numbers - numbers.min(), return_inverse=True)
    if len(present) >= (1 - absent_share) * (present[-1] + 1):
        return Axis(name, pd.RangeIndex(present[-1] + 1), present[places])
    return Axis(name, pd.Index(present), places)


def _period(steps: Steps, values: np.ndarray) -> int | None:
    longest = steps.span // _FEWEST_PERIODS
    calendar = [period for period in steps.calendar if period <= longest]
    if longest < 2:
        return None
    dips = _dips(steps, values, longest)
    if dips.max() < _SHALLOWEST + _LUCK / np.sqrt(len(steps.positions)):
        return next(iter(calendar), None)
    found = int(np.argmax(dips >= _AS_DEEP * dips.max()))
    while found < longest and dips[found + 1] > dips[found]:
        found += 1
    for period in calendar:
        is_deep = dips[period] >= _DEEP_ENOUGH * dips[found]
        if found % period == 0 or (is_deep and (period < 2 * found or period % found == 0)):
            return period
    return found


def _dips(steps: Steps, values: np.ndarray, longest: int) -> np.ndarray:
    """For each lag, by what share the variogram lies below its highest value at a shorter lag.

    The variogram with holes comes from three correlations (Marcotte, "Fast variogram computation
    with FFT", 1996).
    """
    series = np.full((len(values), steps.span), np.nan)
    series[:, steps.positions - steps.positions.min()] = values
    size = 1 << (steps.span + longest).bit_length()
    spectra = np.zeros((2, size // 2 + 1))
    for feature in series:
        known = np.nan_to_num(feature)
        seen, plain, squared = np.fft.rfft([~np.isnan(feature), known, known**2], size)
        spectra += np.abs(seen) ** 2, (seen * squared.conj()).real - np.abs(plain) ** 2
    pairs, squares = np.fft.irfft(spectra, size)[:, : longest + 1]
    is_known = pairs > pairs[0] / 8  # a lag with few pairs dips by luck
    variogram = np.where(is_known, squares / np.maximum(pairs, 1), 0)
    highest = np.maximum.accumulate(variogram)
    return np.where(is_known & (highest > 1e-9), 1 - variogram / np.maximum(highest, 1e-9), 0)


def _misfit(slots: np.ndarray, values: np.ndarray) -> float:
    """The sum of squares about the mean period."""
    rows = pd.DataFrame(values.T)
    return float(np.nansum((rows - rows.groupby(slots).transform("mean")) ** 2))
