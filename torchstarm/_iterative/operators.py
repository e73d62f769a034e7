"""A solver as an operator of `torch.library`, which `torch.compile` and `torch.func` do not enter.

Inside an operator all tensors are plain and have values, so that is where a solver checks its data,
warns, raises and iterates. Outside, nothing may depend on a value. Autograd does not work inside,
so the backward solve is a second operator with its derivatives written by hand.
"""

from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch._C import DispatchKey

from torchstarm.kernels import precision, tracing

Operator = Callable[..., tuple[Tensor, ...]]

_LIBRARY = torch.library.Library("torchstarm", "FRAGMENT")


class Gradient(NamedTuple):
    """How to differentiate an operator, whose leading `outputs` and `inputs` have gradients.

    Attributes:
        keep: from all its arguments and all its outputs, to what the backward pass needs.
        pull: from the gradients for those outputs and then what was kept, to the gradients for
            those inputs. For an input that the batch shares, it may give one for each item.
    """

    outputs: int
    inputs: int
    keep: Callable[[Sequence[Any], Sequence[Tensor]], Sequence[Any]]
    pull: Operator


def _refuse(*_: Any) -> NoReturn:
    raise RuntimeError("a solver has first derivatives only: cannot differentiate twice")


def define(
    name: str,
    function: Callable[..., Sequence[Tensor]],
    shapes: Callable[..., Sequence[Tensor]],
    gradient: Gradient | None = None,
    shared: Sequence[str | int] = (),
) -> Operator:
    """Register `torch.ops.torchstarm.<name>`, and return the way to call it, by position.

    Args:
        function: the work. Its annotations are the schema. It returns new tensors.
        shapes: takes the same arguments, and gives empty tensors like those of `function`.
        gradient: without one, differentiating raises.
        shared: the names of the tensor arguments, and the places of the outputs, that the whole
            batch shares. All others begin with the same batch axes.
    """
    _LIBRARY.define(name + torch.library.infer_schema(function, mutates_args=()))
    operator = getattr(torch.ops.torchstarm, name).default
    is_shared = [parameter in shared for parameter in signature(function).parameters]
    differentiable = _function_of(operator, gradient)

    _LIBRARY.impl(name, _as_kernel(function), "CompositeExplicitAutograd")
    torch.library.register_fake(operator, lambda *given: tuple(shapes(*given)), lib=_LIBRARY)
    torch.library.register_vmap(operator, _vmap_rule(operator, is_shared, shared), lib=_LIBRARY)
    torch.library.register_autograd(
        operator, differentiable.backward, setup_context=differentiable.setup_context, lib=_LIBRARY
    )

    # `torch.func.grad` takes no registered gradient, only that of a `Function`.
    def apply(*arguments: Any) -> tuple[Tensor, ...]:
        return differentiable.apply(*arguments)

    @tracing.constant
    def leave_whole() -> bool:
        return bool(torch.compiler.allow_in_graph(apply))

    def call(*arguments: Any) -> tuple[Tensor, ...]:
        if torch.compiler.is_compiling():
            leave_whole()
        return apply(*arguments)

    return call


def _as_kernel(function: Callable[..., Sequence[Tensor]]) -> Operator:
    @precision.without_autocast
    def kernel(*arguments: Any) -> tuple[Tensor, ...]:
        # Under a dispatch mode, as on a compiled graph's first run, torch ignores lazy conjugates.
        with (
            torch._C._SetExcludeDispatchKeyGuard(DispatchKey.Conjugate, False),
            torch._C._SetExcludeDispatchKeyGuard(DispatchKey.Negative, False),
            torch._C._SetExcludeDispatchKeyGuard(DispatchKey.ADInplaceOrView, False),
            torch.no_grad(),
        ):
            plain = (each.detach() if isinstance(each, Tensor) else each for each in arguments)
            return tuple(each.resolve_conj().contiguous().detach() for each in function(*plain))

    return kernel


def _vmap_rule(
    operator: Operator, is_shared: list[bool], shared: Sequence[str | int]
) -> Callable[..., Any]:
    """The mapped axis joins the batch, unless it runs over something that a batch must share."""

    def rule(info: Any, axes: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        count, rows = info.batch_size, list(zip(arguments, axes, is_shared, strict=True))
        if any(isinstance(axis, int) and whole for _, axis, whole in rows):
            items = (
                [
                    each.select(axis, item) if isinstance(axis, int) else each
                    for each, axis, _ in rows
                ]
                for item in range(count)
            )
            outputs = tuple(map(torch.stack, zip(*(operator(*i) for i in items), strict=True)))
            return outputs, (0,) * len(outputs)

        def leading(each: Any, axis: Any, whole: bool) -> Any:
            if whole or not isinstance(each, Tensor):
                return each
            return each.expand(count, *each.shape) if axis is None else each.movedim(axis, 0)

        outputs = operator(*(leading(*row) for row in rows))
        return outputs, tuple(None if place in shared else 0 for place in range(len(outputs)))

    return rule


def _function_of(operator: Operator, gradient: Gradient | None) -> Any:
    class Solver(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(*arguments: Any) -> tuple[Tensor, ...]:
            return operator(*arguments)

        @staticmethod
        def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
            if gradient is None:
                return
            ctx.mark_non_differentiable(*output[gradient.outputs :])
            kept = gradient.keep(inputs, output)
            ctx.save_for_backward(*(each if isinstance(each, Tensor) else None for each in kept))
            ctx.settings = [None if isinstance(each, Tensor) else each for each in kept]
            ctx.shapes = [getattr(each, "shape", None) for each in inputs]

        @staticmethod
        def jvp(*_: Any) -> NoReturn:
            raise NotImplementedError("a solver has no forward-mode derivative: use grad or jacrev")

        @staticmethod
        def backward(ctx: Any, *for_outputs: Tensor) -> tuple[Tensor | None, ...]:
            if gradient is None:
                _refuse()
            pairs = zip(ctx.saved_tensors, ctx.settings, strict=True)
            kept = (setting if tensor is None else tensor for tensor, setting in pairs)
            found = gradient.pull(*for_outputs[: gradient.outputs], *kept)
            return tuple(
                found[place].sum_to_size(shape)
                if place < gradient.inputs and shape is not None
                else None
                for place, shape in enumerate(ctx.shapes)
            )

    return Solver
