"""The decorator that takes the labels off a call's arguments, and puts them on its result."""

import functools
import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from numbers import Integral
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchstarm._inputs import as_array, as_floating
from torchstarm._labels.labels import Labels, Request, is_pandas, is_xarray
from torchstarm._labels.results import Labelled
from torchstarm._labels.units import Units
from torchstarm._labels.unobserved import anchors, never_observed
from torchstarm._masks import with_holes
from torchstarm.transforms._transform import members_of

Dims: TypeAlias = Hashable | Sequence[Hashable] | None
Unobserved: TypeAlias = bool | Hashable | Sequence[Hashable] | Tensor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Call: TypeAlias = dict[str, Any]


def labelled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let `function(Y, mask, ...)` take labelled data, `dims` and `leave_unobserved`.

    It sees tensors and axes by number, and must return a `Labelled`. Its `leave_unobserved` is
    False, or a tensor that is true at the holes that nobody wants filled.
    """
    signature = inspect.signature(function)

    def unlabelled(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        Y = args[0] if args else kwargs.get("Y")
        has_labels = not isinstance(Y, Tensor) and (is_pandas(Y) or is_xarray(Y))
        if not has_labels and kwargs.get("dims") is not None:
            raise TypeError("dims names dimensions, but Y is a plain array, which has no names")
        if not has_labels and kwargs.get("leave_unobserved", False) is False:
            return function(*args, **kwargs)
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return (_with_labels if has_labels else _without_labels)(function, bound.arguments)

    # torch.compile counts recompilations by code object, which all these would otherwise share.
    unlabelled.__code__ = unlabelled.__code__.replace(co_name=function.__name__)
    return functools.wraps(function)(unlabelled)


def _without_labels(function: Callable[..., Any], call: _Call) -> Any:
    Y, mask, batch = call["Y"], call["mask"], call.get("batch_dims")
    axes = np.ndim(Y) - int(batch) - 2 if isinstance(batch, Integral) else _tube_order(call)
    if axes >= 1:
        data, observed = with_holes(Y, mask, axes)
    else:  # a matrix or a vector, whose mask is never one of tubes
        Y = Y if isinstance(Y, np.ndarray) else as_array(Y, "Y")
        mask = None if mask is None else as_array(mask, "mask").expand(Y.shape)[None, None]
        data, observed = (each[0, 0] for each in with_holes(Y[None, None], mask))
    observed, tube = observed.expand(data.shape), tuple(range(-_tube_order(call), 0))
    left = _left_alone(call["leave_unobserved"], observed, tube, None)
    return _blanked(_solved(function, call, data, observed, left), left)


def _with_labels(function: Callable[..., Any], call: _Call) -> Any:
    labels = _labels_of(call)
    given = _as_tensor(labels.values)
    # One level of noise for all columns says that they are in like units.
    is_mixed = labels.has_features and not call.get("noise")
    units = Units.of(labels.values) if is_mixed else None
    data = given if units is None else _as_tensor(units.standardise(labels.values))
    observed = ~given.isnan()
    left = _left_alone(call["leave_unobserved"], observed, labels.time_axes, labels)
    unwanted = left
    if labels.absent is not None:
        unwanted = left | _as_tensor(np.broadcast_to(labels.absent, labels.values.shape))

    call = {**call, "dims": None, "warm_start": _warm_start(call["warm_start"], labels, units)}
    if "smooth" in call:
        call["smooth"] = _smooth_axes(call, labels, data.ndim)
    if "batch_dims" in call and not isinstance(call["batch_dims"], Integral):
        call["batch_dims"] = _batch_count(_names(call["batch_dims"]), labels)
    result = _solved(function, call, data.masked_fill(~observed, 0), observed, unwanted)

    if units is not None:
        levels, spreads = (_as_tensor(each) for each in units)
        result = result._mapped(
            lambda X: torch.where(data == X, given, (X * spreads + levels).to(X.dtype)),
            lambda difference: (difference * spreads).to(difference.dtype),
        )
    return _blanked(result, left)._with(_labels=labels)


def _labels_of(call: _Call) -> Labels:
    batch = call.get("batch_dims")
    request = Request(
        mask=call["mask"],
        first=() if isinstance(batch, Integral) else _names(batch),
        last=None if call["dims"] is None else _names(call["dims"]),
        may_share="M" not in call,
    )
    if len(set(named := [*request.first, *(request.last or ())])) < len(named):
        raise ValueError(f"dims and batch_dims must name each dimension once, got {named}")
    if is_pandas(call["Y"]):
        from torchstarm._labels.tables import Table

        return Table(call["Y"], request)
    from torchstarm._labels.arrays import labels_of

    return labels_of(call["Y"], request)


def _solved(
    function: Callable[..., Any], call: _Call, data: Tensor, observed: Tensor, unwanted: Tensor
) -> Labelled:
    if "M" in call and data.ndim >= 2 + (order := _tube_order(call)):
        smooth = {n % (2 + order) for n in _names(call.get("smooth")) if isinstance(n, int)}
        rough = [axis - 3 for axis in (0, 1) if axis not in smooth]
        found = anchors(observed.flatten(-order), unwanted.flatten(-order), rough)
        observed = observed | found.reshape(observed.shape)
    return function(**{**call, "Y": data, "mask": observed, "leave_unobserved": unwanted})


def _left_alone(
    option: Any, observed: Tensor, default: Sequence[int], labels: Labels | None
) -> Tensor:
    if option is None or isinstance(option, bool | np.bool_):
        return never_observed(observed, default) if option else torch.zeros_like(observed)
    axes: list[int] = []
    for name in _names(option):
        if isinstance(name, Integral) and -observed.ndim <= int(name) < observed.ndim:
            axes.append(int(name) % observed.ndim)
        elif labels is not None and isinstance(name, str):
            axes += labels.axes_named(name, "leave_unobserved")
        else:
            raise ValueError(
                f"leave_unobserved must be True, False or axes of Y, which has {observed.ndim}, "
                f"got {option!r}"
            )
    return never_observed(observed, sorted(set(axes)) or default)


def _blanked(result: Labelled, left: Tensor) -> Labelled:
    def blank(X: Tensor) -> Tensor:
        return torch.where(left, math.nan, X)

    return result._mapped(blank, blank) if left.any() else result


def _batch_count(names: Sequence[Hashable], labels: Labels) -> int:
    if set(labels.axes[: len(names)]) != set(names):
        raise ValueError(
            f"batch_dims names {list(names)}, but must name the first of {list(labels.axes)}"
        )
    return len(names)


def _smooth_axes(call: _Call, labels: Labels, ndim: int) -> list[Any]:
    batch, axes = ndim - 2 - _tube_order(call), []
    for name in _names(call["smooth"]):
        named = labels.axes_named(name, "smooth") if isinstance(name, str) else None
        if named and min(named) < batch:
            raise ValueError(f"smooth names {name!r}, which is a batch axis; put it among dims")
        axes += [axis - batch for axis in named] if named else [name]
    return axes


def _warm_start(start: Any, labels: Labels, units: Units | None) -> Any:
    """In the units that the solver sees, and with no NaN where cells were left alone."""

    def standard(X: Tensor) -> Tensor:
        if X.shape != (shape := _as_tensor(labels.values).shape):
            raise ValueError(f"warm_start has shape {tuple(X.shape)}, but Y has {tuple(shape)}")
        values = X.numpy(force=True).reshape(labels.values.shape)
        return _as_tensor(values if units is None else units.standardise(values)).nan_to_num()

    if isinstance(start, Labelled):
        return start._mapped(standard, lambda difference: difference)
    if is_pandas(start) or is_xarray(start):
        return standard(_as_tensor(labels.fold(start, "warm_start")))
    return None if start is None else standard(as_floating(start, "warm_start"))


def _as_tensor(array: np.ndarray) -> Tensor:
    """With at least three axes."""
    return as_array(array.reshape(array.shape + (1,) * (3 - array.ndim)), "Y")


def _tube_order(call: _Call) -> int:
    return len(members_of(call["M"])) if "M" in call else 1


def _names(names: Any) -> tuple[Any, ...]:
    if names is None:
        return ()
    return tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
