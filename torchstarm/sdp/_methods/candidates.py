"""Judging the iterates of any method, and keeping the best of each item."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.status import OPTIMAL, STALLED
from torchstarm.sdp._program.certificate import ZERO_VALUE, Residuals, errors_at, residuals_at
from torchstarm.sdp._program.program import Answer, Point, Program


class Offer(NamedTuple):
    """
    Attributes:
        best: the earlier answer, or the new point where that is better.
        error: of the new point, in norms.
        is_final: whether it is so good that a method should stop.
    """

    best: Answer
    residuals: Residuals
    error: Tensor
    is_final: Tensor


def rough_error(residuals: Residuals) -> Tensor:
    """The errors in norms, for b and c of length 1. They are cheap, but prove nothing."""
    gap = residuals.doubt / residuals.value.clamp_min(ZERO_VALUE)
    return torch.stack([*residuals.norms, gap]).amax(0).nan_to_num(math.inf, math.inf)


def offer(
    program: Program, best: Answer, point: Point, tol: float, is_outside: Tensor | None = None
) -> Offer:
    """Judge a point, unless it `is_outside` the cone. The full test waits for the rough one."""
    residuals = residuals_at(program, point)
    error = rough_error(residuals)
    error = error if is_outside is None else error.masked_fill(is_outside, math.inf)
    if not (is_near := error <= tol).any():
        return Offer(keep_better(best, point, error), residuals, error, is_near)
    best, is_final = keep_proved(program, best, point, residuals, error, tol)
    return Offer(best, residuals, error, is_final)


def keep_better(best: Answer, point: Point, error: Tensor) -> Answer:
    """All that there is to do while no rough `error` is within the tolerance."""
    return best.improved(_is_better(best, error), point, error, best.proof)


def keep_proved(
    program: Program, best: Answer, point: Point, residuals: Residuals, error: Tensor, tol: float
) -> tuple[Answer, Tensor]:
    """Keep the point where it is better or passes the full test, and say where it is final."""
    is_near = error <= tol
    errors = errors_at(program, point, residuals, tol, is_near)
    meets = is_near & (errors.worst() <= tol)
    proof = best.proof.masked_fill(meets, OPTIMAL)
    best = best.improved(_is_better(best, error) | meets, point, error, proof)
    return best, meets & (errors.unresolved <= tol)


def _is_better(best: Answer, error: Tensor) -> Tensor:
    return (best.proof == STALLED) & (error < best.error)
