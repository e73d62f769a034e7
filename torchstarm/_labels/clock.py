"""Read an index as times, and count the times in regular steps."""

import datetime
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

_MINUTE, _HOUR, _DAY, _WEEK = 60, 3600, 86400, 7 * 86400
# In the order that they are preferred: the length in seconds, and the names of the two axes.
_CYCLES = (
    (_DAY, ("time of day", "day")),
    (_WEEK, ("day of week", "week")),
    (52 * _WEEK, ("week of year", "year")),
    (_HOUR, ("time in hour", "hour")),
    (_MINUTE, ("time in minute", "minute")),
)
_MONDAY = 4 * _DAY  # the first after the epoch
# One zone for each common rule of when, on the wall clock, an hour is repeated.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York"),
    *("America/Santiago", "Australia/Sydney", "Pacific/Auckland"),
)
# A logger's times may be this share of a step off, and a few of them anywhere.
_JITTER, _STRAYS = 0.25, 0.02
# Steps may be up to this many times finer than the typical gap between rows.
_FINEST = 4
# Past this many steps for each row, long gaps are shortened.
_SPARSE = 10


@dataclass(frozen=True)
class Steps:
    """The step of each row. Each of the `calendar`'s periods starts at its multiples."""

    positions: np.ndarray
    calendar: dict[int, tuple[str, str]] = field(default_factory=dict)

    @property
    def span(self) -> int:
        return int(np.ptp(self.positions)) + 1

    @property
    def is_one_each(self) -> bool:
        return len(np.unique(self.positions)) == len(self.positions)


def as_times(index: pd.Index) -> pd.DatetimeIndex | None:
    """Dates, periods, durations or ISO 8601 text as times, and None for anything else."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return pd.Timestamp(0) + index
    first = next(iter(index.dropna()[:1]), None)
    is_iso = isinstance(first, str) and re.match(r"\d{4}-\d\d(-|$)", first)
    if not is_iso and not isinstance(first, datetime.date):
        return None
    try:
        zone = pd.Timestamp(first).tz
        times = pd.to_datetime(index.astype(object), format="ISO8601", utc=zone is not None)
    except (ValueError, TypeError):
        return None
    return times.tz_convert(zone) if zone is not None else times


def with_clock_changes(times: pd.DatetimeIndex, is_repeat: np.ndarray) -> pd.DatetimeIndex:
    """Local times in a zone whose clocks went back just where they repeat, if there is one."""
    if times.tz is not None or not is_repeat.any():
        return times
    is_first = is_repeat if times[0] > times[-1] else ~is_repeat
    for zone in _ZONES:
        if times[is_repeat].tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna().all():
            placed = times.tz_localize(zone, ambiguous=is_first, nonexistent="NaT")
            if not placed.hasnans:
                return placed
    return times


def countings(index: pd.Index) -> list[Steps]:
    """The ways to count the rows, of which the last gives each row a step to itself.

    Times across a clock change can be counted on the wall or as they elapsed.
    """
    found: list[Steps | None] = []
    if isinstance(index, pd.DatetimeIndex):
        wall = index.tz_localize(None)
        found = [_by_months(wall) or _by_seconds(wall)]
        if index.tz is not None:
            elapsed = index.tz_convert(None) + index.min().utcoffset()
            found += [] if elapsed.equals(wall) else [_by_seconds(elapsed)]
    elif index.dtype.kind in "iuf":
        found = [_by_numbers(index.to_numpy(dtype=float))]
    regular = [steps for steps in found if steps is not None]
    if regular and regular[-1].is_one_each:
        return regular
    is_ordered = isinstance(index, pd.DatetimeIndex) or index.dtype.kind in "iuf"
    return [*regular, Steps(index.argsort().argsort() if is_ordered else np.arange(len(index)))]


def _by_months(times: pd.DatetimeIndex) -> Steps | None:
    months = np.asarray(times.year, dtype=np.int64) * 12 + np.asarray(times.month) - 1
    distinct = np.unique(months)
    if not 1 < len(distinct) == times.nunique():
        return None
    step = int(np.gcd.reduce(np.diff(distinct)))
    has_seasons = step < 12 and 12 % step == 0
    names = ("quarter" if step == 3 else "month", "year")
    return _compact(Steps(months // step, {12 // step: names} if has_seasons else {}))


def _by_seconds(times: pd.DatetimeIndex) -> Steps | None:
    # Counted from a nearby Monday, since floats far from zero lose fractions of a second.
    weeks = (times.min() - pd.Timestamp(_MONDAY, unit="s")) // pd.Timedelta(weeks=1)
    monday = pd.Timestamp(_MONDAY + weeks * _WEEK, unit="s")
    seconds = np.asarray((times - monday) / pd.Timedelta(seconds=1))
    gaps = _gaps(seconds)
    if not (regular := _regular(seconds, [*map(_rounded, gaps), *gaps])):
        return None
    positions, step = regular
    counts = {length / step: names for length, names in _CYCLES}
    calendar = {round(n): names for n, names in counts.items() if n > 1.5 and _is_whole(n)}
    return _compact(Steps(positions, calendar))


def _by_numbers(numbers: np.ndarray) -> Steps | None:
    regular = np.isfinite(numbers).all() and _regular(numbers, _gaps(numbers))
    return _compact(Steps(regular[0])) if regular else None


def _gaps(times: np.ndarray) -> list[float]:
    """Likely steps: the typical gap, and typical small ones in case most rows are absent."""
    gaps = np.diff(np.unique(times))
    if not len(gaps):
        return []
    likely = np.quantile(gaps, [0.5, 0.1, 0], method="lower")
    return [float(gap) for gap in likely if gap * _FINEST >= likely[0]]


def _rounded(gap: float) -> float:
    """The nearest step that someone would set a logger to."""
    if gap < 1 or gap >= _DAY:
        return float(f"{gap:.2g}") if gap < 1 else float(round(gap / _DAY) * _DAY)
    divisors = np.flatnonzero(_DAY % np.arange(1, _DAY + 1) == 0) + 1
    usual = divisors[(60 % divisors == 0) | (divisors % 60 == 0)]
    return float(usual[np.abs(np.log(usual / gap)).argmin()])


def _regular(times: np.ndarray, candidates: list[float]) -> tuple[np.ndarray, float] | None:
    """The times counted in the first of the `candidates` that they keep to, and that step."""
    for step in candidates:
        counts = times / step
        phase = np.angle(np.exp(2j * np.pi * counts).sum()) / (2 * np.pi)
        counts = counts - (phase + 1 if phase < -_JITTER else phase)
        if np.abs(counts).max() > 2**53:
            continue
        positions = np.round(counts).astype(np.int64)
        strays = np.count_nonzero(np.abs(counts - positions) > _JITTER)
        shared = len(np.unique(times)) - len(np.unique(positions))
        if max(int(strays), shared) <= _STRAYS * len(times):
            return positions, step
    return None


def _compact(steps: Steps) -> Steps | None:
    """Shorten long gaps by whole periods, so that one far date does not cost a huge tensor."""
    rows = len(steps.positions)
    if steps.span <= _SPARSE * rows:
        return steps
    unit = max((period for period in steps.calendar if period <= rows), default=1)
    distinct, place = np.unique(steps.positions, return_inverse=True)
    gaps = np.diff(distinct, prepend=distinct[0] // unit * unit)
    positions = np.where(gaps > 2 * unit, gaps % unit + unit, gaps).cumsum()[place]
    calendar = {period: names for period, names in steps.calendar.items() if unit % period == 0}
    shorter = Steps(positions, calendar)
    return shorter if shorter.span <= _SPARSE * rows else None


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-6
