"""Numbers and missing values as people write them, and new numbers written the same way."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

_MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "+nan", "<na>", "null", "(null)", "\\n"),
    *("none", "nil", "missing", "nd", "n.d.", "n/d", "k.a.", "no data", "nodata", "undefined"),
    *("-", "--", "---", "–", "—", "?", ".", "..", "...", ":", "*", "1.#qnan", "-1.#ind"),
    *("#n/a", "#na", "#n/a n/a", "#nv", "#value!", "#div/0!", "#num!", "#null!", "#ref!"),
}
_SPACES = " \u00a0\u202f\u2009"
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
# More digits than a double holds say nothing.
_MOST_DIGITS, _FEWEST_DIGITS = 17, 6


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_pattern(".").fullmatch(cell) or _pattern(",").fullmatch(cell))


@functools.cache
def _pattern(mark: str) -> re.Pattern[str]:
    groups, mark = ("," if mark == "." else ".") + "'’" + _SPACES, re.escape(mark)
    return re.compile(
        rf"(?P<open>\()?(?P<sign>[-+−])?(?P<prefix>[$€£¥][{_SPACES}]?)?(?P<late_sign>[-−])?"
        rf"(?={mark}?[0-9])"
        rf"(?P<whole>[1-9][0-9]{{0,2}}(?P<group>[{groups}])(?:[0-9]{{2,3}}(?P=group))*[0-9]{{3}}"
        rf"|[0-9]*)(?:{mark}(?P<fraction>[0-9]*))?(?:[eEdD](?P<power>[-+]?[0-9]+))?"
        rf"(?P<last_sign>-)?(?P<suffix>[{_SPACES}]?[%$€£¥])?(?(open)\))"
    )


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of the cells need which can be read in only one way."""
    point, comma = _pattern("."), _pattern(",")
    marked = (cell for cell in set(cells) if "." in cell or "," in cell)
    lead = sum(bool(point.fullmatch(cell)) - bool(comma.fullmatch(cell)) for cell in marked)
    return None if lead == 0 else "." if lead > 0 else ","


@dataclass(frozen=True)
class Style:
    """How a column writes its numbers: with `decimals` places, or else with `digits` in all."""

    mark: str
    group: str
    prefix: str
    suffix: str
    decimals: int | None
    digits: int

    def write(self, value: float, *, more: int = 0) -> str:
        if self.decimals is None:
            text = f"{abs(value):.{min(self.digits + more, _MOST_DIGITS)}g}"
        else:
            text = f"{abs(value):,.{self.decimals + more}f}"
        sign = "-" if value < 0 and text.strip("0.") else ""
        text = text.translate({ord(","): self.group, ord("."): self.mark})
        return f"{sign}{self.prefix}{text}{self.suffix}"


def read_numbers(cells: Sequence[str], mark: str) -> tuple[np.ndarray, Style]:
    """The values, with NaN for every cell that is not a number, and their style."""
    matches = {cell: _pattern(mark).fullmatch(cell) for cell in dict.fromkeys(cells)}
    found = {cell: match for cell, match in matches.items() if match}
    values = {cell: _value(match) for cell, match in found.items()}
    values |= {cell: float(cell) for cell in matches if _INFINITE.fullmatch(cell)}

    def first(part: str) -> str:
        return next((match[part] for match in found.values() if match[part]), "")

    parts = [(match["whole"], match["fraction"] or "") for match in found.values()]
    decimals = max((len(fraction) for _, fraction in parts), default=0)
    digits = max((len("".join(part).lstrip("0")) for part in parts), default=0)
    is_fixed = not first("power") and decimals < _MOST_DIGITS - 2
    style = Style(
        mark,
        group=first("group"),
        prefix=first("prefix"),
        suffix=first("suffix"),
        decimals=decimals if is_fixed else None,
        digits=max(digits, _FEWEST_DIGITS),
    )
    return np.array([values.get(cell, np.nan) for cell in cells], dtype=float), style


def _value(match: re.Match[str]) -> float:
    whole = match["whole"].replace(match["group"], "") if match["group"] else match["whole"]
    size = float(f"{whole}.{match['fraction'] or 0}e{match['power'] or 0}")
    is_negative = match["sign"] in ("-", "−") or any(match.group("open", "late_sign", "last_sign"))
    return -size if is_negative else size
