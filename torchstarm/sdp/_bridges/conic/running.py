"""Calling the solver on a form."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchstarm._iterative.options import Options
from torchstarm._iterative.status import OPTIMAL, ConvergenceWarning
from torchstarm._warnings import withholding
from torchstarm.kernels import precision
from torchstarm.sdp._ops import solve_sdp
from torchstarm.sdp._pipeline import Outcome
from torchstarm.sdp._program.packed import Packed

# A solution is sharpened if its constraints, made dense, have at most this many entries. That gets
# this many iterations, of which a quarter may be Newton steps, to reach this error.
_SHARPENED_ENTRIES, _SHARPENING_ITERATIONS, _SHARP = 2**23, 12, 1e-11
# The share of the interior point that a sharpened one keeps. It is more if that point is far within
# tol, since cvxpy may invert the result to evaluate the objective.
_INSIDE, _MOST_INSIDE = 1e-3, 0.1


def run(program: Packed, options: Options, start: Sequence[Tensor]) -> Outcome:
    """Unless `polish` is chosen, the result is both accurate and just inside the cones.

    cvxpy evaluates the objective anew, and one such as x²/y has no value on their boundary.
    """
    found = _called(program, replace(options, polish=bool(options.polish)), start)
    is_cheap = program.b.shape[1] * program.c.shape[1] <= _SHARPENED_ENTRIES
    is_wanted = options.polish is None and options.method != "admm" and is_cheap
    left = (options.max_iter or math.inf) - int(found.iterations.max())
    if not (is_wanted and (found.codes == OPTIMAL).all() and left > 0):
        return found
    limit, tol = int(min(left, _SHARPENING_ITERATIONS)), min(options.tol, _SHARP)
    sharpening = replace(options, tol=tol, max_iter=limit, method="auto", polish=True)
    sharp = _called(program, sharpening, found[:3])
    share = (_INSIDE * options.tol / found.errors.amax(1, True)).clamp(_INSIDE, _MOST_INSIDE)
    is_better = (sharp.errors.amax(1) < found.errors.amax(1))[:, None]
    x, y, s = (
        torch.where(is_better, new.lerp(old, share), old)
        for new, old in zip(sharp[:3], found[:3], strict=True)
    )
    return found._replace(x=x, y=y, s=s, iterations=found.iterations + sharp.iterations)


def _called(program: Packed, options: Options, start: Sequence[Tensor]) -> Outcome:
    fits = [part.shape for part in start[:2]] == [program.c.shape, program.b.shape]
    seconds = None if options.deadline == math.inf else max(options.deadline - time.monotonic(), 0)
    tol = max(options.tol, 100 * precision.epsilon(program.c.dtype))
    limits = tol, options.max_iter, seconds, options.progress
    choices = options.kernel, options.method, options.polish, False, False, False
    with withholding(ConvergenceWarning):  # it is the verdict on the model that counts
        return Outcome(*solve_sdp(*program, *(start if fits else [None] * 3), *limits, *choices))
