"""What an operator cannot return, words and a length known only at the end, as a result's fields.

An operator gives codes for the statuses, and pads its history. A result takes those as they are,
so it can be made while tracing or under `vmap`, and decodes them when they are read.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch

from torchstarm._iterative.status import decode

_Result = TypeVar("_Result")

# A run with more checks than this reports evenly spaced ones.
_LONGEST_HISTORY = 2**14


class _Decoded:
    """A field of a dataclass, with no default, that `decoder` is applied to when it is read."""

    def __init__(self, decoder: Callable[[Any], Any]) -> None:
        self._decoder = decoder

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, result: Any, value: Any) -> None:
        result.__dict__[self._name] = value

    def __get__(self, result: Any, owner: type | None = None) -> Any:
        if result is None:
            raise AttributeError(self._name)
        result.__dict__[self._name] = value = self._decoder(result.__dict__[self._name])
        return value


def decoded_field(decoder: Callable[[Any], Any]) -> Any:
    """Applies `decoder` on every read, so it must leave alone what it has already decoded.

    Type checkers would take it for a default: assign it under `if not TYPE_CHECKING`.
    """
    return _Decoded(decoder)


def status_field() -> Any:
    """Takes codes or words, and gives words."""
    return decoded_field(lambda status: decode(status) if isinstance(status, Tensor) else status)


def history_field() -> Any:
    """Takes a history with or without the rows of `padded`, and gives it without."""

    def trimmed(history: Tensor) -> Tensor:
        if torch.compiler.is_compiling() or history.is_meta or history.ndim > 2:
            return history
        unused = history[:, 0] < 0
        return history[~unused] if unused.any() else history

    return decoded_field(trimmed)


def history_length(max_iter: int | None) -> int:
    """The rows that an operator's history has."""
    return _LONGEST_HISTORY if max_iter is None else min(max_iter + 1, _LONGEST_HISTORY)


def padded(history: Tensor, max_iter: int | None) -> Tensor:
    """`history`, then rows of −1 up to `history_length`."""
    length, checks = history_length(max_iter), len(history)
    if checks > length:
        return history[torch.arange(1, length + 1, device=history.device) * checks // length - 1]
    return torch.nn.functional.pad(history, (0, 0, 0, length - checks), value=-1)


def detached(result: _Result) -> _Result:
    """A result that holds no autograd graph, and outlives any `torch.func` transform around it.

    The axes of `vmap` become leading batch axes.
    """
    if isinstance(result, Tensor):
        return _unwrapped(result)  # type: ignore[return-value]
    kind: Any = type(result)
    if isinstance(result, tuple):
        parts = [detached(part) for part in result]
        return getattr(kind, "_make", kind)(parts)
    if dataclasses.is_dataclass(result):
        return kind(**{name: detached(value) for name, value in result.__dict__.items()})
    return result


def _unwrapped(tensor: Tensor) -> Tensor:
    if torch.compiler.is_compiling():
        return tensor.detach()
    axes = list(range(tensor.ndim))  # where the axes that are wanted lie, in the order wanted
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if (mapped := _functorch.maybe_get_bdim(tensor)) >= 0:
            axes = [mapped, *(axis + (axis >= mapped) for axis in axes)]
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        return tensor.detach().permute(axes)
