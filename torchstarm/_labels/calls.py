"""The decorator that takes the labels off a call's arguments, and puts them on its result."""

from collections.abc import Callable, Hashable, Sequence
from typing import ParamSpec, TypeAlias, TypeVar

from torch import Tensor

Dims: TypeAlias = Hashable | Sequence[Hashable] | None
Unobserved: TypeAlias = bool | Hashable | Sequence[Hashable] | Tensor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def labelled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let `function(Y, mask, ...)` take labelled data, `dims` and `leave_unobserved`."""
    return function
