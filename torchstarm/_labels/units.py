"""The level and spread of each feature, which put features in different units on one scale."""

from typing import NamedTuple

import numpy as np


class Units(NamedTuple):
    """The mean and standard deviation of each slice along axis 0, in shapes that broadcast."""

    levels: np.ndarray
    spreads: np.ndarray

    @staticmethod
    def of(values: np.ndarray) -> "Units":
        """Each slice must have a value that is not NaN."""
        rest = tuple(range(1, values.ndim))
        low, high = np.nanmin(values, rest, keepdims=True), np.nanmax(values, rest, keepdims=True)
        sizes = np.where(high > low, high - low, 1)  # against overflow, and exact for a constant
        shares = (values - low) / sizes
        means = np.nanmean(shares, rest, keepdims=True)
        return Units(low + sizes * means, sizes * np.nanstd(shares, rest, keepdims=True))

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return (values - self.levels) / np.where(self.spreads > 0, self.spreads, 1)
