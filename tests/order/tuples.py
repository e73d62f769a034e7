"""Tuples of transforms, and the Kronecker matrices that they stand for."""

import functools

import numpy as np

from tests import reference

SHAPE = (4, 3)
ROW_ORTHOGONAL = [
    ("dct", "haar"),
    ("dft", "dft"),
    ("dft", "weighted"),
    ("identity", "dft"),
    ("fourier_matrix", "fourier_matrix"),
    ("unitary", "dft"),
]
OBLIQUE = [("invertible", "dft"), ("dct", "complex")]
KINDS = [*ROW_ORTHOGONAL, *OBLIQUE]


def transforms(kinds, shape=SHAPE):
    """What to pass as M, and its explicit matrix."""
    members, matrices = zip(*map(reference.transform, kinds, shape), strict=True)
    return members, functools.reduce(np.kron, matrices)


def name(value):
    return "-".join(map(str, value)) if isinstance(value, tuple) else None
