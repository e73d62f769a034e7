"""Factorisations whose gradients stay finite.

Where values are tied, their vectors are not functions of the matrix. The rotation among them, which
torch would divide by zero to get, is then left out of the gradient.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstarm.kernels import decompositions
from torchstarm.kernels.decompositions import hermitian_part
from torchstarm.kernels.gradients import Pullback, attach, divide, is_tracked, pairs, resolution
from torchstarm.kernels.spectral import from_eigenpairs


def svd(matrices: Tensor, full_matrices: bool) -> tuple[Tensor, ...]:
    """U, S and Vᴴ. Complex vectors get a fixed phase, so that any loss of them has a gradient."""
    factors: tuple[Tensor, ...] = decompositions.svd(matrices, full_matrices)
    if is_tracked(matrices):
        factors = attach(_svd_pullback, factors, [matrices], *factors)
    if not matrices.is_complex() or matrices.numel() == 0:
        return factors
    U, values, Vh = factors
    turns = _turns(U)
    if (spare := Vh.shape[-2] - U.shape[-1]) != 0:
        return U * turns, values, Vh * pad(turns, (0, spare), value=1).mH
    return U * turns, values, Vh * turns.mH


def svdvals(matrices: Tensor) -> Tensor:
    if not is_tracked(matrices):
        return decompositions.svdvals(matrices)
    return values_of(matrices, decompositions.svd(matrices))


def values_of(matrices: Tensor, thin_svd: tuple[Tensor, Tensor, Tensor]) -> Tensor:
    """The singular values of an SVD that was made without autograd, with their gradient."""
    return attach(_svdvals_pullback, thin_svd, [matrices], thin_svd[1])[0]


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of Hermitian matrices, with phases fixed as in `svd`."""
    values, vectors = decompositions.eigh(matrices)
    if is_tracked(matrices):
        values, vectors = attach(_eigh_pullback, [values, vectors], [matrices], values, vectors)
    return values, with_fixed_phases(vectors)


def eigvalsh(matrices: Tensor) -> Tensor:
    if not is_tracked(matrices):
        return decompositions.eigvalsh(matrices)
    values, vectors = decompositions.eigh(matrices)
    return attach(_eigvalsh_pullback, [vectors], [matrices], values)[0]


def qr(matrices: Tensor, mode: str) -> tuple[Tensor, ...]:
    Q, R = decompositions.qr(matrices, mode)
    return attach(_qr_pullback, [Q, R], [matrices], Q, R) if is_tracked(matrices) else (Q, R)


def with_fixed_phases(columns: Tensor) -> Tensor:
    """Complex columns turned so that the largest entry of each is positive."""
    return columns * _turns(columns) if columns.is_complex() and columns.numel() else columns


def _turns(columns: Tensor) -> Tensor:
    peaks = columns.detach().abs().argmax(-2, keepdim=True)
    return columns.gather(-2, peaks).sgn().conj()


def _skew(matrices: Tensor) -> Tensor:
    return matrices - matrices.mH


def _svdvals_pullback(U: Tensor, values: Tensor, Vh: Tensor) -> Pullback:
    left = U * (values > 0)[..., None, :]  # as for |x| at 0, take the subgradient 0
    return lambda gradient: [(left * gradient[..., None, :]) @ Vh]


def _eigvalsh_pullback(vectors: Tensor) -> Pullback:
    return lambda gradient: [from_eigenpairs(gradient, vectors)]


def _svd_pullback(U: Tensor, values: Tensor, Vh: Tensor) -> Pullback:
    count, floor = values.shape[-1], resolution(values)
    row, column = pairs(values)
    over_gaps, over_sums = divide(0.5, column - row, 0, floor), divide(0.5, column + row, 0, floor)
    reciprocals = divide(1, column, 0, floor)

    def split(vectors: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The pull on rotations within the span of the leading vectors, and on leaving it."""
        leading, spare = vectors[..., :count], vectors[..., count:]
        within = leading.mH @ gradient[..., :count]
        if vectors.shape[-2] == count:
            return _skew(within), torch.zeros_like(leading)
        leaving = gradient[..., :count] - leading @ within
        return _skew(within), (leaving - spare @ (gradient[..., count:].mH @ leading)) * reciprocals

    def pullback(for_U: Tensor, for_values: Tensor, for_Vh: Tensor) -> tuple[Tensor]:
        (left, leaving_left), (right, leaving_right) = split(U, for_U), split(Vh.mH, for_Vh.mH)
        core = (left + right) * over_gaps + (left - right) * over_sums + for_values.diag_embed()
        thin_U, thin_Vh = U[..., :count], Vh[..., :count, :]
        return ((thin_U @ core + leaving_left) @ thin_Vh + thin_U @ leaving_right.mH,)

    return pullback


def _eigh_pullback(values: Tensor, vectors: Tensor) -> Pullback:
    row, column = pairs(values)
    over_gaps = divide(1, column - row, 0, resolution(values))

    def pullback(for_values: Tensor, for_vectors: Tensor) -> tuple[Tensor]:
        core = (vectors.mH @ for_vectors) * over_gaps + for_values.diag_embed()
        return (hermitian_part(vectors @ core @ vectors.mH),)

    return pullback


def _qr_pullback(Q: Tensor, R: Tensor) -> Pullback:
    (p, width), q = Q.shape[-2:], R.shape[-1]
    count = min(p, q)
    # A column that depends on earlier ones does not determine its column of Q, which is held still.
    leading = R[..., :count, :count]
    pivots = leading.diagonal(dim1=-2, dim2=-1)[..., None, :]
    determined = pivots.abs() > resolution(leading.abs().flatten(-2))
    triangle = torch.where(determined, leading, torch.eye(count, dtype=R.dtype, device=R.device))

    def pullback(for_Q: Tensor, for_R: Tensor) -> tuple[Tensor]:
        within = Q.mH @ for_Q
        twist = _skew(within - for_R @ R.mH)
        pull = Q @ ((twist.tril() + twist.tril(-1)) / 2)[..., :count]
        if width < p:
            pull = pull + for_Q - Q @ within
        pull = torch.linalg.solve_triangular(
            triangle.mH, pull * determined, upper=False, left=False
        )
        return (Q @ for_R + pad(pull, (0, q - count)),)

    return pullback
