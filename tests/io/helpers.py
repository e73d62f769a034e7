import contextlib

import numpy as np
import pytest

import torchstarm as ts


def assert_loads_as(expected, path, *key, **options):
    tensor, expected = ts.io.load(path, *key, **options), np.atleast_3d(expected)
    assert tensor.shape == expected.shape
    assert tensor.is_contiguous()
    np.testing.assert_array_equal(tensor, expected)


def levels(bits, *shape):
    """Random values of that depth, with both its ends."""
    values = np.random.default_rng(bits).integers(0, 2**bits, shape)
    values.flat[:2] = 0, 2**bits - 1
    return values.astype(np.uint8 if bits <= 8 else np.uint16)


@contextlib.contextmanager
def matlab_73(path):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        yield file
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
