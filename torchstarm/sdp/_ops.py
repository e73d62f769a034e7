"""`torchstarm::solve_sdp` and its backward solve, as operators of `torch.library`.

Both take the fields of a `Packed` program. Lowering and lifting are plain torch around them, which
is how gradients reach M.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchstarm._iterative import results, status
from torchstarm._iterative.operators import Gradient, define
from torchstarm._iterative.options import Options
from torchstarm.sdp import _gradient, _pipeline
from torchstarm.sdp._pipeline import Outcome
from torchstarm.sdp._program.packed import Packed, outer_values, unpack
from torchstarm.sdp._program.program import Point
from torchstarm.sdp._result import METHOD_LENGTH, REDUCTIONS_LENGTH

_FIELDS = len(Packed._fields)
_SHARED = [Outcome._fields.index(name) for name in ("history", "method", "reductions")]


def _solve(
    c: Tensor,
    b: Tensor,
    values: Tensor,
    places: Tensor,
    layout: Sequence[int],
    bounds: int,
    rounding: float,
    x: Tensor | None,
    y: Tensor | None,
    s: Tensor | None,
    tol: float,
    max_iter: int | None,
    time_limit: float | None,
    progress: bool | None,
    kernel: str,
    method: str,
    polish: bool | None,
    is_differentiated: bool,
    in_layer: bool,
    reduce: bool | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    choices = {"progress": progress, "kernel": kernel, "method": method, "polish": polish}
    start = None if x is None else _as_point(x, y, s)
    options = Options.starting_now(tol, max_iter, time_limit, warm_start=start, **choices)
    program = unpack(Packed(c, b, values, places, layout, bounds, rounding))
    # A layer polishes with or without gradients, so that training and evaluation see the same X.
    found = _pipeline.solve(program, options, is_differentiated or in_layer, reduce)
    if in_layer:
        status.warn_if_no_solution(list(status.decode(found.codes)))
    found = found._replace(history=results.padded(found.history.float(), max_iter))
    return Outcome(
        *(T if k in _SHARED else T.unflatten(0, c.shape[:-1]) for k, T in enumerate(found))
    )


def _solve_shapes(c: Tensor, b: Tensor, *others: Any) -> Outcome:
    batch, size, max_iter = c.shape[:-1], c.shape[-1] + others[3], others[9]
    return Outcome(
        x=c.new_empty(*batch, size),
        y=c.new_empty(b.shape),
        s=c.new_empty(*batch, size),
        value=c.new_empty(batch),
        errors=c.new_empty(*batch, 3),
        codes=c.new_empty(batch, dtype=torch.long),
        iterations=c.new_empty(batch, dtype=torch.long),
        history=c.new_empty(results.history_length(max_iter), 2, dtype=torch.float32),
        method=c.new_empty(METHOD_LENGTH, dtype=torch.uint8),
        reductions=c.new_empty(REDUCTIONS_LENGTH, dtype=torch.uint8),
    )


def _solve_backward(
    for_x: Tensor,
    for_y: Tensor,
    for_s: Tensor,
    for_value: Tensor,
    x: Tensor,
    y: Tensor,
    s: Tensor,
    codes: Tensor,
    c: Tensor,
    b: Tensor,
    values: Tensor,
    places: Tensor,
    layout: Sequence[int],
    bounds: int,
    rounding: float,
) -> tuple[Tensor, Tensor, Tensor]:
    program = unpack(Packed(c, b, values, places, layout, bounds, rounding))
    gradient, solution = _as_point(for_x, for_y, for_s), _as_point(x, y, s)
    found = _gradient.pull_back(program, solution, codes.flatten(), gradient, for_value.flatten())
    return tuple(T.unflatten(0, c.shape[:-1]) for T in found)  # type: ignore[return-value]


def _solve_backward_shapes(for_x: Tensor, for_y: Tensor, *_: Any) -> list[Tensor]:
    return [T.new_empty(T.shape) for T in (for_x, for_y, for_y)]


def _as_point(*parts: Any) -> Point:
    return Point(*(part.flatten(0, -2) for part in parts))


def _keep(arguments: Sequence[Any], outputs: Sequence[Tensor]) -> Sequence[Any]:
    found = Outcome(*outputs)
    return found.x, found.y, found.s, found.codes, *arguments[:_FIELDS]


def _pull(*given: Any) -> tuple[Tensor, ...]:
    """The gradients for c, b and A. The last is of rank two, and is formed out here."""
    (x, y), packed = given[4:6], Packed(*given[-_FIELDS:])
    for_c, for_b, through_point = solve_sdp_backward(*given)
    rows, vectors = -torch.stack([y, through_point], 1), torch.stack([for_c, x], 1)
    return for_c[:, : packed.c.shape[1]], for_b, outer_values(packed, rows, vectors)


solve_sdp_backward = define(
    "solve_sdp_backward", _solve_backward, _solve_backward_shapes, shared=["places"]
)
solve_sdp = define(
    "solve_sdp",
    _solve,
    _solve_shapes,
    Gradient(outputs=4, inputs=3, keep=_keep, pull=_pull),
    shared=["places", *_SHARED],
)
