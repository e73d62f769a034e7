"""From a lowered program to its outcome: reduce, iterate, undo, certify and report."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative import status
from torchstarm._iterative.items import or_one
from torchstarm._iterative.loop import Run
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Approach, Progress
from torchstarm._iterative.status import INFEASIBLE, OPTIMAL, STALLED, UNBOUNDED
from torchstarm.sdp._attempts.direct import as_given
from torchstarm.sdp._attempts.symmetric import through_symmetry
from torchstarm.sdp._methods.plan import check_options
from torchstarm.sdp._program.certificate import inner
from torchstarm.sdp._program.program import Answer, Program
from torchstarm.sdp._result import METHOD_LENGTH, REDUCTIONS_LENGTH, encoded

_ADVICE = "Raise tol; the problem may be ill-conditioned, or have no strictly feasible point."


class Outcome(NamedTuple):
    """A solution or a ray of each item, with the fields of `SDPResult` as tensors."""

    x: Tensor
    y: Tensor
    s: Tensor
    value: Tensor
    errors: Tensor
    codes: Tensor
    iterations: Tensor
    history: Tensor
    method: Tensor
    reductions: Tensor


def solve(
    program: Program, options: Options, wants_accuracy: bool, reduce: bool | None = False
) -> Outcome:
    """If one `wants_accuracy` in the point, and not only in the value, polishing is the default.

    A `reduce` of None stands for `"auto"`.
    """
    check_options(options)
    _check_finite(program)
    with Progress("sdp", 1, options.progress) as bar:
        progress = Approach(bar, 1, options.tol)
        # The low-rank method needs constraints of a form that a change of basis may not keep.
        if reduce is False or options.method == "low_rank":
            found = as_given(program, options, wants_accuracy, progress)
        else:
            found = through_symmetry(program, options, wants_accuracy, progress, bool(reduce))
        run, errors, methods, note = found
        progress.finish()
    if options.tol < program.rounding:  # the answer cannot be returned that accurately
        run.codes[run.codes == OPTIMAL], errors = STALLED, errors.clamp_min(program.rounding)
    worst = torch.maximum(errors.amax(1), run.best.error)
    status.warn_if_short(
        "the SDP solver", run.codes.squeeze(), worst.squeeze(), options.tol, _ADVICE
    )
    return _report(program, run, errors, "+".join(dict.fromkeys(methods)), note)


def _check_finite(program: Program) -> None:
    """Lowering names a bad entry, but sees none under `torch.compile` or `vmap`."""
    data = program.c, program.b, *(part.values for part in program.A.parts)
    if not torch.stack([T.sum() for T in data]).isfinite().all():
        raise ValueError("the data of an SDP must be finite, but for h = +inf")


def _report(program: Program, run: Run[Answer], errors: Tensor, method: str, note: str) -> Outcome:
    """A ray is scaled to gain or to lose exactly 1."""
    (x, y, s), infeasible, unbounded = (
        run.best.point,
        run.codes == INFEASIBLE,
        run.codes == UNBOUNDED,
    )
    value = inner(program.c, x)
    gain, loss = or_one(value * unbounded), or_one(-inner(program.b, y) * infeasible)
    point = x / gain[:, None], y / loss[:, None], s / loss[:, None]
    value = value.masked_fill(infeasible, -math.inf).masked_fill(unbounded, math.inf)
    counts = run.codes, run.iterations, run.history()
    words = encoded(method, METHOD_LENGTH, x.device), encoded(note, REDUCTIONS_LENGTH, x.device)
    return Outcome(*point, value, errors, *counts, *words)
