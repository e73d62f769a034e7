"""Find the header and the rows of data among titles, units, comments, blank lines and totals."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

from torchstarm.io._tables.dates import is_date
from torchstarm.io._tables.numbers import is_missing, is_number

_SAMPLE = 400
# The data starts by the first run of this many rows that look like it. Notes above rarely do.
_RUN = 3
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum(me)?|gesamt|mean|average|m(in|ax)(imum)?", re.I)
_TIME = re.compile("dat[eu]|time|zeit|day|fecha", re.IGNORECASE)
# So many numbers do not rise by chance.
_MANY_NAMES = 10
_Row = list[str]


@dataclass(frozen=True)
class Layout:
    """The name of each column, and the positions of the header and of the data among the rows."""

    names: list[str]
    header: int | None
    data: list[int]


@dataclass(frozen=True)
class _Kinds:
    """What the lower rows show: how many cells a row has, and which are numbers and the date."""

    width: int
    numeric: list[int]
    date: int | None

    def has_date(self, row: _Row) -> bool:
        return self.date is not None and is_date(_cell(row, self.date))

    def has_number(self, row: _Row) -> bool:
        return any(is_number(_cell(row, n)) for n in self.numeric)

    def has_values(self, row: _Row) -> bool:
        return self.has_date(row) or (self.has_number(row) and not self.is_header(row))

    def words(self, row: _Row) -> int:
        cells = (_cell(row, n) for n in self.numeric)
        return sum(not (is_number(cell) or is_missing(cell)) for cell in cells)

    def is_plainly_data(self, row: _Row) -> bool:
        if self.date is not None:
            return self.has_date(row) and 2 * self.words(row) <= len(self.numeric)
        return self.has_number(row) and not self.words(row) and len(row) >= self.width

    def is_header(self, row: _Row) -> bool:
        if self.has_date(row) or len(row) < self.width - 1 or sum(map(bool, row)) < self.width / 2:
            return False
        if self.date is not None and _cell(row, self.date)[:1].isalpha():
            return True
        numbers = sum(is_number(_cell(row, n)) for n in self.numeric)
        return self.words(row) > numbers or self.counts_up(row)

    def counts_up(self, row: _Row) -> bool:
        """Whether the numbers could be names: 0, 1, 2, or years, or wavelengths."""
        cells = [cell for n in self.numeric if (cell := _cell(row, n)) or n]
        if len(cells) < 2 or not all(cell.replace(".", "", 1).isdecimal() for cell in cells):
            return False
        steps = {Decimal(b) - Decimal(a) for a, b in pairwise(cells)}
        is_even = len(steps) == 1 and len(cells) + (len(cells) < len(row)) > 3
        is_count = steps == {1} and cells[0].isdecimal()
        return min(steps) > 0 and (is_count or is_even or len(cells) >= _MANY_NAMES)


def find_layout(rows: list[_Row], where: Callable[[int], str]) -> Layout:
    """`rows` holds the content of each cell, and `where` names a row for a message."""
    filled = [n for n, row in enumerate(rows) if any(row)]
    kinds = _kinds([rows[n] for n in filled])
    if not kinds.numeric:
        raise ValueError(f"{where(filled[0] if filled else 0)}: found no column of numbers below")
    header = _header(rows, filled, kinds)
    below = range(0 if header is None else header + 1, len(rows))
    titles = [] if header is None else rows[header]
    data = _data(rows, below, kinds, titles)
    if not data:
        raise ValueError(f"{where(header or 0)}: found no row of data below the header")

    widths = [len(_trimmed(rows[n])) for n in data]
    is_shifted = all(len(rows[n]) > len(titles) for n in data)
    if titles and is_shifted and len(titles) + 1 == max(widths):
        titles = ["", *titles]  # R leaves out the name of the row names
    width = len(titles) or kinds.width
    for n, cells in zip(data, widths, strict=True):
        if cells > width:
            raise ValueError(
                f"{where(n)} has {cells} cells, but the table has {width} columns; "
                "put quotes around a cell that holds the delimiter"
            )
    return Layout(_names(titles, max(*widths, len(_trimmed(titles)))), header, data)


def _kinds(rows: list[_Row]) -> _Kinds:
    rows = [row for row in rows if any(is_number(cell) or is_date(cell) for cell in row)]
    rows = rows[len(rows) // 4 :]
    rows = rows[:: len(rows) // _SAMPLE + 1]
    if not rows:
        return _Kinds(0, [], None)
    widths = Counter(map(len, rows))
    width = max(width for width, count in widths.items() if 4 * count > max(widths.values()))
    numeric, dates = [], []
    for n in range(width):
        cells = [cell for row in rows if not is_missing(cell := _cell(row, n))]
        numeric += [n] * (2 * sum(map(is_number, cells)) > len(cells))
        dates += [n] * (sum(map(is_date, cells)) > len(rows) / 2)
    return _Kinds(width, numeric, next(iter(dates), None))


def _header(rows: list[_Row], filled: list[int], kinds: _Kinds) -> int | None:
    def starts_data(k: int) -> bool:
        return all(kinds.is_plainly_data(rows[n]) for n in filled[k : k + _RUN])

    start = next(filter(starts_data, range(min(len(filled), _SAMPLE))), min(len(filled), _SAMPLE))
    if start < len(filled) - 1:
        first, second = (kinds.counts_up(rows[n]) for n in filled[start : start + 2])
        start += first and not second and not kinds.has_date(rows[filled[start]])
    headers = [n for n in filled[:start] if kinds.is_header(rows[n])]

    def likeness(n: int) -> tuple[bool, bool, bool, int]:
        names = {cell for cell in rows[n] if cell and cell[0] not in "[("}  # not units
        below = next((row for row in rows[n + 1 : n + _SAMPLE] if kinds.has_values(row)), [])
        has_data_below = kinds.date is None or kinds.has_date(below)
        names_date = kinds.date is not None and bool(_TIME.search(_cell(rows[n], kinds.date)))
        return len(rows[n]) >= kinds.width, has_data_below, names_date, len(names)

    return max(headers, key=likeness, default=None)


def _data(rows: list[_Row], below: range, kinds: _Kinds, titles: _Row) -> list[int]:
    def is_data(row: _Row) -> bool:
        if kinds.has_date(row) or row == titles:
            return row != titles
        if kinds.has_number(row):
            return not (row[0].startswith("#") and len(row) != kinds.width)
        is_whole = len(row) >= kinds.width and any(row) and not row[0].startswith("# ")
        return is_whole and kinds.date is None

    def is_summary(row: _Row) -> bool:
        if kinds.date == 0:
            return not any(char.isdigit() for char in row[0]) or len(row) < kinds.width
        return bool(_SUMMARY.fullmatch(row[0].rstrip(":")))

    def is_preamble(row: _Row) -> bool:
        if kinds.date is not None:
            return not titles and not kinds.has_date(row)
        return not kinds.has_number(row) and (kinds.words(row) > 0 or set(row) == {"-"})  # units

    data = [n for n in below if is_data(rows[n])]
    while data and not kinds.has_date(rows[data[-1]]) and is_summary(rows[data[-1]]):
        data.pop()
    while data and is_preamble(rows[data[0]]):
        data.pop(0)
    # With no column to name the rows, one with only empty cells is a row of holes.
    is_counted = all(rows[n][0].isdecimal() for n in data) and kinds.width > 1
    if data and len(kinds.numeric) == kinds.width and not is_counted:
        blank = (n for n in range(data[0], data[-1]) if not any(rows[n]))
        return sorted([*data, *(n for n in blank if len(rows[n]) == kinds.width)])
    return data


def _names(titles: _Row, width: int) -> list[str]:
    names: dict[str, None] = {}
    for n in range(width):
        name = _cell(titles, n) or f"column {n + 1}"
        while name in names:
            name = f"{name} ({n + 1})"
        names[name] = None
    return list(names)


def _cell(row: _Row, n: int) -> str:
    return row[n] if n < len(row) else ""


def _trimmed(row: _Row) -> _Row:
    return row[: max((n + 1 for n, cell in enumerate(row) if cell), default=0)]
