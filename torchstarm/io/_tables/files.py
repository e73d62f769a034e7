"""Which files are tables, and writing a table in its own format or in another."""

from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from torchstarm.io._tables.text import COMPRESSIONS, write_text
from torchstarm.io._variable import require

if TYPE_CHECKING:
    import pandas as pd

_DELIMITERS = {".csv": ",", ".txt": ",", ".tsv": "\t", ".tab": "\t"}
_PARQUET = (".parquet", ".pq")


class TableFile(Protocol):
    """A table that was read, with `notes` on its format for a report."""

    frame: "pd.DataFrame"
    notes: list[str]

    def write(self, path: Path, frame: "pd.DataFrame", before: "pd.DataFrame") -> int: ...


def table_suffix(path: Path) -> str:
    """Such as `.csv.gz`, as it is spelled, or nothing if the file is not a table."""
    kind = _kind(path)
    if kind not in _DELIMITERS and path.suffix.lower() not in _PARQUET:
        return ""
    return path.name[path.name.lower().rindex(kind) :]


def check_table_output(path: Path) -> None:
    if not table_suffix(path):
        suffixes = " ".join([*_DELIMITERS, *_PARQUET])
        raise ValueError(f"cannot write a table to {path}: use one of {suffixes}")
    _require(path)


def open_table(path: Path, date_format: str | None, decimal: str | None) -> TableFile:
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    _require(path)
    if _kind(path) in _PARQUET:
        from torchstarm.io._tables.parquet import Parquet

        return Parquet(path)
    from torchstarm.io._tables.delimited import Delimited

    return Delimited(path, date_format, decimal)


def write_table(
    path: Path, source: TableFile, frame: "pd.DataFrame", before: "pd.DataFrame"
) -> int:
    """Write `frame`, which was `before`, and count the cells that were kept from being formulas."""
    from torchstarm.io._tables.records import is_formula

    delimiter, read_with = _DELIMITERS.get(_kind(path)), getattr(source, "delimiter", None)
    if delimiter == read_with or (delimiter == "," and read_with is not None):
        return source.write(path, frame, before)
    if delimiter is None:
        frame.to_parquet(path)
        return 0
    defused = []

    def as_text(cell: object) -> object:
        if isinstance(cell, str) and is_formula(cell):
            defused.append(cell)
            return f"'{cell}"
        return cell

    is_numbering = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    frame = (frame if is_numbering else frame.reset_index()).rename(columns=as_text)
    for k, (_, column) in enumerate(list(frame.items())):
        if column.dtype.kind in "OU":
            frame.isetitem(k, column.astype(object).map(as_text))
    write_text(path, frame.to_csv(sep=delimiter, index=False), "utf-8")
    return len(defused)


def _kind(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


def _require(path: Path) -> None:
    require("pandas", path)
    if _kind(path) in _PARQUET:
        require("pyarrow", path)
