"""Tensors of any order: under a tuple M, the trailing axes are flattened into one tube.

That happens as a call begins, and is undone as it returns. In between there are only tensors
`(..., n1, n2, n3)` and an M like any other, a `Kronecker`.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from torch import Tensor

from torchstarm._inputs import as_array, check_count, common_device, tube_shape_of
from torchstarm._masks import with_holes
from torchstarm.transforms._kronecker import Kronecker
from torchstarm.transforms._transform import (
    Transform,
    TransformLike,
    as_matrix,
    is_per_axis,
    members_of,
)

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The arguments that `any_order` flattens, and the axes that each needs before those of a tube.
_OPERANDS = {"A": ("n1", "n2"), "B": ("n1", "n2"), "tubes": ()}


def any_order(
    *, gives_tubes: bool = True, other_fields: Sequence[str] = ()
) -> Callable[[_Function], _Function]:
    """Let a function of `M`, and of `A`, `B` or `tubes`, take a tuple M.

    Args:
        gives_tubes: whether the last axis of the result runs along a tube.
        other_fields: those of a named tuple, for which it does not.
    """

    def decorate(function: _Function) -> _Function:
        names = tuple(inspect.signature(function).parameters)
        place = names.index("M")

        def call(*args: Any, **kwargs: Any) -> Any:
            if not is_per_axis(args[place] if place < len(args) else kwargs.get("M")):
                return function(*args, **kwargs)
            given = _flattened({**dict(zip(names, args, strict=False)), **kwargs})
            M, leading = given["M"], [given[name] for name in names[: len(args)]]
            try:
                result = function(*leading, *args[len(names) :], **{k: given[k] for k in kwargs})
            except ValueError as error:
                if isinstance(M, Kronecker):
                    error.add_note(f"Shapes and indices count the axes {M.shape} as one tube.")
                raise
            if not isinstance(result, tuple):
                return unflatten(result, M) if gives_tubes else result
            kind: Any = type(result)
            fields = zip(kind._fields, result, strict=True)
            return kind(*[x if name in other_fields else unflatten(x, M) for name, x in fields])

        # torch.compile counts recompilations by code object, which all these would otherwise share.
        call.__code__ = call.__code__.replace(co_name=function.__name__)
        return cast(_Function, functools.wraps(function)(call))

    return decorate


def flatten(A: Any, M: TransformLike, name: str = "A") -> tuple[Any, TransformLike]:
    """A tensor with the axes of its tubes joined, and the M for that."""
    if not is_per_axis(M):
        return A, M
    members = members_of(M)
    if len(members) == 1:
        return A, members[0]
    A = as_array(A, name)
    shape = tube_shape_of(A, name, len(members))
    return A.flatten(-len(shape)), bind(M, shape)


def flatten_with_holes(Y: Any, mask: Any, M: TransformLike) -> tuple[Tensor, Tensor, TransformLike]:
    """`with_holes`, then `flatten` for the data and the mask."""
    axes = len(members_of(M))
    data, observed = with_holes(Y, mask, axes)
    data, M = flatten(data, M, "Y")
    return data, observed.flatten(-axes), M


def unflatten(A: Tensor, M: TransformLike) -> Tensor:
    """The inverse of `flatten`, given the M that it returned."""
    if not isinstance(M, Kronecker) or A.shape[-1] == 0:  # the Q that `qr` leaves out has no tubes
        return A
    return A.reshape(*A.shape[:-1], *M.shape)


def tube_shape(M: TransformLike, n3: int) -> tuple[int, ...]:
    """The axes that tubes of length `n3` were flattened from, given the M for them."""
    return M.shape if isinstance(M, Kronecker) else (n3,)


def bind(M: TransformLike, shape: Sequence[int]) -> TransformLike:
    """The M for flattened tubes of `shape`, which has a length for each member."""
    members = members_of(M)
    if len(members) == 1:
        return members[0]
    factors = tuple([m if isinstance(m, (str, Transform)) else as_matrix(m) for m in members])
    for axis, (factor, length) in enumerate(zip(factors, shape, strict=True)):
        own = length if isinstance(factor, str) else _length_of(factor)
        if own != length:
            raise ValueError(
                f"M[{axis}] is {own}×{own}, but its axis has length {length}: "
                f"the tubes have shape {tuple(shape)}"
            )
    return Kronecker(factors, tuple(shape))


def as_tube_shape(n3: Any, M: TransformLike) -> tuple[int, ...]:
    """The user's `n3`: a length, or one for each member of a tuple M."""
    is_sequence = isinstance(n3, (tuple, list)) or getattr(n3, "ndim", 0) == 1
    lengths, axes = tuple(n3) if is_sequence else (n3,), len(members_of(M))
    if axes > 1 and len(lengths) != axes:
        raise ValueError(f"n3 must give one length for each of the {axes} axes of M, got {n3!r}")
    if len(lengths) != axes:
        raise TypeError(f"n3 must be an integer, unless M is a tuple of transforms; got {n3!r}")
    return tuple([check_count(length, "n3") for length in lengths])


def _flattened(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a call, with flat tubes and the M for them."""
    members = members_of(given["M"])
    operands = {name: given[name] for name in _OPERANDS if name in given}
    if len(members) == 1 or not operands:
        return {**given, "M": members[0]}
    device, flat, shapes = common_device(**operands), dict(given), []
    for name, operand in operands.items():
        tensor = as_array(operand, name, device)
        shapes.append(tube_shape_of(tensor, name, len(members), _OPERANDS[name]))
        flat[name] = tensor.flatten(-len(members))
    if shapes[0] != shapes[-1]:
        raise ValueError(f"tubes must have one shape, got {shapes[0]} in A and {shapes[-1]} in B")
    return {**flat, "M": bind(given["M"], shapes[0])}


def _length_of(M: Transform | Tensor) -> int:
    return M.n3 if isinstance(M, Transform) else len(M)
