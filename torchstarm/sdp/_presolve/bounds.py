"""Set aside the bounds that seem not to bind, and the variables that seem too dear to use.

Each belongs to a coordinate that meets no other: the slack of an inequality, or a variable with a
penalty. A guess costs only time, since the answer is checked, and what it breaks is brought back.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import norm, or_one
from torchstarm._iterative.loop import Run
from torchstarm._iterative.status import STALLED
from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._program.operator import shared
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.sizes import felt_from, reciprocal

# A bound or a penalty is set aside if it is this many times what the other data suggest.
_LOOSE = 1e3
# An answer that breaks several brings back those within this factor of the one it breaks most.
_TOGETHER = 1e3
# After this many attempts all are back.
_GUESSES = 3


class _Aside(NamedTuple):
    """Masks of the bounds, of their slacks, and of the penalised coordinates."""

    rows: Tensor
    slacks: Tensor
    dear: Tensor


def set_aside(program: Program, tried: Sequence[Answer]) -> Reduced | None:
    aside = _suspects(program) if len(tried) < _GUESSES else None
    if aside is None:
        return None
    for answer in tried:
        rows, dear = _broken(program, aside, answer)
        # With no solution and no ray to learn from, what is missing cannot be told.
        is_lost = (answer.proof == STALLED)[:, None]
        rows, dear = aside.rows & ~rows & ~is_lost, aside.dear & ~dear & ~is_lost
        aside = _with_rows(program, aside.slacks, rows, dear)
    if not any(mask.any() for mask in aside):
        return None

    A, b, c, cone = program.A, program.b, program.c, program.cone
    kept_rows, kept = (~aside.rows).to(c.dtype), (~(aside.slacks | aside.dear)).to(c.dtype)
    entries = cone.outer(kept)
    # What is set aside stays in place, with no constraints and a cost that holds it at zero.
    idle = cone.embed(1 - kept) * or_one(norm(entries * c) / cone.order**0.5)[:, None]
    relaxed = A.scaled(shared(kept_rows), shared(kept))

    def forward(point: Point) -> Point:
        return Point(entries * point.x, kept_rows * point.y, entries * point.s + idle)

    def undo(run: Run[Answer]) -> Run[Answer]:
        x, y, s = entries * run.best.x, kept_rows * run.best.y, entries * run.best.s
        is_point, slacks = ~run.best.is_ray[:, None], cone.embed(aside.slacks.to(c.dtype))
        room = (b * is_point - A.apply(x)) / A.apply(slacks)
        pattern = A.mapped(torch.sign)
        x = x + slacks * pattern.adjoint(torch.where(aside.rows, room, 0).relu())
        s = s + cone.embed(aside.dear * cone.diagonal(A.adjoint(y) - c * is_point).relu())
        best = run.best.at(Point(x, y, s))
        is_broken = torch.cat(_broken(program, aside, best), 1).any(1)
        is_lost = (best.proof == STALLED) & torch.cat([aside.rows, aside.dear], 1).any(1)
        best = best._replace(retry=best.retry | is_broken | is_lost)
        return replace(run, best=best, codes=run.codes.masked_fill(is_broken, STALLED))

    guessed = Program(relaxed, kept_rows * b, entries * c - idle, program.rounding)
    return Reduced(guessed, forward, undo, is_guess=True)


def _suspects(program: Program) -> _Aside | None:
    A, b, c, cone = program.A, program.b, program.c, program.cone
    apart = 1 - cone.identity(c[:1])
    if (coupling := cone.line_sums(apart * c.abs())).all():
        return None
    squares, cost = A.squared(), cone.diagonal(c)
    is_alone = coupling + cone.line_sums(apart * squares.adjoint(torch.ones_like(b[:1]))) == 0
    if not (is_alone & (cost <= 0)).any():
        return None

    # A slack is in one row, and grows with its right side. One that is in none is merely unused.
    uses = cone.diagonal(A.mapped(torch.sign).adjoint(torch.ones_like(b[:1])))
    grows = (uses == 1) & (cone.diagonal(A.adjoint(b.sign())) > 0)
    slacks = is_alone & (cost == 0) & (grows | (uses == 0))
    is_bound = squares.apply(cone.embed(slacks.to(c.dtype))) > 0
    reach = b.abs() * reciprocal(A.row_norms())
    usual = torch.nn.functional.pad(reach * ~is_bound, (0, 1)).amax(1, keepdim=True)
    limits = b.abs().masked_fill(reach <= 64 * program.rounding * usual, math.inf)
    X = felt_from(squares, limits).nan_to_num(0, 0) * ~slacks
    terms = squares.apply(cone.outer(X)).sqrt()
    rows = is_bound & (terms > 0) & (b.abs() > _LOOSE * terms)

    y_squares = reciprocal(squares.apply(cone.outer(reciprocal(cone.line_sums(c**2).sqrt()))))
    dear = is_alone & (-cost > _LOOSE * cone.diagonal(squares.adjoint(y_squares)).sqrt())
    return _with_rows(program, slacks, rows, dear)


def _with_rows(program: Program, slacks: Tensor, rows: Tensor, dear: Tensor) -> _Aside:
    """A slack stays in the program as long as its row does."""
    in_use = program.cone.diagonal(program.A.squared().adjoint((~rows).to(program.b.dtype))) > 0
    return _Aside(rows, slacks & ~in_use, dear)


def _broken(program: Program, aside: _Aside, answer: Answer) -> tuple[Tensor, Tensor]:
    """The bounds that an answer exceeds, and the penalties that it would pay: those met first."""
    A, cone = program.A, program.cone
    x = answer.x * cone.outer((~aside.slacks).to(answer.x.dtype))
    used = torch.where(aside.rows, A.apply(x) / program.b, 0)
    price = torch.where(aside.dear, cone.diagonal(A.adjoint(answer.y) / program.c), 0)
    most = torch.cat([used, price], 1).amax(1, keepdim=True)
    limit = torch.maximum(most / _TOGETHER, ~answer.is_ray[:, None])  # a ray goes on for ever
    return used > limit, price > limit
