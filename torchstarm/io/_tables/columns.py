"""Which columns of text hold the time and which hold numbers, and their values."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from torchstarm._warnings import warn
from torchstarm.io._tables import dates, numbers

_Cells: TypeAlias = dict[str, list[str]]
# Names the file and line of a row, for a message.
_Where: TypeAlias = Callable[[int], str]

_EXACT_INTEGERS = 2**53


class Numbers(NamedTuple):
    """A column's values, its way of writing them, and where it has text that is no number."""

    values: Any
    style: numbers.Style
    strays: np.ndarray


def time_column(
    cells: _Cells, date_format: str | None, where: _Where
) -> tuple[dict[str, Any], str]:
    """The first column of dates, if any, and how it was read. A neighbour may add times of day."""
    dates.check_format(date_format)
    names = list(cells)
    for k, name in enumerate(names):
        if _holds_dates(cells[name], date_format, is_first=k == 0):
            times, how = dates.read_dates(cells[name], date_format, where)
            for other in names[k + 1 : k + 2] + names[max(k - 1, 0) : k]:
                is_clock = all(map(dates.is_clock_time, cells[other]))
                if is_clock and (times == times.normalize()).all():
                    exact = dates.with_clock(times, cells[other])
                    times = times if exact.hasnans else exact
            return {name: times}, how
    if date_format is not None and "%" in date_format:
        raise ValueError(f"{where(0)}: no column fits --date-format {date_format}")
    return {}, ""


def number_columns(
    cells: _Cells, decimal: str | None, delimiter: str, where: _Where
) -> dict[str, Numbers]:
    """Each column has the decimal mark that it shows, or else the one that the others show."""
    cells = {name: column for name, column in cells.items() if _holds_numbers(column)}
    shown = {name: decimal or numbers.shown_mark(column) for name, column in cells.items()}
    usual = next((mark for mark, _ in Counter(shown.values()).most_common() if mark), None)
    return {
        name: _read(name, column, shown[name] or usual or _assumed(column, delimiter, where), where)
        for name, column in cells.items()
    }


def _read(name: str, column: list[str], mark: str, where: _Where) -> Numbers:
    values, style = numbers.read_numbers(column, mark)
    strays = np.isnan(values) & ~np.array([numbers.is_missing(cell) for cell in column])
    if strays.any():
        row = int(strays.argmax())
        warn(
            f"{where(row)}: {column[row]!r} in column {name!r} is not a number, so it is left as "
            f"it is ({strays.sum()} such in the column); empty it to have it filled"
        )
    is_whole = style.decimals == 0 and np.fmax.reduce(np.abs(values)) < _EXACT_INTEGERS
    return Numbers(pd.array(values, dtype="Int64") if is_whole else values, style, strays)


def _assumed(column: list[str], delimiter: str, where: _Where) -> str:
    """The decimal mark in a file where no number shows it, as neither 12 nor 1,234 does."""
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    doubtful = [n for n, cell in enumerate(column) if other in cell and numbers.is_number(cell)]
    if not doubtful:
        return usual
    if other == "." and not any(cell.lstrip("-").isdecimal() for cell in column):
        return "."  # every number has three places
    raise ValueError(
        f"{where(doubtful[0])}: in {column[doubtful[0]]!r}, {other!r} could mark decimals or "
        "thousands; name the decimal mark with --decimal , or --decimal ."
    )


def _holds_dates(column: list[str], date_format: str | None, *, is_first: bool) -> bool:
    """The first column does if it mostly does, so that a faulty date there is reported."""
    if date_format is not None and "%" in date_format:
        count = int(dates.fit_pattern(column, date_format).notna().sum())
    elif all(map(dates.is_compact_date, column)):
        count = len(column)
    else:
        count = sum(map(dates.is_date, column))
    return 2 * count > len(column) if is_first else count == len(column)


def _holds_numbers(column: list[str]) -> bool:
    if all(map(str.isdecimal, column)):
        return not any(re.match(r"0\d", cell) for cell in column)  # codes, such as 007
    present = [cell for cell in column if not numbers.is_missing(cell)]
    return not present or 2 * sum(map(numbers.is_number, present)) > len(present)
