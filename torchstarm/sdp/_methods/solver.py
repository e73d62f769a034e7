"""What an SDP method is, beyond a `Method`."""

from abc import abstractmethod
from typing import ClassVar

from torchstarm._iterative.loop import Method, Run, StateT, iterate
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Approach
from torchstarm.sdp._program.program import Answer, Program

# Costs count the operations that a matrix product does in the same time. This is the interpreter's,
# for one iteration.
OVERHEAD = 2e7


class Solver(Method[Program, StateT]):
    """One turn of a method on a program whose rows, b and c have length 1.

    Attributes:
        uses: the options that it reads, among those that not every method does.
        remedy: what to try if it does not fit in memory.
        is_warm: whether to start from the best answer so far.
        is_alone: false if another method has a turn too.
    """

    uses: ClassVar[tuple[str, ...]] = ()
    remedy: ClassVar[str] = ""
    needs_normal: ClassVar[bool] = True

    def __init__(self, options: Options, is_warm: bool, is_alone: bool = True) -> None:
        self.options, self.is_warm, self.is_alone = options, is_warm, is_alone

    @staticmethod
    @abstractmethod
    def estimate(program: Program) -> tuple[float, float]:
        """The cost of one iteration, and the memory in bytes apart from the factor of AAᵀ."""

    def solve(
        self, program: Program, run: Run[Answer], progress: Approach, limit: int | None
    ) -> Run[Answer]:
        return iterate(self, program, run, self.options, progress, limit)


def cubes(program: Program) -> float:
    # Small factorisations run far below the speed of a product; the added order accounts for it.
    return sum(cone.size * (cone.order + 100) for cone in program.cone.cones)
