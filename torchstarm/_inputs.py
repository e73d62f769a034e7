"""Turn what the user passed into torch tensors, or say what is wrong with it."""

import cmath
import functools
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchstarm.kernels import precision, tracing

TensorLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]

_EXACT_IN_FLOAT32 = 2**24


def as_array(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """`value` as a tensor of its own dtype. It may share memory with `value`: never write to it."""
    if isinstance(value, Tensor):
        return value if device is None else value.to(device)
    if torch.compiler.is_dynamo_compiling():  # it takes an array for a tensor already
        return torch.as_tensor(np.asarray(value), device=device or "cpu")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} is a masked array with missing values; fill them first")
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        got = f"dtype {array.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"{name} must be a tensor or an array of numbers, got {got}")
    dtype = array.dtype.newbyteorder("=")
    if dtype.type in (np.longdouble, np.clongdouble):
        dtype = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    awkward_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if dtype != array.dtype or awkward_strides or not array.flags.writeable:
        array = np.array(array, dtype=dtype, order="C")
    tensor = torch.from_numpy(array)
    return tensor if device is None else tensor.to(device)


def as_floating(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """`value` as a real or complex tensor. Integers get the dtype of `float_that_holds`."""
    tensor = as_array(value, name, device)
    return tensor if is_floating(tensor) else tensor.to(float_that_holds(tensor))


def is_floating(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def float_that_holds(integers: Tensor) -> torch.dtype:
    """torch's default float, or float64 for whole numbers past the range that float32 holds."""
    default = torch.get_default_dtype()
    if integers.itemsize <= 2 or not precision.has_float64(integers.device):
        return default
    if not tracing.has_values(integers):
        return default
    values = (
        integers if integers.layout == torch.strided else integers.to_sparse().coalesce().values()
    )
    return torch.float64 if (values.double().abs() > _EXACT_IN_FLOAT32).any() else default


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """`value` as a dense floating tensor of shape `(..., n1, n2, n3)`."""
    tensor = as_floating(value, name, device)
    if tensor.ndim < 3 or tensor.shape[-1] == 0:
        hint = f"; for a matrix use {name}[..., None]" if tensor.ndim == 2 else ""
        raise ValueError(
            f"{name} must have shape (..., n1, n2, n3) with n3 ≥ 1, got {tuple(tensor.shape)}{hint}"
        )
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got layout {tensor.layout}; use {name}.to_dense()")
    return tensor


def as_tensors(**values: Any) -> list[Tensor]:
    """Tensors `(..., n1, n2, n3)` with one device, one dtype, one n3 and batches that broadcast."""
    device = common_device(**values)
    tensors = [as_tensor(value, name, device) for name, value in values.items()]
    first = tensors[0]
    for other in tensors[1:]:
        if other.shape[-1] != first.shape[-1]:
            raise ValueError(f"tubes must have one length, got {shapes_of(values, tensors)}")
        if other.shape[:-3] != first.shape[:-3]:
            broadcast_batches(**{k: t.shape[:-3] for k, t in zip(values, tensors, strict=True)})
    dtype = common_dtype(*tensors)
    return [tensor if tensor.dtype == dtype else tensor.to(dtype) for tensor in tensors]


def tube_shape_of(
    A: Tensor, name: str, axes: int, leading: Sequence[str] = ("n1", "n2")
) -> tuple[int, ...]:
    """The last `axes` lengths of A, which a tuple of that many transforms works along."""
    if A.ndim < len(leading) + axes or 0 in A.shape[-axes:]:
        needs = ", ".join([*leading, *[f"n{3 + axis}" for axis in range(axes)]])
        raise ValueError(
            f"M has {axes} transforms, so {name} must have shape (..., {needs}) with no empty "
            f"tube, got {tuple(A.shape)}"
        )
    if A.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got layout {A.layout}; use {name}.to_dense()")
    return tuple(A.shape[-axes:])


def common_device(**values: Any) -> torch.device | None:
    """The device of the torch tensors among `values`, which NumPy arrays then join."""
    devices = {name: value.device for name, value in values.items() if isinstance(value, Tensor)}
    if len(set(devices.values())) > 1:
        found = ", ".join(f"{name} on {device}" for name, device in devices.items())
        raise ValueError(f"tensors must be on one device, got {found}")
    return next(iter(devices.values()), None)


def common_dtype(*tensors: Tensor) -> torch.dtype:
    dtypes = [tensor.dtype for tensor in tensors]
    return dtypes[0] if len(set(dtypes)) == 1 else functools.reduce(torch.promote_types, dtypes)


def broadcast_batches(**shapes: Sequence[int]) -> torch.Size:
    if torch.compiler.is_compiling():  # NumPy's is quicker, but would fix a dynamic size
        return torch.broadcast_shapes(*shapes.values())
    try:
        return torch.Size(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        found = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"batch axes must broadcast, but {found}") from None


def shapes_of(names: Any, tensors: Sequence[Tensor]) -> str:
    pairs = zip(names, tensors, strict=True)
    return " and ".join(f"{name} of shape {tuple(tensor.shape)}" for name, tensor in pairs)


def check_finite(tensor: Tensor, name: str) -> None:
    """Where values cannot be read, NaN goes on into the result, as it does in torch."""
    # One sum is far cheaper than testing each entry, and is finite unless it overflows.
    if not tracing.has_values(tensor) or cmath.isfinite(tensor.sum().item()):
        return
    bad = ~tensor.isfinite()
    if bad.any():
        place = tuple(tracing.to_list(bad.nonzero()[0]))
        raise ValueError(f"{name} must be finite, but has {tensor[place].item()} at index {place}")


def check_square(tensor: Tensor, name: str) -> None:
    if tensor.shape[-3] != tensor.shape[-2]:
        raise ValueError(f"{name} must have shape (..., n, n, n3), got {tuple(tensor.shape)}")


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    number = float(value)
    if not 0 <= number < math.inf or (number == 0 and not or_zero):
        needs = "at least 0" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {needs}, got {value}")
    return number


def check_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
