"""Compiled work on a batch of small semidefinite programs: max c·x with Ax = b, x in some blocks.

A vector holds its blocks row by row, with each imaginary part after its real part.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstarm.kernels import threads
from torchstarm.kernels.compiled.library import Library, address, plain
from torchstarm.kernels.compiled.source import LANES

# Cones, each as the count of its blocks, their order, and whether they are complex. An order of
# −n stands for second-order cones of length n, and then none may be complex.
Shapes = tuple[tuple[int, int, bool], ...]

# The kernel comes back after about this much of `cost`, so that a clock or Ctrl-C can stop it.
_COST_OF_A_CALL = 3e7
# Less than this in an iteration is not worth another thread.
_COST_OF_A_SHARE = 3e5


class Rules(NamedTuple):
    """
    Attributes:
        aim: the error at which an item stops.
        zero_value: the least that a gap is divided by.
        promising: an item stops once it is this close to being a ray.
        shortest_share: of the way to the boundary, after a predictor that got nowhere.
        longest_share: and after a full one.
        refined_pivot: below this, in the Schur complement, a step is refined once.
        singular_pivot: below this, an item stops.
    """

    aim: float
    zero_value: float
    promising: float
    shortest_share: float
    longest_share: float
    refined_pivot: float
    singular_pivot: float


class Path(NamedTuple):
    """
    Attributes:
        last: x, y and s where each item stopped.
        best: the same where its error was least.
        history: the worst error after each number of steps.
    """

    last: list[Tensor]
    best: list[Tensor]
    error: Tensor
    steps: Tensor
    history: list[float]


def cost(shapes: Shapes, items: int, m: int) -> tuple[float, bool]:
    """The vector operations of an iteration, and whether the lanes best share each problem."""
    parts = 1 + any(is_complex for *_, is_complex in shapes)

    def of_group(lanes: int) -> float:
        each = [
            -(-count // lanes)
            * parts
            * ((1.3 * m + 25) * parts * max(n, 0) + m * m / 2 + 12 * m + 150)
            * _entries(n)
            for count, n, _ in shapes
        ]
        return sum(each) + m**3 / 3 + 1000

    across, along = items * of_group(LANES), -(-items // LANES) * of_group(1)
    # A problem that has the lanes to itself fits the cache better, and waits for no other.
    return (across, True) if across < 1.15 * along else (along, False)


class Batch:
    """Constraints rows·A·scales, where A has a part `(items or 1, m, size)` for each cone."""

    def __init__(
        self,
        library: Library,
        shapes: Shapes,
        items: int,
        parts: list[Tensor],
        rows: Tensor,
        scales: Tensor,
    ) -> None:
        self._library, self._items, self._m = library, items, rows.shape[1]
        self._order = sum(count * (order if order > 0 else 2) for count, order, _ in shapes)
        total, across = cost(shapes, items, self._m)
        groups = items if across else -(-items // LANES)
        count = min(groups, threads.worker_count(rows.device), int(total / _COST_OF_A_SHARE) + 1)
        width = 1 if across else LANES
        shares = threads.split_evenly(groups, count)
        self._shares = [slice(width * each.start, width * each.stop) for each in shares]
        self._fuel = int(_COST_OF_A_CALL * groups / total) + 4
        self._parts = list(map(plain, parts))  # alive while they are read
        orders, places, weights, ends = _layout(shapes, across)
        widest = max(map(_entries, orders)) * (1 + any(is_complex for *_, is_complex in shapes))
        header = [items, self._m, scales.shape[1], len(places), len(orders), widest, across]
        sources, start = [], 0
        for part, end in zip(self._parts, ends, strict=True):
            size = part.shape[2]
            sources += [end, start, size, self._m * size * (len(part) > 1), address(part)]
            start += size
        table = np.concatenate([header, orders, places.ravel(), sources], dtype=np.int64)
        # torch aligns what it allocates, as loading whole vectors needs.
        tables = torch.from_numpy(table), torch.from_numpy(weights).clone()
        self._leading = [*tables, self._whole(rows), self._whole(scales)]

    def weighted_gram(self, bases: Tensor, roots: Tensor) -> Tensor:
        """The inner products of the roots·(QᴴAᵢQ), with each block's Q in the vectors `bases`."""
        grams = bases.new_empty(self._items, self._m, self._m)
        arguments = map(self._whole, (bases, roots))
        self._library.run("weighted_gram", *self._leading, *arguments, grams)
        return grams

    def follow_path(
        self,
        kept: Tensor,
        b: Tensor,
        c: Tensor,
        start: tuple[Tensor, Tensor, Tensor],
        limits: Tensor,
        rules: Rules,
        is_late: Callable[[], bool],
    ) -> Path:
        """Take interior-point steps on the rows that are `kept`, up to each item's limit."""
        last, best = ([self._whole(part).clone() for part in start] for _ in range(2))
        records = b.new_zeros(self._items, 3)
        records[:, 1], records[:, 2] = limits, torch.inf
        given = [*self._leading, *map(self._whole, (kept, b, c)), *last, *best, records]
        constants, longest = b.new_tensor(rules), max(int(limits.max()), 0)

        def follow(share: slice) -> Tensor:
            history, first, end = b.new_zeros(longest + 1), share.start, share.stop
            while first < end and not is_late():
                numbers = self._order, first, end, self._fuel
                first = self._library.run("follow_path", *given, history, constants, *numbers)
            return history

        history = torch.stack(threads.parallel_map(follow, self._shares, b.device)).amax(0)
        steps = records[:, 0].long()
        return Path(last, best, records[:, 2], steps, history[: int(steps.max()) + 1].tolist())

    def _whole(self, rows: Tensor) -> Tensor:
        return plain(rows.expand(self._items, -1))


def _entries(order: int) -> int:
    return order**2 if order > 0 else -order


@functools.lru_cache(maxsize=32)
def _layout(shapes: Shapes, across: bool) -> tuple[list[int], np.ndarray, np.ndarray, list[int]]:
    """The orders, places and weights of `source.program.Layout`, and where each cone ends."""
    has_complex = any(is_complex for *_, is_complex in shapes)
    orders, places, weights, ends, start = [], [], [], [0], 0
    for count, order, is_complex in shapes:
        entries = start + np.arange(count * _entries(order) * (1 + is_complex)).reshape(count, -1)
        start += entries.size
        if has_complex and not is_complex:
            entries = np.stack([entries, np.full_like(entries, -1)], 2).reshape(count, -1)
        dealt = np.arange(count + -count % LANES) if across else np.arange(count).repeat(LANES)
        blocks = dealt.reshape(-1, LANES)
        orders += [order] * len(blocks)
        places.append(entries[blocks.clip(max=count - 1)].swapaxes(1, 2).reshape(-1, LANES))
        weights.append((blocks < count).repeat(entries.shape[1], 0))
        ends.append(ends[-1] + len(places[-1]))
    return orders, np.concatenate(places), np.concatenate(weights).astype(np.float64), ends[1:]
