"""Holes and packing, as netCDF's attributes describe them (CF conventions, 2.5.1 and 8.1)."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._no_data import is_code, parse_code
from torchstarm.io._storage import Storage
from torchstarm.io._variable import UnreadableError

CODES = ("_FillValue", "missing_value")
PACKING = ("scale_factor", "add_offset")
# Single precision is enough where it splits one step of the packed integers this finely.
_STEPS_RESOLVED = 16


def decoded_dtype(stored: np.dtype, attributes: Mapping[str, Any]) -> np.dtype:
    """The type that `decode` gives, or one as wide."""
    return np.dtype(np.float64) if any(name in attributes for name in PACKING) else stored


def decode(stored: np.ndarray, attributes: Mapping[str, Any], where: str) -> np.ndarray:
    """The values that `stored` stands for, masked where they are missing."""
    if stored.dtype.kind == "b":
        return stored
    variable = _Encoded(stored, attributes, where)
    # Codes and limits describe the stored numbers, so they are compared before unpacking.
    missing = variable.coded() | variable.invalid()
    return np.ma.masked_array(variable.unpacked(), missing)


def storage(stored: np.ndarray, attributes: Mapping[str, Any], where: str) -> Storage:
    """How to store values so that `decode` gives them back, in an array such as `stored`."""
    variable = _Encoded(stored, attributes, where)
    codes = tuple(variable.codes())
    return Storage(variable.stored.dtype, variable.scale, variable.offset, codes, variable.limits())


class _Encoded:
    def __init__(self, stored: np.ndarray, attributes: Mapping[str, Any], where: str) -> None:
        self.attributes, self.where = attributes, where
        flag = [_text(item).lower() for item in self._items("_Unsigned")]
        self.unsigned = stored.dtype.kind == "i" and flag in (["true"], ["1"])
        self.stored = stored.view(stored.dtype.str.replace("i", "u")) if self.unsigned else stored
        self.scale, self.offset = map(self._coefficient, PACKING, (1, 0))
        self.is_packed = bool((self.scale != 1).any() or (self.offset != 0).any())

    def codes(self) -> Iterator[Decimal]:
        for name in CODES:
            for item in self._as_stored(name):
                # A single-precision code may have been widened bit for bit, or digit for digit.
                spellings = [item.item(), item] if isinstance(item, np.float32) else [item]
                for code in map(parse_code, map(_text, spellings)):
                    if code is None:
                        warn(f"{self.where}: {name} is {_text(item)!r}, no number, and is ignored")
                    else:
                        yield code

    def coded(self) -> np.ndarray:
        missing = np.zeros(self.stored.shape, bool)
        for code in self.codes():
            missing |= is_code(self.stored, code)
        return missing

    def limits(self) -> tuple[Any, Any]:
        limits = self._as_stored("valid_range")
        lows = limits[:1] if len(limits) == 2 else self._as_stored("valid_min")
        highs = limits[1:] if len(limits) == 2 else self._as_stored("valid_max")
        low, high = self._limit(lows, -np.inf), self._limit(highs, np.inf)
        return (low, high) if self.stored.dtype.kind != "c" and low < high else (-np.inf, np.inf)

    def invalid(self) -> np.ndarray | bool:
        low, high = self.limits()
        return (low, high) != (-np.inf, np.inf) and (self.stored < low) | (self.stored > high)

    def unpacked(self) -> np.ndarray:
        if not self.is_packed:
            return self.stored
        values = self.stored.astype(np.promote_types(self.stored.dtype, np.float64))
        with np.errstate(over="ignore", invalid="ignore"):  # a huge code is scaled with the rest
            values *= self.scale
            values += self.offset
            return values.astype(np.float32) if self._fits_single() else values

    def _fits_single(self) -> bool:
        """Whether the file asks for single precision, and that keeps packed values apart."""
        if np.result_type(self.stored.dtype, self.scale.dtype, self.offset.dtype) != np.float32:
            return False
        spacing = np.spacing(abs(self.offset).max())
        return bool(_STEPS_RESOLVED * spacing <= abs(self.scale).min())

    def _limit(self, items: list[Any], default: float) -> Any:
        if len(items) != 1 or not isinstance(items[0], np.integer | np.floating):
            return default
        if self.stored.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return self.stored.dtype.type(items[0])
        # Writers disagree on whether a floating limit of packed integers is in unpacked units.
        return default if self.is_packed and isinstance(items[0], np.floating) else items[0]

    def _coefficient(self, name: str, default: int) -> np.ndarray:
        """One number, or one for each index of the only axis that has as many."""
        numbers = np.array(self._items(name) or [np.float32(default)])
        try:
            numbers = numbers if numbers.dtype == np.float32 else numbers.astype(np.float64)
        except (TypeError, ValueError):
            numbers = np.array([np.nan])
        fits = [size == len(numbers) for size in self.stored.shape]
        if not np.isfinite(numbers).all() or (len(numbers) > 1 and sum(fits) != 1):
            shown = ", ".join(map(_text, self._items(name)[:4]))
            raise UnreadableError(f"{self.where}: {name} must be one finite number, got {shown}")
        return numbers.reshape([-1 if fit else 1 for fit in fits] if len(numbers) > 1 else ())

    def _as_stored(self, name: str) -> list[Any]:
        """The items of an attribute that shares the type, and so the sign, of the data."""
        wrap = 256**self.stored.itemsize
        return [
            np.uint64(int(item) % wrap)
            if self.unsigned and isinstance(item, np.integer) and -wrap // 2 <= int(item) < 0
            else item
            for item in self._items(name)
        ]

    def _items(self, name: str) -> list[Any]:
        value = self.attributes.get(name, [])
        return [] if getattr(value, "shape", ()) is None else list(np.ravel(value))


def _text(item: Any) -> str:
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)
