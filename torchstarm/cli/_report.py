"""What a command found, for people or for programs."""

import json
import math
import sys
from typing import Any, TypeAlias

import numpy as np
from torch import Size, Tensor

Report: TypeAlias = dict[str, Any]

# Optimal values get the digits that published ones have; the rest are read at a glance.
_PRECISE = ("value", "objective", "lower_bound")


def certificate(result: Any) -> Report:
    """How a recovery ended."""
    return fields(result, "status", "objective", "lower_bound", "gap", "iterations")


def fields(result: Any, *names: str) -> Report:
    return {name: getattr(result, name) for name in names}


def as_json(report: Report) -> str:
    return json.dumps({name: _plain(value) for name, value in report.items()}, default=str)


def as_text(report: Report) -> str:
    width = max(map(len, report))
    lines = []
    for name, value in report.items():
        words = _in_words(value, 8 if name in _PRECISE else 4)
        lines.append(f"{name.replace('_', ' '):{width}}  {words}")
    return "\n".join(lines)


def write(text: str) -> None:
    """Print, even to a console that cannot show every letter of a file's name."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _in_words(value: Any, digits: int) -> str:
    value = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
    if isinstance(value, Size):
        return " x ".join(map(str, value))
    if isinstance(value, list | tuple):  # such as one for each item of a batch
        return "; ".join(_in_words(item, digits) for item in value) or "none"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
