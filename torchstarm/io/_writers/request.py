"""What a writer is asked for, and what it offers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._source import Source
from torchstarm.io._storage import DoesNotFitError, Storage
from torchstarm.io._variable import long_axes, show


@dataclass(frozen=True)
class Request:
    """A file to write.

    Attributes:
        like: the array, in a file of the same format, whose description it takes.
        exact: whether to store floats in place of that array's type and packing.
        gains: whether that array's gains and offsets have been applied to the values.
        is_difference: whether the values have the units of that array, but not its level.
        missing: a further value that stands for no data there.
    """

    path: Path
    like: Source | None = None
    exact: bool = False
    gains: bool = False
    is_difference: bool = False
    missing: float | None = None

    def store(self, values: np.ndarray, storage: Storage) -> tuple[np.ndarray, bool]:
        """The numbers to write, and whether they are in `storage` and not plain floats."""
        floats = Storage(np.promote_types(values.dtype, np.float32), codes=storage.codes)
        if self.is_difference:  # any code could be among them, and 0 surely is
            return values.astype(floats.dtype), False
        if not self.exact:
            try:
                stored, clipped = self._with_missing(storage).encode(values)
            except DoesNotFitError as reason:
                warn(
                    f"{self.path} is written as {floats.dtype}, because the values do not fit the "
                    f"original's {storage.dtype.name}: {reason}"
                )
            else:
                if clipped:
                    warn(
                        f"{clipped} values were clipped to the range of the original's "
                        f"{storage.dtype.name} in {self.path}; --exact (exact=True) keeps them"
                    )
                return stored, True
        return self._with_missing(floats).encode(values)[0], False

    def _with_missing(self, storage: Storage) -> Storage:
        if self.missing is None or np.ndim(storage.scale) or np.ndim(storage.offset):
            return storage
        code = (self.missing - float(storage.offset)) / float(storage.scale)
        if storage.dtype.kind in "iu" and math.isfinite(code) and abs(code - round(code)) < 1e-2:
            code = round(code)
        return replace(storage, codes=(*storage.codes, Decimal(code)))


@dataclass(frozen=True)
class Writer:
    """One format.

    Attributes:
        write: puts an array in temporary files, one for each of `files`.
        obstacle: why the format cannot hold an array of this shape and type, if it cannot.
        keeps: what it takes from a file of the same format, in words; nothing if it takes nothing.
        has_codes: whether it puts values through `Request.store` when it imitates this array.
        files: the files that it makes.
    """

    suffixes: tuple[str, ...]
    write: Callable[..., None]
    library: str | None = None
    obstacle: Callable[[Request, np.ndarray], str | None] = lambda request, array: None
    keeps: Callable[[Source], str] | None = None
    has_codes: Callable[[Source], bool] = lambda like: False
    files: Callable[[Request], list[Path]] = lambda request: [request.path]


def is_same_grid(shape: Sequence[int], stored: Sequence[int]) -> bool:
    """Whether `shape` is `stored`, but for axes of length 1 and for last axes that were joined."""
    sizes = long_axes(shape)
    return (
        math.prod(shape) == math.prod(stored) and sizes[:-1] == long_axes(stored)[: len(sizes[:-1])]
    )


def other_grid(like: Source, array: np.ndarray, grid: Sequence[int]) -> str:
    return f"{like.path} describes {show(grid)}, but the tensor is {show(array.shape)}"


def wrong_axes(array: np.ndarray, most: int) -> str | None:
    if 2 <= array.ndim <= most and array.size:
        return None
    more = f", or up to {most} axes" if most > 3 else ""
    return f"the tensor must have shape (height, width, slices){more}, got {array.shape}"
