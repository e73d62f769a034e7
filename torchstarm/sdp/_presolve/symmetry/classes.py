"""Partitions of numbered things, refined by values that are equal but for rounding."""

import numpy as np

_EPSILON = float(np.finfo(np.float64).eps)
_CELLS = 2**16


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
        least = max(tolerance / span, 4 * _EPSILON * self.count)
        gaps = (ordered[1:] - ordered[:-1] > least).nonzero()[0]
        if len(gaps) < self.count:
            return False
        cuts = (ordered[gaps] + ordered[gaps + 1]) / 2
        # The labels are rotated, so that the class of the key 0 is again the first.
        names = (np.arange(len(cuts) + 1) - cuts.searchsorted(0)) % (len(cuts) + 1)
        self.labels, self.count = _named(keys, cuts, names, self.count), len(names)
        return True

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Random values that are constant on each class, and 0 on the first."""
        values = rng.uniform(-1, 1, self.count)
        values[0] = 0
        return values[self.labels]

    def heights(self) -> np.ndarray:
        """The entries of each class's indicator when it has length 1, and 0 for class 0."""
        sizes = np.bincount(self.labels, minlength=self.count)
        return (np.arange(self.count) > 0) / np.sqrt(np.maximum(sizes, 1))

    def members(self) -> np.ndarray:
        """The first member of each class but class 0."""
        found = np.empty(self.count, np.intp)
        found[self.labels[::-1]] = np.arange(len(self.labels) - 1, -1, -1)
        return found[1:]


def _named(keys: np.ndarray, cuts: np.ndarray, names: np.ndarray, top: int) -> np.ndarray:
    """`names[searchsorted(cuts, keys)]`, for keys from −1 to `top`.

    A table of narrow cells answers for most keys, in a tenth of the time.
    """
    if len(keys) < _CELLS:
        return names[np.searchsorted(cuts, keys)]
    scale = _CELLS / (top + 1)
    cut_cells, cells = (((values + 1) * scale).astype(np.intp) for values in (cuts, keys))
    table = names[np.bincount(cut_cells, minlength=_CELLS).cumsum()]
    table[cut_cells] = -1
    found = table[cells]
    unsure = np.flatnonzero(found < 0)
    found[unsure] = names[np.searchsorted(cuts, keys[unsure])]
    return found
