"""Which values equal a code for "no data" that was written down in decimal digits."""

import math
import re
from decimal import Decimal, InvalidOperation

import numpy as np
import torch
from torch import Tensor

from torchstarm._warnings import warn

# Nothing is measured past this size. Codes there are the limits of a type, however few digits show.
_OUTLANDISH = Decimal("1e35")
_PRINTF_DIGITS = 6


def parse_code(text: str) -> Decimal | None:
    """The number in `text`, with the digits that it was given in, or None if it is no number."""
    # Windows spells these 1.#INF and 1.#QNAN, and some writers follow the locale's decimal comma.
    text = re.sub(r"1\.#(qnan|ind)\d*", "nan", text.lower().replace(",", ".").replace("−", "-"))
    try:
        return Decimal(re.sub(r"1\.#inf\d*", "inf", text).strip("\0 "))
    except InvalidOperation:
        return None


def is_code(values: np.ndarray, code: Decimal) -> np.ndarray:
    """Where `values` hold `code`, or the number that was rounded to it when it was written."""
    exact = _matches(values, code)
    if values.dtype.kind not in "iuf" or not code.is_finite():
        return exact
    is_whole = code == code.to_integral_value() and _last_digit(code) == 1
    if exact.any() or is_whole or len(code.normalize().as_tuple().digits) < _PRINTF_DIGITS:
        return exact
    slack = _last_digit(code) / 2
    near = _within(values, float(code - slack), float(code + slack))
    if len(np.unique(values[near])) <= 1:
        return near
    warn(f"no value equals the no-data code {code}, but several round to it; all are kept")
    return exact


def is_typed_code(values: Tensor, code: float) -> Tensor:
    """For a code that the user gives. Each value is judged alone, so blocks of a file agree."""
    return torch.from_numpy(_matches(values.numpy(), Decimal(repr(code))))


def _matches(values: np.ndarray, code: Decimal) -> np.ndarray:
    exact = _equals(values, code)
    if values.dtype.kind != "f" or not code.is_finite() or abs(code) < _OUTLANDISH:
        return exact
    slack = min(_last_digit(code), abs(code) / 10)
    return exact | _within(values, float(code - slack), float(code + slack))


def _last_digit(code: Decimal) -> Decimal:
    """The place value of the last digit that is not zero."""
    return Decimal(1).scaleb(int(code.normalize().as_tuple().exponent))


def _equals(values: np.ndarray, code: Decimal) -> np.ndarray:
    if values.dtype.kind in "fc":
        with np.errstate(over="ignore"):
            return values == values.dtype.type(math.nan if code.is_nan() else float(code))
    if code.is_finite() and abs(code) <= 2**64 and code == code.to_integral_value():
        return (values.view(np.uint8) if values.dtype == bool else values) == int(code)
    return np.zeros(values.shape, bool)


def _within(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values > np.float64(low)) & (values < np.float64(high))
