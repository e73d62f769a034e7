"""What a reader gives: the arrays in a file, described before any of them is read."""

import contextlib
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Literal, TypeAlias

import numpy as np

Order: TypeAlias = Literal["C", "F"]

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
MATLAB_DTYPES = {name: np.dtype(name) for name in ("double", "single", *_INTEGERS)}
MATLAB_DTYPES |= {"logical": np.dtype(bool), "sparse": np.dtype(float)}


@dataclass(frozen=True)
class Variable:
    """One array of numbers in a file.

    Attributes:
        shape: The shape that `read` will give, except that it may turn a picture upright.
        dtype: The type of its entries.
        read: Reads the array, masked where the file marks values as missing.
        order: How the format's own language unfolds frames, if a matrix can be such frames.
        colour_frames: Whether it is `(height, width, frames, 3)`, to be made grey unless asked.
        whole: The array with all its axes and colours, where this one joins or leaves out some.
        dims: The names of its axes, if the file has them.
        time: The name of the axis that is time.
        gains: Gives the factor and the offset that turn each slice into physical units, if the
            file has such and `read` does not apply them.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    order: Order | None = None
    colour_frames: bool = False
    whole: "Variable | None" = None
    dims: tuple[str, ...] = ()
    time: str | None = None
    gains: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None


Variables: TypeAlias = dict[str, Variable]


class UnreadableError(ValueError):
    """A fault in a file, already put in words for the user."""


def pictures(
    shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], np.ndarray], *, colour: bool
) -> Variable:
    """Rows, columns, any axes that count frames, and channels, which with `colour` are RGB."""
    if colour and math.prod(shape[2:-1]) > 1:
        return Variable(shape, dtype, read, colour_frames=True)

    def slices() -> np.ndarray:
        array = read()
        return array.reshape(*array.shape[:2], -1)

    joined = (*shape[:2], math.prod(shape[2:]))
    has_several = len(long_axes(shape[2:])) > 1
    return Variable(
        joined, dtype, slices, whole=Variable(shape, dtype, read) if has_several else None
    )


def long_axes(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size > 1]


def show(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "1"


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc"


def truncated(path: Path, declared: str, found: str) -> UnreadableError:
    return UnreadableError(f"{path} is truncated: it declares {declared}, but holds {found}")


def require(module: str, path: Path) -> ModuleType:
    """Import the library for the format of `path`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{path.suffix or path.name} files need {package}: pip install 'torchstarm[io]'"
        ) from error


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a bad file, which can be anything, into one line."""
    try:
        yield
    except (UnreadableError, ImportError, PermissionError, Warning):
        raise
    except MemoryError:
        raise UnreadableError(f"{path} declares an array that does not fit in memory") from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise UnreadableError(
            f"{path} is truncated, damaged or not what its name says ({cause})"
        ) from error
