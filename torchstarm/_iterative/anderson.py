"""Safeguarded Anderson acceleration of a batch of fixed-point iterations.

This is the method as Walker and Ni state it, SIAM Journal on Numerical Analysis 49 (2011).
"""

import torch
from torch import Tensor

from torchstarm._iterative.items import ALONE, PerItem, Ranks, as_rows, from_rows
from torchstarm.kernels import precision

# Older steps describe a map that has since changed, and each costs two copies of the state.
MEMORY = 8
# An extrapolated point is undone if it makes the step this much longer.
_ALLOWED_GROWTH = 1.5


class Anderson(PerItem):
    """Extrapolates z ← z + λ·step from the last few steps of each item. Never synchronises.

    A ring holds the steps and the points that they lead to. Their differences are never formed: the
    least squares needs only their inner products, and these follow from those of the steps.
    """

    per_item = ("_steps", "_points", "_gram", "_usable")

    def __init__(self, state: Tensor, ranks: Ranks = ALONE, memory: int = MEMORY) -> None:
        rows, slots = as_rows(state), memory + 1
        items, size = rows.shape
        self._ranks, self._slot = ranks, 0
        self._steps, self._points = (rows.new_zeros(items, slots, size) for _ in range(2))
        self._gram = rows.new_zeros(items, slots, slots)
        self._usable = rows.new_zeros(items, slots, dtype=torch.bool)
        self._units = torch.eye(slots, dtype=rows.dtype, device=rows.device)
        self._alone = self._units.bool()

    def forget(self, changed: Tensor) -> None:
        """Drop the history of the items whose map has changed."""
        self._usable = self._usable & ~changed[:, None]

    def next(self, state: Tensor, step: Tensor, relaxation: float = 1) -> Tensor:
        last, slot = self._slot, (self._slot + 1) % len(self._units)
        self._slot, rows, gram = slot, as_rows(step), self._gram
        self._steps[:, slot] = rows
        torch.add(as_rows(state), rows, alpha=relaxation, out=self._points[:, slot])
        products = self._ranks.sum(torch.bmm(rows[:, None], self._steps.mT))
        gram[:, slot] = gram[:, :, slot] = products[:, 0]

        square = products[:, :, slot]
        has_grown = square > _ALLOWED_GROWTH**2 * gram[:, last, last, None]
        undo = has_grown & (self._usable & ~self._alone[last]).any(1, keepdim=True)
        older = self._usable & ~(self._alone[slot] | undo)
        self._usable = torch.where(undo, self._alone[last], older | self._alone[slot])
        weights = self._least_squares(products[:, 0], square, older)
        newest = torch.where(undo, self._units[last], self._units[slot])
        weights = torch.addcmul(weights, 1 - weights.sum(1, keepdim=True), newest)
        return from_rows(torch.bmm(weights[:, None], self._points)[:, 0], state)

    def _least_squares(self, products: Tensor, square: Tensor, older: Tensor) -> Tensor:
        """The weights of the `older` steps in the shortest affine combination with the newest."""
        target = square - products
        gram = (self._gram - products[:, None]).add_(target[..., None])
        gram = torch.where(older[:, None] & older[..., None], gram, self._units)
        diagonal = gram.diagonal(0, 1, 2)
        # The second term bounds the weights when the steps stop changing, as they do on a drift.
        diagonal.add_(diagonal + square, alpha=precision.epsilon(gram.dtype) ** 0.6)
        return torch.linalg.solve_ex(gram, target * older)[0].nan_to_num_(0, 0, 0)
