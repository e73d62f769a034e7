"""A CSV file or its kin. It is written back as it was read, but for the cells that have changed."""

from pathlib import Path

import numpy as np
import pandas as pd

from torchstarm.io._tables import records
from torchstarm.io._tables.columns import number_columns, time_column
from torchstarm.io._tables.layout import find_layout
from torchstarm.io._tables.text import read_text, write_text

_MARK = "\ufeff"
# Parts that must add up to the data get this many more places than it has.
_MORE_PLACES = 3


class Delimited:
    """The records of the file, and the table that they hold.

    Attributes:
        frame: dates as times, numbers as numbers, and the rest as text.
        notes: what is worth telling of the dialect.
    """

    def __init__(self, path: Path, date_format: str | None, decimal: str | None) -> None:
        text, self._encoding = read_text(path)
        self._path, self._start = path, _MARK * text.startswith(_MARK)
        text = text.removeprefix(_MARK)
        if not text.strip():
            raise ValueError(f"{path} is empty")
        self.delimiter = records.find_delimiter(text)
        self._records = list(records.split(text, self.delimiter))
        rows = [[records.content(cell) for cell in record.cells] for record in self._records]
        layout = find_layout(rows, lambda n: f"{path}, line {self._records[n].line}")
        self._rows = layout.data
        cells = {
            name: [rows[n][k] if k < len(rows[n]) else "" for n in layout.data]
            for k, name in enumerate(layout.names)
        }
        self.notes = [records.DELIMITERS[self.delimiter]] * (len(cells) > 1)
        self.notes += [self._encoding] * (self._encoding != "utf-8")
        times, how = time_column(cells, date_format, self._where)
        rest = {name: column for name, column in cells.items() if name not in times}
        self._numbers = number_columns(rest, decimal, self.delimiter, self._where)
        texts = {name: pd.Series([cell or None for cell in cells[name]]) for name in cells}
        values = {name: column.values for name, column in self._numbers.items()}
        self.frame = pd.DataFrame(texts | times | values)

        styles = [column.style for column in self._numbers.values()]
        self.notes += ["decimal commas"] * any(s.mark == "," and s.decimals != 0 for s in styles)
        self.notes += [f"dates {how}"] * bool(how)
        others = sum(map(any, rows)) - sum(any(rows[n]) for n in layout.data)
        if others := others - (layout.header is not None):
            self.notes.append(f"{others} other line{'s' * (others > 1)} kept")
        self.notes += ["no header"] * (layout.header is None)

    def write(self, path: Path, frame: pd.DataFrame, before: pd.DataFrame) -> int:
        """Write the numbers in which `frame` differs from `before`. Counts the formulas defused."""
        lines = [list(record.cells) for record in self._records]
        for name, (_, style, strays) in self._numbers.items():
            k = self.frame.columns.get_loc(name)
            old, new = (each[name].to_numpy(float, na_value=np.nan) for each in (before, frame))
            is_changed = (new != old) & ~np.isnan(new) & ~strays
            more = _MORE_PLACES * bool((is_changed & ~np.isnan(old)).any())
            known = np.flatnonzero(~np.isnan(old))
            like = lines[self._rows[known[-1]]][k] if len(known) else ""
            for row in np.flatnonzero(is_changed):
                cells = lines[self._rows[row]]
                cells += [""] * (k + 1 - len(cells))
                cells[k] = self._as_cell(style.write(new[row], more=more), like)
        safe = [[records.as_text_cell(cell) for cell in cells] for cells in lines]
        pairs = zip(safe, self._records, strict=True)
        text = "".join(self.delimiter.join(cells) + record.ending for cells, record in pairs)
        write_text(path, self._start + text, self._encoding)
        return sum(
            a != b for pair in zip(lines, safe, strict=True) for a, b in zip(*pair, strict=True)
        )

    def _as_cell(self, text: str, like: str) -> str:
        is_quoted = like.lstrip().startswith('"') or self.delimiter in text
        text = f'"{text}"' if is_quoted else text
        return f" {text}".rjust(len(like) * like.startswith("  ")) if like[:1] == " " else text

    def _where(self, row: int) -> str:
        return f"{self._path}, line {self._records[self._rows[row]].line}"
