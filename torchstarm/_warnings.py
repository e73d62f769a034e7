"""Warnings that point at the user's line, however deep in the package they start."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

import torch

_LIBRARY_FOLDERS = tuple(os.path.dirname(file) + os.sep for file in (__file__, torch.__file__))
_WITHHELD: ContextVar[tuple[type[Warning], ...]] = ContextVar("withheld", default=())


@contextmanager
def withholding(*categories: type[Warning]) -> Iterator[None]:
    """Drop our own warnings of these kinds. Unlike a filter, this touches no other thread."""
    token = _WITHHELD.set(categories)
    try:
        yield
    finally:
        _WITHHELD.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if issubclass(category, _WITHHELD.get()):
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
