"""Reductions: what is done to a program before a method sees it, and undone afterwards."""

from collections.abc import Sequence
from functools import reduce

from torchstarm.sdp._presolve.bounds import set_aside
from torchstarm.sdp._presolve.decouple import decouple
from torchstarm.sdp._presolve.reduction import Reduced, Reduction
from torchstarm.sdp._presolve.scaling import equilibrate, normalise
from torchstarm.sdp._presolve.split import split
from torchstarm.sdp._presolve.unmix import unmix
from torchstarm.sdp._program.program import Answer, Program

# In order. One that reads earlier answers comes before any that changes the variables.
_REDUCTIONS: tuple[Reduction, ...] = (set_aside, equilibrate, unmix, decouple, split, normalise)
# Those that change only the units.
SCALINGS: tuple[Reduction, ...] = (equilibrate, normalise)


def presolve(
    program: Program, tried: Sequence[Answer], reductions: Sequence[Reduction] = _REDUCTIONS
) -> Reduced:
    """All the reductions that apply, as one."""
    steps = []
    for reduction in reductions:
        if step := reduction(program, tried):
            steps.append(step)
            program = step.program
    return Reduced(
        program,
        lambda start: reduce(lambda point, step: step.forward(point), steps, start),
        lambda found: reduce(lambda run, step: step.undo(run), reversed(steps), found),
        any(step.is_guess for step in steps),
    )
