"""The options of an iterative solver."""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def options(arguments: Namespace, *others: str) -> dict[str, Any]:
    """The solver's keyword arguments that were given; the library keeps its own defaults."""
    names = ("tol", "max_iter", "time_limit", "progress", *others)
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def timed(solve: Callable[..., _Result], *args: Any, **kwargs: Any) -> tuple[_Result, float]:
    start = time.perf_counter()
    return solve(*args, **kwargs), time.perf_counter() - start
