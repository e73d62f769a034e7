"""Attach a hand-written derivative to results that were computed without autograd."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchstarm.kernels import precision, tracing

# From one gradient per output to one gradient per input.
Pullback = Callable[..., Sequence[Tensor | None]]

_ADMITTED: dict[str, Callable[..., Pullback]] = {}


def is_tracked(*inputs: Tensor) -> bool:
    """Whether a derivative may be asked for. Forward mode counts, so that it fails aloud."""
    if forward_ad._current_level >= 0:
        return True
    if not torch.is_grad_enabled():
        return False
    return tracing.is_transformed() or any(tensor.requires_grad for tensor in inputs)


def attach(
    derivative: Callable[..., Pullback],
    saved: Sequence[Tensor],
    inputs: Sequence[Tensor],
    *outputs: Tensor,
) -> tuple[Tensor, ...]:
    """`outputs` as functions of `inputs`, with `derivative(*saved)` as their first derivative.

    `derivative` must close over no tensor: `vmap` and `checkpoint` see only those in `saved`.
    """
    constants = [tensor.detach() for tensor in (*saved, *outputs)]
    if torch.compiler.is_dynamo_compiling():
        name = _admit(derivative)
        return _attach_named(name, len(inputs), len(saved), *inputs, *constants)
    return _Attach.apply(derivative, len(inputs), len(saved), *inputs, *constants)


def divide(
    numerator: Tensor | float, denominator: Tensor, otherwise: float = 0, floor: Tensor | float = 0
) -> Tensor:
    """The quotient, or `otherwise` where the denominator is no larger than `floor` in size."""
    return torch.where(denominator.abs() > floor, numerator / denominator, otherwise)


def pairs(values: Tensor) -> tuple[Tensor, Tensor]:
    """`values` as a column and as a row, which broadcast to all pairs (i, j)."""
    return values[..., :, None], values[..., None, :]


def resolution(values: Tensor) -> Tensor:
    """The gap below which a matrix's singular values or eigenvalues are tied: `(..., 1, 1)`."""
    largest = torch.nn.functional.pad(values.abs(), (0, 1)).amax(-1)[..., None, None]
    limits = torch.finfo(values.dtype)
    return (16 * limits.eps * largest).clamp_min(limits.tiny / limits.eps)


class _Attach(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Any, inputs: int, saved: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.detach() for output in tensors[inputs + saved :])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.derivative, ctx.count, saved, *tensors = inputs
        ctx.save_for_backward(*tensors[: ctx.count + saved])

    @staticmethod
    @precision.without_autocast
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        inputs, saved = tensors[: ctx.count], tensors[ctx.count :]
        results = ctx.derivative(*saved)(*gradients)
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            # The pullback holds the factors constant, so its own derivative would be wrong.
            results = [
                None if result is None else attach(_refuse, [], [*inputs, *gradients], result)[0]
                for result in results
            ]
        return None, None, None, *results, *(None for _ in (*saved, *gradients))


@tracing.constant
def _admit(derivative: Callable[..., Pullback]) -> str:
    """Have dynamo take `_Attach` as it is. Its own copy of the class could not be mapped."""
    torch.compiler.allow_in_graph(_attach_named)
    name = f"{derivative.__module__}.{derivative.__qualname__}"
    _ADMITTED[name] = derivative
    return name


def _attach_named(name: str, *arguments: Any) -> tuple[Tensor, ...]:
    return _Attach.apply(_ADMITTED[name], *arguments)


def _refuse() -> NoReturn:
    raise NotImplementedError("functions of an SVD, QR or eigh have first derivatives only")
