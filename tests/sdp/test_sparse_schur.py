"""Every formula for the Schur complement of sparse constraints, against its definition."""

import numpy as np
import pytest
import torch

from tests.reference import assert_close, numpy, random
from torchstarm.sdp._program import schur_formulas, sparse_schur
from torchstarm.sdp._program.dense import DenseConstraints
from torchstarm.sdp._program.schur_formulas import ByLines, ByPairs
from torchstarm.sdp._program.sparse import SparseConstraints, from_entries


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("formula", [ByPairs, ByLines])
@pytest.mark.parametrize("heavy_from", [0, 40, 10_000])
def test_the_schur_complement(dtype, count, formula, heavy_from, device, monkeypatch):
    def choose(shape, entries):
        piece = shape.pieces(entries)
        return 0, 0, piece.bincount()[piece] >= heavy_from, formula

    monkeypatch.setattr(sparse_schur, "_cheapest", choose)
    monkeypatch.setattr(schur_formulas, "_PART_ENTRIES", 2**12)
    n, m = 20, 30
    density = torch.tensor([1.0, 0.2, *[0.003] * (m - 2)])[:, None, None, None]
    A = random(m, count, n, n, dtype=dtype) * (torch.rand(m, count, n, n) < density)
    entries = A.to(device).to_sparse()
    sparse = from_entries(count, n, m, entries.indices(), entries.values()[None])
    assert isinstance(sparse, SparseConstraints)
    A = (A + A.mH) / 2
    left, right = random(2, 2, count, n, n, dtype=dtype, seed=1)
    products = (left.mH @ left)[:, None] @ A @ (right.mH @ right)[:, None]
    expected = np.einsum("ikab,tjkba->tij", numpy(A), numpy(products))
    for constraints in (sparse, DenseConstraints(A[None].to(device))):
        assert_close(constraints.schur(left.to(device), right.to(device)), expected.real)
