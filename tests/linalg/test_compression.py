import itertools

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference as ref
from tests.reference import assert_close
from torchstarm.linalg import CompressedTensor, compress, low_rank


@pytest.mark.parametrize("kind", ref.ROW_ORTHOGONAL)
def test_low_rank_is_nearer_than_any_rival_of_its_rank(kind, device):
    M, matrix = ref.transform(kind, 4)
    A = ref.random(5, 4, 4, device=device)
    best = low_rank(A, 2, M)
    values = np.linalg.svd(ref.slices(A, matrix))[1] / np.linalg.norm(matrix, axis=1)[:, None]
    assert_close((A - best).norm(), np.linalg.norm(values[:, 2:]))
    rivals = low_rank(best + 0.01 * ref.random(20, 5, 4, 4, device=device), 2, M)
    assert ((A - rivals).flatten(1).norm(dim=1) > (A - best).norm()).all()


@pytest.mark.parametrize("kind", ["dct", "weighted"])
@pytest.mark.parametrize("error", [0.1, 0.3, 0.6])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_no_smaller_multirank_meets_the_error(kind, error, scale, device):
    M, matrix = ref.transform(kind, 3)
    A = ref.random(4, 3, 3, device=device)
    U, S, Vh = np.linalg.svd(ref.slices(A, matrix), full_matrices=False)

    def meets(ranks):
        kept = S * (np.arange(3) < np.array(ranks)[:, None])
        difference = ref.tensor(U * kept[:, None] @ Vh, matrix) - ref.numpy(A)
        return np.linalg.norm(difference) <= error * A.norm()

    fewest = min(map(sum, filter(meets, itertools.product(range(4), repeat=3))))
    ranks = compress(scale * A, M, error=error).multirank.tolist()
    assert meets(ranks)
    assert sum(ranks) == fewest


@pytest.mark.parametrize(("kind", "stored_m"), [("dct", 0), ("dft", 0), ("orthogonal", 36)])
def test_the_ratio_counts_what_the_file_holds(kind, stored_m, device, tmp_path):
    M = ref.transform(kind, 6)[0]
    small = compress(low_rank(ref.random(30, 20, 6, device=device), 2, M), M, error=0)
    assert small.multirank.tolist() == [2] * 6
    assert small.ratio == pytest.approx(3600 / (6 * 2 * 50 + stored_m))
    small.save(tmp_path / "small.npz")
    with np.load(tmp_path / "small.npz") as arrays:
        assert arrays["factors"].size == 6 * 2 * 50


def test_a_zero_tensor_stores_nothing(device):
    small = compress(torch.zeros(3, 2, 4, device=device), "dft")
    assert (small.ratio, small.error) == (np.inf, 0)
    assert_close(small.reconstruct(), np.zeros((3, 2, 4)))


def test_training_m_later_changes_nothing(device):
    M = torch.tensor(ref.transform("fourier_matrix", 4)[1], device=device, requires_grad=True)
    A = ref.random(3, 3, 4, device=device).requires_grad_()
    small = compress(A, ts.transforms.from_matrix(M), error=0)
    M.detach().zero_()
    assert_close(small.reconstruct(), A)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64, torch.complex64])
@pytest.mark.parametrize("kind", ["haar", "dft", "weighted", "fourier_matrix", "unitary"])
def test_a_saved_tensor_loads_unchanged(kind, dtype, device, tmp_path):
    A = ref.random(2, 5, 4, 4, dtype=dtype, device=device)
    small = compress(A, ref.transform(kind, 4)[0], error=0.3)
    small.save(tmp_path / "any name")
    loaded = CompressedTensor.load(tmp_path / "any name", device=device)
    assert torch.equal(loaded.reconstruct(), small.reconstruct())
    assert torch.equal(loaded.multirank, small.multirank)
    assert (repr(loaded), loaded.dtype) == (repr(small), dtype)


@pytest.fixture
def saved(tmp_path):
    compress(ref.random(5, 4, 3), "dct", error=0.3).save(tmp_path / "small.npz")
    return tmp_path / "small.npz"


def test_a_file_is_replaced_only_on_request_and_only_whole(saved, monkeypatch):
    before, other = saved.read_bytes(), compress(torch.ones(2, 2, 2), "dct")
    with pytest.raises(FileExistsError):
        other.save(saved)

    def fail_midway(file, **arrays):
        file.write(b"PK")
        raise OSError("disk full")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fail_midway)
        with pytest.raises(OSError, match="disk full"):
            other.save(saved, overwrite=True)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])
    other.save(saved, overwrite=True)
    assert CompressedTensor.load(saved).shape == (2, 2, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "format version 3"),
        ({"M": np.array([{}])}, "allow_pickle"),
        ({"M": "wavelet"}, "wavelet"),
        ({"dtype": "load"}, "dtype load"),
        ({"multirank": np.array([9, 0, 0])}, "between 0 and 4"),
        ({"multirank": np.array([1, 1])}, "multirank must be"),
        ({"factors": np.ones(3)}, "factors must be"),
    ],
)
def test_inconsistent_files_are_refused(saved, change, message):
    with np.load(saved) as archive:
        arrays = dict(archive)
    np.savez(saved, **arrays | change)
    with pytest.raises(ValueError, match=message):
        CompressedTensor.load(saved)


def test_damaged_and_foreign_files_are_refused(saved):
    whole = saved.read_bytes()
    np.savez(saved, X=np.ones(3))
    for content in (saved.read_bytes(), whole[:-100], b"", b"plain text"):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match=r"cannot load .*small\.npz"):
            CompressedTensor.load(saved)
