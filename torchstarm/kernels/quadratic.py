"""Two maps whose gradients, written out, pass over memory less often than autograd's."""

from typing import Any

import torch
from torch import Tensor


def energy(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The sum of squared magnitudes over `axes`, which are kept."""
    return _Energy.apply(values, axes)


def laplacian(values: Tensor, axis: int) -> Tensor:
    """Second differences along `axis`, with no flow over its ends."""
    return _Laplacian.apply(values, axis)


class _Energy(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, axes: tuple[int, ...]) -> Tensor:
        return (values * values.conj()).real.sum(axes, keepdim=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Any], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return 2 * gradient * ctx.saved_tensors[0], None


class _Laplacian(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, axis: int) -> Tensor:
        edge = torch.zeros_like(values.narrow(axis, 0, 1))
        return torch.cat([edge, values.diff(dim=axis), edge], axis).diff(dim=axis)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        ctx.axis = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Laplacian.forward(gradient, ctx.axis), None  # it is its own adjoint
