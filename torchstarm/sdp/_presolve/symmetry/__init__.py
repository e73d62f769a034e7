"""Find a program's symmetry, and with it a smaller program that has the same value.

`glance` and `screen` turn most programs away. `subspace` finds which entries of X can be equal or
zero, `blocks` makes such matrices block diagonal, and `restriction` rewrites the program in them.
"""

from collections.abc import Callable

import numpy as np

from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._presolve.symmetry.blocks import find_blocks
from torchstarm.sdp._presolve.symmetry.data import Data
from torchstarm.sdp._presolve.symmetry.glance import is_plainly_generic, is_plainly_symmetric
from torchstarm.sdp._presolve.symmetry.restriction import Restriction
from torchstarm.sdp._presolve.symmetry.rows import MOST_STEPS, STEPS, RowSpace
from torchstarm.sdp._presolve.symmetry.screen import is_promising
from torchstarm.sdp._presolve.symmetry.subspace import find_subspace
from torchstarm.sdp._program.diagonal import as_diagonal
from torchstarm.sdp._program.program import Program

# Fewer coordinates than this are not worth a glance.
_SMALLEST_ORDER = 10
# Beside less work than this, the screen itself would be felt. The interpreter adds the second.
_LIGHT_WORK, _OVERHEAD = 5e8, 1.5e9
# Beyond this order, constraints on the diagonal alone are solved in low rank sooner than searched.
_LARGEST_DIAGONAL = 1024


def by_symmetry(
    program: Program, noise: float, is_thorough: bool, is_late: Callable[[], bool]
) -> Reduced | None:
    """Numbers count as equal if they differ by `noise` times the largest of their kind.

    Unless it `is_thorough`, it searches only where that looks worthwhile.
    """
    work = _work(program)
    if not _is_eligible(program) or not (is_thorough or _catches_the_eye(program, noise, work)):
        return None
    rng = np.random.default_rng(0)
    data = Data(program, rng)
    if not (is_thorough or is_promising(data, noise, work + _OVERHEAD, rng)):
        return None
    span = RowSpace(data, MOST_STEPS if is_thorough else STEPS)
    classes = find_subspace(data, span, noise, rng, is_late)
    if classes is None or (blocks := find_blocks(data, classes, rng)) is None:
        return None
    return Restriction(program, data, span, classes, blocks, noise, rng).reduced()


def _is_eligible(program: Program) -> bool:
    """The items must share their constraints, and the cones be of matrices."""
    A = program.A
    if not program.b.numel() or A.columns is not None or len(A.rows) > 1:
        return False
    return all(part.cone.is_matrix and len(part.values) == 1 for part in A.parts)


def _catches_the_eye(program: Program, noise: float, work: float) -> bool:
    if program.cone.order < _SMALLEST_ORDER:
        return False
    if work < _LIGHT_WORK:
        return is_plainly_symmetric(program, noise)
    is_huge = max(cone.order for cone in program.cone.cones) > _LARGEST_DIAGONAL
    return not (is_plainly_generic(program, noise) or (is_huge and as_diagonal(program.A)))


def _work(program: Program) -> float:
    """Roughly the operations of a solve, by the interior-point method or by ADMM."""
    cubes = sum(cone.size * (cone.order + 100) for cone in program.cone.cones)
    return min(5 * program.b.shape[1] ** 3 + 700 * cubes, 6000 * cubes)
