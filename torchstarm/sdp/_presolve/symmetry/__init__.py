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
# From these sizes a search is a negligible part of the work. It then goes ahead if the screen may
# have been misled by the way in which overlapping constraints are written.
_HEAVY_ORDER, _HEAVY_ROWS = 200, 2000


def by_symmetry(program: Program, noise: float) -> Reduced | None:
    """Numbers count as equal if they differ by `noise` times the largest of their kind."""
    if not _is_eligible(program) or is_plainly_generic(program, noise):
        return None
    rng = np.random.default_rng(0)
    data = Data(program, rng)
    if not is_promising(data, noise, rng) and not _may_be_disguised(data):
        return None
    span = RowSpace(data)
    classes = find_subspace(data, span, noise, rng)
    return None if classes is None else restrict(program, data, span, classes, noise, rng)


def _is_eligible(program: Program) -> bool:
    A = program.A
    if program.cone.order < _SMALLEST_ORDER or not program.b.numel() or A.columns is not None:
        return False
    return len(A.rows) == 1 and all(p.cone.is_matrix and len(p.values) == 1 for p in A.parts)


def _may_be_disguised(data: Data) -> bool:
    order = max(cone.order for cone in data.cones)
    is_heavy = order >= _HEAVY_ORDER and data.m >= max(_HEAVY_ROWS, 4 * order)
    return is_heavy and data.has_overlaps
