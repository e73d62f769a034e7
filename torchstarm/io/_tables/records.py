"""Split text into records and cells, with their quotes and spaces, so that they join up again.

The csv module cannot do this: it forgets how a cell was quoted and how a line ended.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from torchstarm.io._tables.dates import is_date
from torchstarm.io._tables.numbers import is_missing, is_number

DELIMITERS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE = 300
_LINE = re.compile(r"([^\r\n]*)(\r\r\n|\r\n|\n|\r|\Z)")
_QUOTED = r'"(?:[^"]|"")*+"|"(?:[^"\\]|\\.)*+"|' r"'(?:[^'\r\n]|'')*+'"
# A spreadsheet runs what starts like this, unless it is a number or only punctuation.
_FORMULA = re.compile(r"\s*(?:=.|[-+@](?![\d\s.,/-]*$).)", re.DOTALL)


class Record(NamedTuple):
    """The cells as they stand in the file, what ends them, and the number of their first line."""

    cells: list[str]
    ending: str
    line: int


def split(text: str, delimiter: str) -> Iterator[Record]:
    mark, is_spaced = re.escape(delimiter), delimiter == " "
    # Under spaces, a cell owns those before it, and the last one those after it too.
    plain = r" *[^ \r\n]*(?: +(?=[\r\n]|\Z))?" if is_spaced else rf"[^{mark}\r\n]*"
    after = r"(?: +(?=[\r\n]|\Z))?" if is_spaced else " *"
    cell = re.compile(rf" *(?:{_QUOTED}){after}(?=[{mark}\r\n]|\Z)|{plain}")
    start, number = 0, 1
    while start < len(text) and (line := _LINE.match(text, start)):
        if is_spaced or '"' in line[1] or "'" in line[1]:
            cells, end = [], start - 1
            while end < start or text.startswith(delimiter, end):
                found = cell.match(text, end + 1)
                assert found is not None  # a plain cell may be empty
                cells.append(found[0])
                end = found.end()
            line = _LINE.match(text, end) or line
            yield Record(cells, line[2], number)
            number += text.count("\n", start, end)
        else:
            yield Record(line[1].split(delimiter), line[2], number)
        start, number = line.end(), number + 1


def content(cell: str) -> str:
    """What a cell says, without its quotes and the space around it."""
    cell = cell.strip().strip("\ufeff\u200b\x1a\0")
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'":
        return cell[1:-1].replace(2 * cell[0], cell[0]).strip()
    return cell


def is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not (is_number(text.strip()) or is_missing(text.strip()))


def as_text_cell(cell: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it."""
    inner = cell.lstrip(" ")
    start = len(cell) - len(inner) + 1 if inner.startswith('"') else 0
    is_run = is_formula(content(cell)) and not inner.startswith("'")
    return f"{cell[:start]}'{cell[start:]}" if is_run else cell


def find_delimiter(text: str) -> str:
    """The one that Excel's first line states, or that makes numbers and dates of most cells."""
    if stated := re.match(r'"?sep=([;\t|,])', text, re.IGNORECASE):
        return stated[1]
    scores = {mark: _score(text, mark) for mark in DELIMITERS}
    best = max(list(DELIMITERS)[:-1], key=scores.__getitem__)
    return " " if scores[best][1] <= 1 < scores[" "][1] and scores[" "] > scores[best] else best


def _score(text: str, delimiter: str) -> tuple[float, int]:
    """The share of cells that hold values, and how many a row has if one has that many names."""
    records = islice(split(text, delimiter), _SAMPLE)
    rows = [[content(cell) for cell in record.cells] for record in records]
    rows = [row for row in rows if any(row)]
    body = rows[len(rows) // 2 :]
    if not body:
        return 0, 0
    cells = [cell for row in body for cell in row]
    values = sum(is_missing(cell) or is_number(cell) or is_date(cell) for cell in cells)
    width = Counter(map(len, body)).most_common(1)[0][0]
    # One column with decimal commas is not two, if its header is one word.
    named = [len(row) for row in rows if any(char.isalpha() for char in "".join(row))]
    return values / len(cells), width if max(named, default=width) > 1 else 0
