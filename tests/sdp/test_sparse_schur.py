"""Every formula for the Schur complement of sparse constraints, against its definition."""

import itertools

import numpy as np
import pytest
import torch

from tests.reference import assert_close, numpy, random
from torchstarm._iterative.items import as_rows
from torchstarm.sdp._program import schur_formulas, sparse_schur
from torchstarm.sdp._program.dense import DenseConstraints
from torchstarm.sdp._program.schur_formulas import ByLines, ByPairs
from torchstarm.sdp._program.sparse import SparseConstraints, from_entries


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("formula", "heavy_from"), [*itertools.product([ByPairs, ByLines], [0, 40, 10_000]), (None, 0)]
)
def test_the_schur_complement(dtype, count, formula, heavy_from, device, monkeypatch, request):
    def choose(shape, entries):
        piece = shape.pieces(entries)
        return 1e20, 0, piece.bincount()[piece] >= heavy_from, formula

    kernels = [] if formula else request.getfixturevalue("compiled")
    monkeypatch.setattr(sparse_schur, "_cheapest", choose)
    monkeypatch.setattr(schur_formulas, "_PART_ENTRIES", 2**12)
    n, m = 20, 30
    density = torch.tensor([1.0, 0.2, *[0.003] * (m - 2)])[:, None, None, None]
    A = random(m, count, n, n, dtype=dtype) * (torch.rand(m, count, n, n) < density)
    A[2:4, :, 7] = random(2, count, n, dtype=dtype, seed=2)  # a row and its mirror image
    entries = A.to(device).to_sparse()
    sparse = from_entries(count, n, m, entries.indices(), entries.values()[None])
    assert isinstance(sparse, SparseConstraints)
    A = (A + A.mH) / 2
    X, S = (F @ F.mH for F in random(2, 2, count, n, 2 * n, dtype=dtype, seed=1))
    D = 1 + torch.rand(2, count, 1, n, dtype=torch.float64)
    products = (D.mT * X * D)[:, None] @ A @ (D.mT * S.inverse() * D)[:, None]
    expected = np.einsum("ikab,tjkba->tij", numpy(A), numpy(products))
    scaling = sparse.cone.scaling(as_rows(X).to(device), as_rows(S).to(device))
    for constraints in (sparse, DenseConstraints(A[None].to(device))):
        assert_close(constraints.schur(scaling, D.to(device), False), expected.real)
    assert ("sparse_schur" in kernels) == (formula is None and device.type == "cpu")
