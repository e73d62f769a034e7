"""Judging the iterates of any method, and keeping the best of each item."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import norm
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
    errors = torch.stack([norm(residuals.primal), norm(residuals.dual), gap])
    return errors.amax(0).nan_to_num(math.inf, math.inf)


def offer(
    program: Program, best: Answer, point: Point, tol: float, is_outside: Tensor | bool = False
) -> Offer:
    """Judge a point, unless it `is_outside` the cone. The full test waits for the rough one."""
    residuals = residuals_at(program, point)
    error = rough_error(residuals).masked_fill(torch.zeros_like(best.retry) | is_outside, math.inf)
    is_final = meets = error <= tol
    if meets.any():
        errors = errors_at(program, point, residuals, tol)
        meets = meets & (errors.worst() <= tol)
        is_final = meets & (errors.unresolved <= tol)
    is_better = meets | ((best.proof == STALLED) & (error < best.error))
    best = best.improved(is_better, point, error, torch.where(meets, OPTIMAL, STALLED))
    return Offer(best, residuals, error, is_final)
