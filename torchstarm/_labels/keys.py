"""Which index levels and columns say where a row belongs."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstarm._labels.clock import as_times, with_clock_changes

# Columns are taken for keys only if the rows fill this share of their combinations.
_DENSE = 0.3
# Times are those of a long table if they occur this often on average.
_REPEATED = 1.5
_MOST_GUESSED = 4
# Columns that are no keys hardly tell this share of the rows apart, if they are dense as well.
_NEARLY_ALL = 0.95


class Key(NamedTuple):
    """A value for each row, and the position of the column that holds them, if one does."""

    values: pd.Index
    column: int | None = None

    @property
    def is_time(self) -> bool:
        return isinstance(self.values, pd.DatetimeIndex)


def keys_of(frame: pd.DataFrame, last: Sequence[Hashable] | None) -> list[Key]:
    """The keys, which tell all rows apart. Those named in `last` come last."""
    levels = [_key(frame.index.get_level_values(n)) for n in range(frame.index.nlevels)]
    is_numbering = len(levels) == 1 and frame.index.name is None and frame.index.dtype.kind in "iu"
    if last is not None:
        keys = _named(frame, [] if is_numbering else levels, last)
    elif is_numbering:
        keys = _guessed(frame)
    else:
        keys = _completed(frame, levels) if len(levels) == 1 and levels[0].is_time else levels
    return _checked(keys or levels)


def _key(values: pd.Index, column: int | None = None) -> Key:
    times = as_times(values)
    return Key(values if times is None else times.rename(values.name), column)


def _column(frame: pd.DataFrame, column: int) -> Key:
    return _key(pd.Index(frame.iloc[:, column], tupleize_cols=False), column)


def _named(frame: pd.DataFrame, levels: list[Key], names: Sequence[Hashable]) -> list[Key]:
    of_levels = {key.values.name: key for key in levels}
    for name in names:
        if name not in of_levels and name not in frame.columns:
            known = [known for known in (*of_levels, *frame.columns) if known is not None]
            raise ValueError(f"dims names {name!r}, but the table has only {known}")
    named = [of_levels.get(name) or _column(frame, frame.columns.get_loc(name)) for name in names]
    return [key for key in levels if key.values.name not in names] + named


def _guessed(frame: pd.DataFrame) -> list[Key]:
    """The keys of a table that has them among its columns, as one read from a file does."""
    others = [n for n, dtype in enumerate(frame.dtypes) if dtype.kind not in "iufcb"]
    for key in (_column(frame, n) for n in others):
        if key.is_time and (key.column == 0 or not key.values.hasnans):
            keys = _completed(frame, [key])
            if key.column == 0 or _count(keys) * _REPEATED > len(frame):
                return keys
    leading: list[Key] = []
    for n in range(min(_MOST_GUESSED, frame.shape[1] - 1)):
        if not _may_be_key(frame.iloc[:, n]):
            break
        if frame.iloc[:, n].nunique() == 1:
            continue
        leading.append(_column(frame, n))
        is_grid = len(leading) > 1 and _is_dense(leading)
        if _count(leading) == len(frame):
            is_counter = len(leading) == 1 and leading[0].values.is_monotonic_increasing
            return leading if is_counter or is_grid else []
        if is_grid and _count(leading) >= _NEARLY_ALL * len(frame):
            return leading  # to be refused for the few that repeat
    return []


def _completed(frame: pd.DataFrame, keys: list[Key]) -> list[Key]:
    """With the columns that tell rows of one time apart, such as a station's name."""
    # Text is likelier to be a name than whole numbers are.
    for n in np.argsort([dtype.kind in "iu" for dtype in frame.dtypes], kind="stable").tolist():
        if (count := _count(keys)) * _REPEATED > len(frame):
            break
        if n != keys[-1].column and _may_be_key(frame.iloc[:, n]):
            more = [*keys[:-1], _column(frame, n), keys[-1]]
            keys = more if _count(more) >= count * _REPEATED and _is_dense(more) else keys
    return keys


def _may_be_key(column: pd.Series) -> bool:
    is_plain = pd.api.types.infer_dtype(column) in ("string", "integer", "categorical")
    return is_plain and not column.hasnans


def _combined(keys: list[Key]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([pd.factorize(key.values)[0] for key in keys])


def _count(keys: list[Key]) -> int:
    return int((~_combined(keys).duplicated()).sum())


def _is_dense(keys: list[Key]) -> bool:
    return _count(keys) >= _DENSE * math.prod(key.values.nunique() for key in keys)


def _checked(keys: list[Key]) -> list[Key]:
    for key in keys:
        if key.values.hasnans:
            row = int(key.values.isna().argmax())
            raise ValueError(f"{_name(key)} is missing in row {row + 1} of {len(key.values)}")
    is_repeat = _combined(keys).duplicated()
    placed = [
        key._replace(values=with_clock_changes(key.values, is_repeat)) if key.is_time else key
        for key in keys
    ]
    if (is_repeat := _combined(placed).duplicated()).any():
        row = int(is_repeat.argmax())
        which = ", ".join(f"{_name(key)} {key.values[row]}" for key in keys)
        raise ValueError(
            f"duplicate key: more than one row has {which} (repeats in all: {is_repeat.sum()}). "
            "Drop or merge them, or name the columns that tell rows apart with dims"
        )
    return placed


def _name(key: Key) -> str:
    return "the index" if key.values.name is None else str(key.values.name)
