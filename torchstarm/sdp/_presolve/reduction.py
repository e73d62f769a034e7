"""What a reduction is."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchstarm._iterative.loop import Run
from torchstarm.sdp._program.program import Answer, Point, Program


class Reduced(NamedTuple):
    """An easier program, with the way there for a warm start and the way back for a run.

    Attributes:
        is_guess: whether it may have another solution than the program that it stands for.
        note: what the result's `reductions` says of it.
    """

    program: Program
    forward: Callable[[Point], Point]
    undo: Callable[[Run[Answer]], Run[Answer]]
    is_guess: bool = False
    note: str = ""


# From a program, and the answers that earlier attempts fell short with, to an easier program, or to
# None if it does not apply. Those answers are in the user's variables.
Reduction = Callable[[Program, Sequence[Answer]], Reduced | None]
