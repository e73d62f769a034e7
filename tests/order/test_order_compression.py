"""Compression under a tuple M, and the second file format."""

from pathlib import Path

import numpy as np
import pytest
import torch

from tests import reference
from tests.order.tuples import SHAPE, name, transforms
from tests.reference import assert_close, random
from torchstarm.linalg import CompressedTensor, compress

FIXTURES = Path(__file__).parent.parent / "fixtures"


def fixture_tensor():
    """What the saved file holds. It has M-rank 2 under any M."""
    i, j, k, m, n = np.ogrid[:5, :4, :4, :2, :3]
    return np.cos(i + 0.5 * j * (k + 1) + 0.3 * j * m * n + 0.7 * n + m)


@pytest.mark.parametrize(
    "kinds", [("dft", "dft"), ("weighted", "dft"), ("unitary", "haar")], ids=name
)
def test_a_saved_tensor_meets_its_error_and_loads_unchanged(kinds, device, tmp_path):
    (M, matrix), A = transforms(kinds), random(2, 5, 4, *SHAPE, device=device)
    small = compress(A, M, error=0.3)
    assert torch.equal(
        small.multirank.flatten(1), compress(A.flatten(3), matrix, error=0.3).multirank
    )
    assert_close(
        (small.reconstruct() - A).flatten(1).norm(dim=1) / A.flatten(1).norm(dim=1), small.error
    )
    assert (small.error <= 0.3).all()
    small.save(tmp_path / "small.npz")
    loaded = CompressedTensor.load(tmp_path / "small.npz", device=device)
    assert torch.equal(loaded.reconstruct(), small.reconstruct())
    assert (repr(loaded), loaded.shape) == (repr(small), A.shape)


def test_the_ratio_counts_half_of_the_slices_and_only_the_small_matrices():
    A = random(5, 4, *SHAPE)
    assert compress(A, ("dft", "dft"), error=0).ratio == 240 / (12 * 4 * 9)
    assert compress(A, ("dft", np.eye(3)), error=0).ratio == 240 / (12 * 4 * 9 + 9)


def test_a_file_of_format_2_still_loads(device):
    saved = CompressedTensor.load(FIXTURES / "compressed_v2.npz", device=device)
    assert (saved.M[0], saved.M[2]) == ("dft", "dft")
    assert_close(saved.M[1], reference.H)
    assert saved.multirank.shape == (4, 2, 3)
    assert_close(saved.reconstruct(), fixture_tensor(), 1e-5)


def test_a_single_transform_still_writes_format_1(tmp_path):
    compress(random(3, 3, 4), ("dct",)).save(tmp_path / "small.npz")
    with np.load(tmp_path / "small.npz") as archive:
        assert (archive["format_version"], archive["M"]) == (1, "dct")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tube_axes": 10**12}, "M3"),
        ({"tube_axes": 1.5}, "tube_axes"),
        ({"tube_axes": 2}, "multirank must be"),
        ({"M1": np.eye(3)}, r"M\[1\] is 3×3"),
        ({"shape": np.array([4, 4, 2, 3])}, "no tensor has shape"),
    ],
)
def test_inconsistent_files_are_refused(change, message, tmp_path):
    with np.load(FIXTURES / "compressed_v2.npz") as archive:
        np.savez(tmp_path / "small.npz", **dict(archive) | change)
    with pytest.raises(ValueError, match=message):
        CompressedTensor.load(tmp_path / "small.npz")
