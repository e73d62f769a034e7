"""The smallest partition subspace that holds a solution.

Its members are constant on classes of entries. It must hold the objective and the shortest solution
of the constraints, and be closed under squares and under the projection onto the constraints' span:
Permenter and Parrilo, Mathematical Programming 181 (2020). Each condition is imposed on a random
member, as in Brosch and de Klerk, Optimization Methods and Software 37 (2022).
"""

from collections.abc import Callable

import numpy as np

from torchstarm.sdp._presolve.symmetry.classes import Partition
from torchstarm.sdp._presolve.symmetry.data import Data, as_matrices, largest
from torchstarm.sdp._presolve.symmetry.rows import RowSpace

# A subspace with more than this share of the dimensions does not repay the change of basis.
_WORTHWHILE = 0.75
# Squares are free of the data's rounding.
_EXACT = 1e-11


def find_subspace(
    data: Data, span: RowSpace, noise: float, rng: np.random.Generator, is_late: Callable[[], bool]
) -> Partition | None:
    """The classes of the entries, or None as soon as there are too many, or no time is left."""
    was_exact, A = span.is_exact, data.matrix
    dimension = sum(
        cone.count * (cone.order**2 if cone.is_complex else cone.order * (cone.order + 1) // 2)
        for cone in data.cones
    )
    classes = Partition(_diagonal(data))
    shortest = span.spanned(data.b)
    classes.refine(span.objective(), noise * largest(data.c))
    classes.refine(shortest, noise * largest(shortest))
    _set_imaginary_parts_apart(data, classes)
    while span.is_exact == was_exact:
        projected = span.spanned(A @ classes.draw(rng))
        has_changed = classes.refine(projected, noise * max(largest(projected), 1))
        squares = _squares(data, classes.draw(rng))
        has_changed |= classes.refine(squares, _EXACT * largest(squares))
        has_changed |= _set_imaginary_parts_apart(data, classes)
        if span.is_exact != was_exact:
            break
        if classes.count - 1 > _WORTHWHILE * dimension or is_late():
            return None
        if not has_changed:
            return classes
    return find_subspace(data, span, noise, rng, is_late)  # afresh, with AᵀA throughout


def _diagonal(data: Data) -> np.ndarray:
    labels = np.zeros(data.size, np.intp)
    for cone, blocks in data.blocks(labels):
        blocks[:, range(cone.order), range(cone.order), 0] = 1
    return labels


def _set_imaginary_parts_apart(data: Data, classes: Partition) -> bool:
    """One may have the value of a real part, but its mirror image has the opposite one."""
    if not any(cone.is_complex for cone in data.cones):
        return False
    marks = np.zeros(data.size)
    for _, blocks in data.blocks(marks):
        blocks[..., 1:] = 1
    return classes.refine(marks * (classes.labels > 0), 0.5)


def _squares(data: Data, vector: np.ndarray) -> np.ndarray:
    """Of the Hermitian part of each block, in place."""
    for cone, blocks in data.blocks(vector):
        X = as_matrices(blocks)
        if cone.is_complex:
            X = X + X.conj().swapaxes(1, 2)
            X = X @ X / 4
            blocks[..., 0], blocks[..., 1] = X.real, X.imag
        else:
            blocks[..., 0] = X @ X.swapaxes(1, 2)
    return vector
