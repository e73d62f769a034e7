"""Values as the numbers that a file stores: never wrapped round, and never a code for no data."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

# A type is kept if clipping moves no value by more than this share of the values' range, and
# rounding and clipping together change them by less than this share of their standard deviation.
_SLIGHT = 0.1
# GDAL takes floats within a few units of the last place for the no-data value.
_STEPS_FROM_CODE = 16


class DoesNotFitError(Exception):
    """The type would spoil the values. The message says how."""


@dataclass(frozen=True)
class Storage:
    """A stored number n stands for `n * scale + offset`.

    Attributes:
        codes: the stored numbers that mean no data. Holes get the first that the type can hold.
        limits: stored numbers outside these mean no data too.
    """

    dtype: np.dtype
    scale: float | np.ndarray = 1.0
    offset: float | np.ndarray = 0.0
    codes: tuple[Decimal, ...] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)

    def encode(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The stored numbers, with a code for each NaN, and how many were clipped."""
        if "c" in (values.dtype.kind, self.dtype.kind):
            if not np.can_cast(values.dtype, self.dtype):
                raise DoesNotFitError(f"they are {values.dtype}")
            return values.astype(self.dtype), 0
        holes, codes = np.isnan(values), list(self._codes())
        if holes.any() and not codes and self._is_integer:
            raise DoesNotFitError("some are missing, and it has no code for that")
        exact = (values.astype(np.float64) - self.offset) / self.scale
        nearest = np.rint(exact) if self._is_integer else exact
        within = nearest.clip(*self._range())
        if not self._is_integer:
            within = np.where(np.isinf(exact), exact, within)
        self._check_slight(exact[~holes], within[~holes])

        stored = np.where(holes, codes[0] if codes else math.nan, within).astype(self.dtype)
        for code in codes:
            if (mistaken := (stored == code) & ~holes).any():
                below, above = (self._beside(code, way, codes) for way in (-1, 1))
                is_above = abs(exact[mistaken] - above) <= abs(exact[mistaken] - below)
                stored[mistaken] = np.where(is_above, above, below)
        if codes:
            stored[holes] = codes[0]  # a float has too few digits for some integer codes
        return stored, int(((within != nearest) & ~holes).sum())

    @property
    def _is_integer(self) -> bool:
        return self.dtype.kind in "iu"

    def _range(self) -> tuple[float, float]:
        if not self._is_integer:
            largest = float(np.finfo(self.dtype).max)
            return max(self.limits[0], -largest), min(self.limits[1], largest)
        kind = np.iinfo(self.dtype)
        # The largest integer of 64 bits would round up, to a float that wraps round.
        largest = kind.max if kind.bits < 64 else math.nextafter(kind.max, 0)
        return float(np.ceil(max(self.limits[0], kind.min))), float(
            np.floor(min(self.limits[1], largest))
        )

    def _codes(self) -> Iterator[np.generic]:
        """Those that the type can hold."""
        for code in self.codes:
            if self._is_integer:
                kind = np.iinfo(self.dtype)
                if code == code.to_integral_value() and kind.min <= code <= kind.max:
                    yield self.dtype.type(int(code))
            elif code.is_finite():  # the digits of a type's limit are often rounded up, past it
                largest = float(np.finfo(self.dtype).max)
                yield self.dtype.type(max(-largest, min(float(code), largest)))
            else:
                yield self.dtype.type(code)

    def _beside(self, code: np.generic, way: int, codes: list[np.generic]) -> float:
        """The nearest number on one side of `code` that means itself, or infinity."""
        low, high = self._range()
        step = 1.0
        if not self._is_integer:
            kind = np.finfo(self.dtype)
            step = max(_STEPS_FROM_CODE * float(kind.eps) * abs(code.item()), float(kind.tiny))
        numbers = (code.item() + way * count * step for count in itertools.count(1))
        for number in itertools.islice(numbers, len(codes)):
            if low <= number <= high and number not in codes:
                return number
        return way * math.inf

    def _check_slight(self, exact: np.ndarray, stored: np.ndarray) -> None:
        if np.array_equal(exact, stored):
            return
        finite = np.isfinite(exact)
        if self._is_integer and not finite.all():
            raise DoesNotFitError("some are infinite")
        exact, change = exact[finite], abs(exact[finite] - stored[finite])
        if change.max() > max(_SLIGHT * np.ptp(exact), 0.5 * self._is_integer):
            raise DoesNotFitError("they go far outside its range")
        # Constant data has no spread, and a change of this share of a step is rounding error.
        if np.sqrt(np.mean(change**2)) > _SLIGHT * max(exact.std(), _SLIGHT * self._is_integer):
            raise DoesNotFitError("they vary too little for its steps")
