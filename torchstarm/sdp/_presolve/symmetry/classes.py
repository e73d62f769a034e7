"""Partitions of numbered things, refined by values that are equal but for rounding."""

import numpy as np

_EPSILON = float(np.finfo(np.float64).eps)


class Partition:
    """Labels from 0 to `count` − 1. They follow from the values, and not from their order.

    Class 0 holds what has only ever had the value 0. It may be empty.
    """

    def __init__(self, labels: np.ndarray) -> None:
        self.labels, self.count = labels, int(labels.max(initial=0)) + 1

    def refine(self, values: np.ndarray, tolerance: float) -> bool:
        """Cut each class at the gaps in its values above `tolerance`, and say if there were any."""
        span = 4 * max(values.max(initial=0), -values.min(initial=0), tolerance)
        if not span:
            return False
        keys = values / span
        keys += self.labels
        ordered = np.append(keys, 0)
        ordered.sort()
        is_gap = np.diff(ordered) > max(tolerance / span, 4 * _EPSILON * self.count)
        tops = ordered[:-1][is_gap]
        if len(tops) < self.count:
            return False
        # Rotate the labels, so that the class of the key 0 is again the first.
        self.count, zero = len(tops) + 1, np.searchsorted(tops, 0)
        self.labels = np.searchsorted(tops, keys)
        if zero:
            self.labels = np.roll(np.arange(self.count), zero)[self.labels]
        return True

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Random values that are constant on each class, and 0 on the first."""
        values = rng.uniform(-1, 1, self.count)
        values[0] = 0
        return values[self.labels]

    def members(self) -> np.ndarray:
        """The first member of each class but class 0."""
        found = np.empty(self.count, np.intp)
        found[self.labels[::-1]] = np.arange(len(self.labels) - 1, -1, -1)
        return found[1:]
