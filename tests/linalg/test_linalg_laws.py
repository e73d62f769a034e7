"""Every call against NumPy on all n3 slices, over one table of transforms, dtypes and shapes."""

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference as ref
from tests.reference import assert_close
from torchstarm import linalg

SHAPES = [(1, 1, 1), (1, 1, 4), (4, 2, 1), (4, 3, 5), (2, 2, 4, 6), (0, 3, 2, 2), (2, 0, 3)]


def adjoint(slices):
    return slices.conj().swapaxes(-1, -2)


def identity_like(slices):
    return np.broadcast_to(np.eye(slices.shape[-1]), slices.shape)


class Case:
    def __init__(self, kind, dtype, shape, device):
        self.kind, self.dtype, self.device = kind, dtype, device
        *self.batch, self.n1, self.n2, self.n3 = shape
        self.M, self.matrix = ref.transform(kind, self.n3)
        self.A = self.random(self.n1, self.n2)
        self.slices = ref.slices(self.A, self.matrix)
        self.values = np.linalg.svd(self.slices, compute_uv=False)
        self.tol = 2e-4 if dtype in (torch.float32, torch.complex64) else 1e-10

    def random(self, rows, columns, seed=0):
        shape = (*self.batch, rows, columns, self.n3)
        return ref.random(*shape, dtype=self.dtype, device=self.device, seed=seed)

    def gram(self, rank, shift=0):
        B, M = self.random(self.n1, rank), self.M
        eye = ts.eye(self.n1, self.n3, M, dtype=self.dtype, device=self.device)
        return ts.product(B, ts.adjoint(B, M), M) + shift * eye

    def slices_of(self, result):
        turns_complex = self.kind in ref.COMPLEXIFYING
        assert result.dtype == (self.dtype.to_complex() if turns_complex else self.dtype)
        assert result.device.type == self.device.type
        return ref.slices(result, self.matrix)

    def values_of(self, tubes):
        return self.slices_of(tubes[..., None, :])[..., 0]

    def check(self, actual, expected, scale=None):
        assert_close(actual, expected, self.tol, scale=scale)


@pytest.fixture(params=[(kind, dtype) for kind in ref.KINDS for dtype in ref.DTYPES], ids=str)
def cases(request, device):
    return [Case(*request.param, shape, device) for shape in SHAPES]


def test_svd_and_norms_match_numpy(cases):
    for case in cases:
        r = min(case.n1, case.n2)
        for full in (True, False):
            svd = linalg.svd(case.A, case.M, full_matrices=full)
            U, S, Vh = case.slices_of(svd.U), case.values_of(svd.S), case.slices_of(svd.Vh)
            assert (U.shape[-1], Vh.shape[-2]) == ((case.n1, case.n2) if full else (r, r))
            case.check(S, case.values)
            case.check(U[..., :r] * S[..., None, :] @ Vh[..., :r, :], case.slices)
            for gram in (adjoint(U) @ U, Vh @ adjoint(Vh)):
                case.check(gram, identity_like(gram))
        case.check(case.values_of(linalg.svdvals(case.A, case.M)), case.values)
        case.check(linalg.nuclear_norm(case.A, case.M), case.values.sum((-1, -2)))
        case.check(linalg.spectral_norm(case.A, case.M), case.values.max((-1, -2), initial=0))


def test_qr_is_a_unitary_times_a_triangular_factor(cases):
    for case in cases:
        for mode in ("complete", "reduced"):
            Q, R = map(case.slices_of, linalg.qr(case.A, case.M, mode))
            assert Q.shape[-1] == (case.n1 if mode == "complete" else min(case.n1, case.n2))
            case.check(Q @ R, case.slices)
            case.check(adjoint(Q) @ Q, identity_like(adjoint(Q) @ Q))
            case.check(R, np.triu(R))
        case.check(case.slices_of(linalg.qr(case.A, case.M, "r").R), R)


def test_eigh_and_cholesky_match_numpy(cases):
    for case in cases:
        A = case.gram(2, shift=-1)
        slices = case.slices_of(A)
        L, Q = linalg.eigh(A, case.M)
        L, Q = case.values_of(L), case.slices_of(Q)
        case.check(L, np.linalg.eigvalsh(slices))
        case.check(Q * L[..., None, :] @ adjoint(Q), slices)
        case.check(adjoint(Q) @ Q, identity_like(Q))
        B = case.random(case.n1, case.n1)
        for side in "LU":
            expected = np.linalg.eigvalsh(ref.slices(B, case.matrix), side)
            case.check(case.values_of(linalg.eigvalsh(B, case.M, side)), expected)
        A = case.gram(2, shift=1)
        lower = np.linalg.cholesky(case.slices_of(A))
        case.check(case.slices_of(linalg.cholesky(A, case.M)), lower)
        case.check(case.slices_of(linalg.cholesky(A, case.M, upper=True)), adjoint(lower))


def test_inverse_solve_and_determinant_match_numpy(cases):
    for case in cases:
        A = case.gram(1, shift=4) + case.random(case.n1, case.n1, seed=1) / 4
        slices, B = case.slices_of(A), case.random(case.n2, case.n1)
        inverses = np.linalg.inv(slices)
        case.check(case.slices_of(linalg.inv(A, case.M)), inverses)
        case.check(case.slices_of(linalg.solve(A, case.A, case.M)), inverses @ case.slices)
        from_right = case.slices_of(linalg.solve(A, B, case.M, left=False))
        case.check(from_right, ref.slices(B, case.matrix) @ inverses)
        case.check(ref.numpy(linalg.det(A, case.M)) @ case.matrix.T, np.linalg.det(slices))


def test_rank_pinv_and_lstsq_of_a_deficient_tensor_match_numpy(cases):
    for case in cases:
        A = ts.product(case.random(case.n1, 1), case.random(1, case.n2, seed=1), case.M)
        slices, rank = case.slices_of(A), min(1, case.n2)
        inverses, B = np.linalg.pinv(slices, case.tol), case.random(case.n1, 2, seed=2)
        case.check(linalg.multirank(A, case.M), np.full((*case.batch, case.n3), rank))
        case.check(linalg.rank(A, case.M), np.full(case.batch, rank))
        case.check(case.slices_of(linalg.pinv(A, case.M)), inverses)
        fit = linalg.lstsq(A, B, case.M)
        case.check(case.slices_of(fit.solution), inverses @ ref.slices(B, case.matrix))
        misfit = ref.product(A, fit.solution, case.matrix) - ref.numpy(B)
        case.check(fit.residuals, (abs(misfit) ** 2).sum((-3, -1)), scale=B.abs() ** 2)
        case.check(fit.rank, np.full(case.batch, rank))
        case.check(fit.singular_values, linalg.svdvals(A, case.M))


def test_shrink_and_low_rank_match_numpy(cases):
    for case in cases:
        U, S, Vh = np.linalg.svd(case.slices, full_matrices=False)
        shrunk = U * np.maximum(S - 0.8, 0)[..., None, :] @ Vh
        case.check(case.slices_of(linalg.shrink(case.A, 0.8, case.M)), shrunk)
        for rank in (0, 1, 9) if case.kind in ref.ROW_ORTHOGONAL else ():
            best = (U * S[..., None, :])[..., :rank] @ Vh[..., :rank, :]
            case.check(case.slices_of(linalg.low_rank(case.A, rank, case.M)), best)


def test_roots_multiply_back_and_projection_matches_numpy(cases):
    for case in cases:
        A = case.gram(2)
        slices = case.slices_of(A)
        root, B = (case.slices_of(call(A, case.M)) for call in (linalg.sqrtm, linalg.psd_factor))
        case.check(root @ root, slices)
        assert (np.linalg.eigvalsh(root) > -case.tol).all()
        case.check(B @ adjoint(B), slices)
        assert B.shape[-1] == (min(2, case.n1) if A.numel() else 0)
        assert linalg.is_square(linalg.principal_minors(A, case.M), case.M).all()
        if case.kind in ref.ROW_ORTHOGONAL:
            assert linalg.is_psd(A, case.M).all()
            X = case.random(case.n1, case.n1)
            raw = ref.slices(X, case.matrix)
            L, Q = np.linalg.eigh((raw + adjoint(raw)) / 2)
            nearest = Q * np.maximum(L, 0)[..., None, :] @ adjoint(Q)
            case.check(case.slices_of(linalg.project_psd(X, case.M)), nearest)


def test_compression_meets_its_error(cases):
    for case in cases:
        for error in (0, 0.4) if case.kind in ref.ROW_ORTHOGONAL else ():
            small = linalg.compress(case.A, case.M, error=error)
            approximation, A = small.reconstruct(), ref.numpy(case.A)
            lost = (abs(ref.numpy(approximation) - A) ** 2).sum((-3, -2, -1))
            actual = np.sqrt(lost / np.maximum((abs(A) ** 2).sum((-3, -2, -1)), 1e-30))
            assert (actual <= error + case.tol).all()
            case.check(small.error, actual, scale=1)  # a share of the whole
            ranks = (np.linalg.svd(case.slices_of(approximation))[1] > case.tol).sum(-1)
            case.check(small.multirank, ranks)
