"""What a call may do under `torch.compile`, `torch.export`, fake tensors and `torch.func`."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses import FakeTensor
from torch.utils._python_dispatch import _disable_current_modes

_Function = TypeVar("_Function", bound=Callable[..., Any])

_FAKE, _PROXY = torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY


def is_tracing() -> bool:
    """Whether operators are being recorded, or run on fake tensors."""
    if torch.compiler.is_compiling():
        return True
    return bool(torch._C._get_dispatch_mode(_FAKE) or torch._C._get_dispatch_mode(_PROXY))


def is_transformed() -> bool:
    """Whether this call is inside `vmap`, `grad` or another transform of `torch.func`."""
    return torch._C._are_functorch_transforms_active()


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on the entries: not while tracing, on `meta`, or under `vmap`."""
    if is_tracing() or tensor.is_meta or isinstance(tensor, FakeTensor):
        return False
    return not is_transformed() or not any(map(_functorch.is_batchedtensor, _levels(tensor)))


def requires_grad(tensor: Tensor) -> bool:
    """`tensor.requires_grad`, which a transform hides, at any level of `torch.func`."""
    if torch.compiler.is_compiling() or not is_transformed():
        return tensor.requires_grad
    return any(level.requires_grad for level in _levels(tensor))


def wants_gradient(*inputs: Tensor | None) -> bool:
    """Whether a backward pass to any of these may follow."""
    return torch.is_grad_enabled() and any(requires_grad(x) for x in inputs if x is not None)


def to_list(tensor: Tensor) -> Any:
    """`tensor.tolist()`, also under `torch.func.grad`."""
    *_, plain = _levels(tensor)
    with torch._C._DisableFuncTorch():
        return plain.tolist()


def peek(function: Callable[[Tensor], Any], tensor: Tensor) -> Any:
    """`function(tensor)`, out of sight of any trace; or None if the tensor has no values at all."""
    if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.is_meta:
        return None
    with _disable_current_modes():
        return function(tensor)


def constant(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, without the seconds that importing dynamo takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def cached(build: _Function) -> _Function:
    """Keep the tensors that `build` makes, unless they belong to a trace."""

    @functools.lru_cache(maxsize=64)
    def kept(*key: Hashable) -> Tensor:
        # The tensor outlives this call, so no inference region or torch.func level may own it.
        with torch.inference_mode(False), torch._C._DisableFuncTorch():
            return build(*key)

    @functools.wraps(build)
    def get(*key: Hashable) -> Tensor:
        return build(*key) if is_tracing() else kept(*key)

    return cast(_Function, get)


def opaque(shapes: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Make a function one operator under compilers and `torch.func`, free to branch and thread.

    The function has no autograd. Its tensors share their leading axes, to which `vmap` adds one,
    and it returns a list of new tensors. `shapes` gives their like from the same arguments.
    """

    def register(function: _Function) -> _Function:
        def laid_out(routine: Callable[..., Any]) -> Callable[..., list[Tensor]]:
            return lambda *arguments: [_plain(result) for result in routine(*arguments)]

        operator = torch.library.custom_op(
            f"torchstarm::{function.__name__.lstrip('_')}",
            laid_out(function),
            mutates_args=(),
            schema=torch.library.infer_schema(function, mutates_args=()),
        )
        operator.register_fake(laid_out(shapes))

        def mapped(info: Any, axes: Any, *arguments: Any) -> tuple[list[Tensor], list[int]]:
            pairs = zip(arguments, axes, strict=True)
            results = operator(*(_batch_first(each, axis, info.batch_size) for each, axis in pairs))
            return results, [0] * len(results)

        operator.register_vmap(mapped)

        @functools.wraps(function)
        def call(first: Tensor, *others: Any) -> Any:
            if has_values(first) and not is_transformed():
                return function(first, *others)
            arguments = (first, *others)
            return operator(
                *(_plain(a.detach()) if isinstance(a, Tensor) else a for a in arguments)
            )

        return cast(_Function, call)

    return register


def _plain(tensor: Tensor) -> Tensor:
    return tensor.resolve_conj().contiguous()


def _batch_first(argument: Any, axis: int | None, size: int) -> Any:
    if not isinstance(argument, Tensor):
        return argument
    return argument.expand(size, *argument.shape) if axis is None else argument.movedim(axis, 0)


def _levels(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor, and each that `torch.func` has wrapped inside it."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
        yield tensor
