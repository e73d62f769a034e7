"""Find a program's symmetry, and with it a smaller program that has the same solutions.

`screen` turns most programs away. `subspace` finds which entries of X can be equal or zero,
`blocks` makes such matrices block diagonal, and `restriction` writes the program in those blocks.
"""

import numpy as np

from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._presolve.symmetry.data import Data
from torchstarm.sdp._presolve.symmetry.restriction import restrict
from torchstarm.sdp._presolve.symmetry.rows import RowSpace
from torchstarm.sdp._presolve.symmetry.screen import is_plainly_generic, is_promising
from torchstarm.sdp._presolve.symmetry.subspace import find_subspace
from torchstarm.sdp._program.program import Program

# With fewer coordinates, even the screen would be a noticeable part of the work.
_SMALLEST_ORDER = 10
# The products that a projection onto the constraints' span may take, in a usual and a full search.
_STEPS, _THOROUGH_STEPS = 100, 2000
# The screen may spend this share of the solver's work on each projection, if that buys some steps.
_SHARE, _FEWEST_STEPS = 2e-3, 8


def by_symmetry(program: Program, noise: float, is_thorough: bool) -> Reduced | None:
    """Numbers count as equal if they differ by `noise` times the largest of their kind.

    Unless it `is_thorough`, it searches only where that looks worthwhile.
    """
    is_screened = not is_thorough
    if not _is_eligible(program):
        return None
    if is_screened and (program.cone.order < _SMALLEST_ORDER or is_plainly_generic(program, noise)):
        return None
    rng = np.random.default_rng(0)
    data = Data(program, rng)
    if is_screened and not _passes_the_screen(data, noise, rng):
        return None
    span = RowSpace(data, _THOROUGH_STEPS if is_thorough else _STEPS)
    classes = find_subspace(data, span, noise, rng)
    return None if classes is None else restrict(program, data, span, classes, noise, rng)


def _is_eligible(program: Program) -> bool:
    A = program.A
    if not program.b.numel() or A.columns is not None or len(A.rows) > 1:
        return False
    return all(part.cone.is_matrix and len(part.values) == 1 for part in A.parts)


def _passes_the_screen(data: Data, noise: float, rng: np.random.Generator) -> bool:
    """With the constraints as written, or else, where that is cheap enough, with their span."""
    if is_promising(data, RowSpace(data, 0), noise, rng):
        return True
    # In operations of a matrix product: a solve by the cheaper method, and a product with AAᵀ.
    cubes = sum(cone.size * (cone.order + 100) for cone in data.cones)
    work = min(5 * data.m**3 + 700 * cubes, 6000 * cubes) + 1.5e9
    steps = min(int(_SHARE * work / (1e6 + 60 * len(data.rows) + 30 * data.size)), _STEPS)
    if steps < _FEWEST_STEPS or not data.has_overlaps:
        return False
    return is_promising(data, RowSpace(data, steps), noise, rng)
