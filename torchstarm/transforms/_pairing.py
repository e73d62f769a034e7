"""Which slices of a real tensor are conjugate, under a transform for each of several axes."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm.kernels import tracing

# The slices that are computed: the `source` of each axis's domain, the one axis of which only
# half is computed, and its kept rows.
Grid = tuple[tuple[tuple[int, ...], ...], int, tuple[int, ...]]


@tracing.constant
def table(name: str, grid: Grid) -> tuple[int, ...]:
    """A field of `_Pairing`."""
    return getattr(_pairing(*grid), name)


@tracing.cached
def index(name: str, grid: Grid, device: torch.device) -> Tensor:
    return torch.tensor(table(name, grid), device=device)


class _Pairing(NamedTuple):
    """`kept` and `source` as in `Domain`, and the ways between the kept slices and the grid.

    Attributes:
        in_grid: the place of each kept slice in the grid.
        filled_from: for each place in the grid, the kept slice that it equals or conjugates.
        signs: −1 where it conjugates it.
    """

    kept: tuple[int, ...]
    source: tuple[int, ...]
    in_grid: tuple[int, ...]
    filled_from: tuple[int, ...]
    signs: tuple[int, ...]


@functools.lru_cache(maxsize=64)
def _pairing(sources: Sequence[Sequence[int]], halved_axis: int, half: Sequence[int]) -> _Pairing:
    """A slice's conjugate has the conjugate row on every axis. The grid's first one is kept."""
    grid, partners = [0], [0]
    for axis, source in enumerate(sources):
        rows, mirror = half if axis == halved_axis else range(len(source)), _mirror(source)
        grid = [place * len(source) + row for place in grid for row in rows]
        partners = [place * len(source) + row for place in partners for row in mirror]
    in_grid, numbers = list[int](), dict[int, int]()
    for number, place in enumerate(grid):
        if place not in numbers:
            numbers[place] = numbers[partners[place]] = len(in_grid)
            in_grid.append(number)
    kept = tuple(grid[number] for number in in_grid)
    return _Pairing(
        kept,
        tuple(numbers[place] for place in range(len(partners))),
        tuple(in_grid),
        tuple(numbers[place] for place in grid),
        tuple(1 if kept[numbers[place]] == place else -1 for place in grid),
    )


def _mirror(source: Sequence[int]) -> list[int]:
    """The conjugate of each row, from the number of each row's pair."""
    pairs: dict[int, list[int]] = {}
    for row, pair in enumerate(source):
        pairs.setdefault(pair, []).append(row)
    return [pairs[pair][0] + pairs[pair][-1] - row for row, pair in enumerate(source)]
