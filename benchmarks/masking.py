"""Real data with a seeded share of it hidden, and the error of a fill."""

from typing import NamedTuple

import numpy as np
import torch

# The axes along which a mask varies.
_PATTERNS = {"entries": (0, 1, 2), "tubes": (0, 1), "columns": (1, 2), "slices": (2,)}


class Case(NamedTuple):
    name: str
    truth: np.ndarray
    pattern: str
    share: float

    def mask(self) -> np.ndarray:
        shape = [n if a in _PATTERNS[self.pattern] else 1 for a, n in enumerate(self.truth.shape)]
        return (np.random.default_rng(0).random(shape) < self.share) & ~np.isnan(self.truth)

    def error(self, X: np.ndarray | torch.Tensor) -> float:
        """The relative Frobenius error, wherever the truth is known."""
        known, X = ~np.isnan(self.truth), torch.as_tensor(X).cpu().numpy()
        return float(np.linalg.norm((X - self.truth)[known]) / np.linalg.norm(self.truth[known]))
