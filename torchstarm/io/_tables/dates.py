"""Dates as people write them. Where day and month could be swapped, the user must say."""

import re
import warnings
from collections.abc import Callable, Sequence

import pandas as pd

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR, _WEEKDAY = r"(?:\d{4}|\d\d)", r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = r"(?:(?:T|,? +|_)\d[\d:.,]*(?: ?[ap]\.?m\.?)?(?: ?[a-z]{1,4})?(?: ?[-+][\d:]+)?)?"
_YEAR_LAST = re.compile(rf"([0-3]?\d)([-/.]) ?([0-3]?\d)\2 ?({_YEAR})({_TIME})", re.IGNORECASE)
_DATE = re.compile(
    rf"{_YEAR_LAST.pattern}|\d{{4}}[-/.]\d\d?[-/.]\d\d?{_TIME}|\d{{8}}T[\d:]+Z?"
    r"|\d{4}[-/](?:0?[1-9]|1[0-2])|(?:0?[1-9]|1[0-2])[-/]\d{4}"
    rf"|{_WEEKDAY}(?:\d\d?\.?[- ]?{_MONTH}|{_MONTH} \d\d?),?[- ]?{_YEAR}{_TIME}"
    rf"|{_MONTH}[- ]\d{{4}}",
    re.IGNORECASE,
)
_COMPACT = re.compile(
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d)*)?"
)
_CLOCK = re.compile(r"\d\d?(:\d\d(:\d\d([.,]\d+)?)?|\.\d\d\.\d\d)( ?[ap]m)?", re.IGNORECASE)
_ORDERS = {"dayfirst": "day first", "monthfirst": "month first"}
# A day that is counted by the ends of its hours has 24:00.
_END_OF_DAY = r"(?<=[ T])24:00"


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_compact_date(cell: str) -> bool:
    return bool(_COMPACT.fullmatch(cell))


def is_clock_time(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def check_format(date_format: str | None) -> None:
    if date_format not in (None, *_ORDERS) and "%" not in str(date_format):
        raise ValueError(
            "--date-format must be dayfirst, monthfirst, or a pattern such as %d/%m/%Y, "
            f"got {date_format!r}"
        )


def fit_pattern(cells: Sequence[str], pattern: str) -> pd.DatetimeIndex:
    """NaT where a cell does not fit."""
    return pd.to_datetime(list(cells), format=pattern, errors="coerce", utc="%z" in pattern)


def read_dates(
    cells: Sequence[str], date_format: str | None, where: Callable[[int], str]
) -> tuple[pd.DatetimeIndex, str]:
    """The times, and how they were read. `where` names the place of a cell for a message."""
    if date_format is not None and date_format not in _ORDERS:
        readings = {date_format: fit_pattern(cells, date_format)}
    elif not (swappable := [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]):
        readings = {"": _parsed(cells)}
    else:
        orders = [date_format] if date_format else list(_ORDERS)
        readings = {
            _ORDERS[order]: _parsed([_iso(cell, order) for cell in cells]) for order in orders
        }
        # Nobody puts the month first between points, unless the dates show it.
        if not date_format and swappable[0][2] == "." and not readings["day first"].hasnans:
            del readings["month first"]

    how, times = min(readings.items(), key=lambda reading: reading[1].isna().sum())
    if times.hasnans:
        row = int(times.isna().argmax())
        raise ValueError(
            f"{where(row)}: {cells[row]!r} is not a date{f' ({how})' * bool(how)}; "
            "correct it, or give the pattern with --date-format"
        )
    for other in readings.values():
        if not other.hasnans and (differs := other != times).any():
            row = int(differs.argmax())
            raise ValueError(
                f"{where(row)}: the date {cells[row]!r} is ambiguous, {times[row]:%d %B} or "
                f"{other[row]:%d %B}; pass --date-format dayfirst or --date-format monthfirst"
            )
    return times, how


def with_clock(days: pd.DatetimeIndex, cells: Sequence[str]) -> pd.DatetimeIndex:
    """The days at the times in another column, or NaT where that has none."""
    start = pd.Timestamp("2000-01-01")
    return days + (_parsed([f"2000-01-01 {cell}" for cell in cells]) - start)


def _iso(cell: str, order: str) -> str:
    if not (match := _YEAR_LAST.fullmatch(cell)):
        return cell
    first, _, second, year, time = match.groups()
    day, month = (first, second) if order == "dayfirst" else (second, first)
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    # A lenient parser would swap an impossible month for the day.
    return f"{year}-{month:0>2}-{day:0>2}{time}" if int(month) <= 12 else ""


def _parsed(cells: Sequence[str]) -> pd.DatetimeIndex:
    text = pd.Series(cells, dtype=object).str.replace(
        r"(?<=\d)(,? +|_)(?=\d\d?[:.])", " ", regex=True
    )
    text = text.str.replace(r" (\d\d?)\.(\d\d)\.(\d\d)\b", r" \1:\2:\3", regex=True)
    text = text.str.replace(r" (?!UTC|GMT)[A-Z]{3,4}$", "", regex=True)  # such as CEST: local time
    text = text.str.replace(r"^(\d{8})(\d+)$", r"\1T\2", regex=True)
    is_end = text.str.contains(_END_OF_DAY).to_numpy(dtype=bool)
    text = text.str.replace(_END_OF_DAY, "00:00", regex=True)
    has_zone = bool(text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d)").any())
    with warnings.catch_warnings(action="ignore"):
        times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        if (is_left := times.isna()).any():
            rest = pd.to_datetime(text[is_left], format="mixed", errors="coerce", utc=True)
            times = times.dt.as_unit("us").fillna(rest.dt.as_unit("us"))
    index = pd.DatetimeIndex(times) + pd.to_timedelta(is_end.astype(int), unit="D")
    return index if has_zone else index.tz_localize(None)
