"""Changes of units: of each row, of each coordinate, and of b and c as wholes."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchstarm._iterative.items import norm, or_one
from torchstarm._iterative.loop import Run
from torchstarm._iterative.status import STALLED
from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._program.operator import shared
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.sizes import reciprocal, sizes_at, worth_of_squares

# Each pass halves the logarithm of the imbalance, so these undo any that double precision can hold.
# They end sooner once this many more like the last would still be even.
_PASSES, _SETTLED = 12, 8
# Scales within this ratio of each other gain nothing, and would spoil rows that are orthogonal.
_EVEN = 4.0
# The data only hint at the solution's sizes, so they must be further apart to be acted on.
_PLAINLY_UNEVEN = 8.0
# A point says nothing of the solution's sizes unless its error is below this.
_TELLING = 1e-1


def equilibrate(program: Program, tried: Sequence[Answer]) -> Reduced:
    """Scale the coordinates so that X and S are of one size in each, and the rows to length 1."""
    step = with_columns(program, None)
    is_telling = _is_telling(tried[-1]) if tried else None
    if is_telling is not None and is_telling.any():
        from_point = _evened(columns_at(program, tried[-1].point))
        columns = torch.where(is_telling[:, None], from_point, _columns_from_data(program))
        step = with_columns(program, shared(columns))
    elif not _looks_even(step.program):
        step = with_columns(program, shared(_columns_from_data(program)))

    def undo(run: Run[Answer]) -> Run[Answer]:
        if (is_telling := _is_telling(run.best)).any():
            is_telling &= _is_uneven(columns_at(step.program, run.best.point))[:, 0]
            run = replace(run, best=run.best._replace(retry=run.best.retry | is_telling))
        return step.undo(run)

    return step._replace(undo=undo)


def normalise(program: Program, tried: Sequence[Answer]) -> Reduced:
    """Scale b and c to length 1. If one is zero, so is an optimal x, or an optimal y and s."""
    b_size, c_size = norm(program.b)[:, None], norm(program.c)[:, None]
    primal, dual = or_one(b_size), or_one(c_size)

    def forward(point: Point) -> Point:
        return Point(point.x / primal, point.y / dual, point.s / dual)

    def undo(run: Run[Answer]) -> Run[Answer]:
        x, y, s = run.best.point
        is_ray = run.best.is_ray[:, None]
        x_unit, y_unit = b_size.masked_fill(is_ray, 1), c_size.masked_fill(is_ray, 1)
        return replace(run, best=run.best.at(Point(x * x_unit, y * y_unit, s * y_unit)))

    scaled = Program(program.A, program.b / primal, program.c / dual, program.rounding)
    return Reduced(scaled, forward, undo)


def with_columns(program: Program, columns: Tensor | None) -> Reduced:
    """X = D·X̂·D for D = diag(columns), which keeps the cone; and rows of length 1."""
    A = program.A if columns is None else program.A.scaled(columns=columns)
    rows = 1 / or_one(A.row_norms())
    entries = 1 if columns is None else program.cone.outer(columns)

    def forward(point: Point) -> Point:
        return Point(point.x / entries, point.y / rows, point.s * entries)

    def undo(run: Run[Answer]) -> Run[Answer]:
        x, y, s = run.best.point
        return replace(run, best=run.best.at(Point(x * entries, y * rows, s / entries)))

    scaled = Program(A.scaled(rows), rows * program.b, entries * program.c, program.rounding)
    return Reduced(scaled, forward, undo)


def columns_at(program: Program, point: Point) -> Tensor:
    """The scales under which a point's X and S are of one size in each coordinate."""
    sizes = sizes_at(program, point, 1)
    x, s = sizes.x().nan_to_num(0, 0), sizes.s.nan_to_num(0, 0)
    worth = _typical(x * s)  # stands in for a size that nothing gives
    if not (is_known := (x * s).any(1, keepdim=True)).all():
        X, S = program.cone.diagonal(point.x), program.cone.diagonal(point.s)
        own = torch.maximum(torch.maximum(x, X) * torch.maximum(s, S), worth_of_squares(program, x))
        worth = torch.where(is_known, worth, or_one(own.mean(1, keepdim=True)))
    x, s = (
        torch.where(x > 0, x, worth * reciprocal(s)),
        torch.where(s > 0, s, worth * reciprocal(x)),
    )
    ratio = x * reciprocal(s)
    return torch.where(ratio > 0, ratio, _typical(ratio)) ** 0.25


def _looks_even(program: Program) -> bool:
    """A quick look at a program with unit rows, which spares most the search for scales."""
    cone, squares = program.cone, program.A.squared()
    terms = squares.adjoint(torch.ones_like(program.b)), squares.adjoint(program.b**2), program.c**2
    low, high = cone.line_sums(torch.cat(terms)).aminmax(dim=1)
    return bool((high <= _EVEN**4 * low).all())


def _columns_from_data(program: Program) -> Tensor:
    """Even out the columns of A as Ruiz does (RAL-TR-2001-034), and with them b against c.

    A alone leaves some scales open, such as those of independent blocks. So each coordinate also
    gets a guess of its X from the right sides of its rows, and of its S from its costs.
    """
    cone, columns = program.cone, program.c.new_ones(len(program.c), program.cone.order)
    # Weights that no scaling changes, or a column that grew would draw more growth to itself.
    pattern = program.A.mapped(torch.sign)
    pattern = pattern.scaled(reciprocal(pattern.row_sums()))
    even = reciprocal(cone.line_sums(pattern.adjoint(torch.ones_like(program.b[:1]))))
    shares = reciprocal(cone.line_sums(pattern.adjoint(program.b.abs().sign())))
    counts = reciprocal(cone.line_sums(program.c.abs().sign()))
    for done in range(_PASSES):
        scaled = with_columns(program, shared(columns)).program
        mass = even * cone.line_sums(scaled.A.squared().adjoint(torch.ones_like(scaled.b[:1])))
        x = shares * cone.line_sums(pattern.adjoint(scaled.b**2))
        s = counts * cone.line_sums(scaled.c**2)
        change = (_centred(x) / _centred(s) / _centred(mass) ** 2) ** 0.125
        if not done:
            is_uneven = _is_uneven(change, _PLAINLY_UNEVEN)
            if not is_uneven.any():
                break
        columns = torch.where(is_uneven, columns * change, 1)
        if not _is_uneven(change**_SETTLED).any():
            break
    return _evened(columns).nan_to_num(1, 1)


def _is_telling(answer: Answer) -> Tensor:
    return (answer.proof == STALLED) & (answer.error < _TELLING)


def _is_uneven(columns: Tensor, ratio: float = _EVEN) -> Tensor:
    return columns.amax(1, keepdim=True) > ratio * columns.amin(1, keepdim=True)


def _evened(columns: Tensor) -> Tensor:
    return torch.where(_is_uneven(columns), _centred(columns), 1)


def _centred(sizes: Tensor) -> Tensor:
    """Over the typical one, which also stands in for those that are zero."""
    return or_one(sizes / _typical(sizes))


def _typical(sizes: Tensor) -> Tensor:
    """The geometric mean of those that are not zero."""
    count = sizes.count_nonzero(1).clamp_min(1)
    return (or_one(sizes).log().sum(1) / count).exp()[:, None]
