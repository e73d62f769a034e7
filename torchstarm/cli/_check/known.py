"""Data with a planted structure, and closed forms. NumPy alone, so that they share no fault."""

from collections.abc import Callable

import numpy as np


def gaussian(*shape: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def dct(n3: int) -> np.ndarray:
    rows = np.cos(np.pi * np.outer(np.arange(n3), np.arange(n3) + 0.5) / n3)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def slices(A: np.ndarray, M: np.ndarray | None = None) -> np.ndarray:
    """The transformed slices `(..., n3, n1, n2)`; under the DCT unless M is given."""
    return np.moveaxis(A @ (dct(A.shape[-1]) if M is None else M).T, -1, -3)


def tensor(matrices: np.ndarray, M: np.ndarray | None = None) -> np.ndarray:
    inverse = dct(matrices.shape[-3]).T if M is None else np.linalg.inv(M)
    return np.moveaxis(matrices, -3, -1) @ inverse.T


def slicewise(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda *tensors: tensor(function(*map(slices, tensors)))


def product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return tensor(slices(A) @ slices(B))


def circular_product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The product under the DFT."""
    n3 = A.shape[-1]
    shifted = np.stack([np.roll(B, shift, -1) for shift in range(n3)])
    return np.einsum("ijs,sjkt->ikt", A, shifted)


def with_spectrum(values: np.ndarray, *batch: int) -> np.ndarray:
    """Random symmetric matrices with these eigenvalues."""
    vectors = np.linalg.qr(gaussian(*batch, len(values), len(values))).Q
    return vectors * values @ vectors.swapaxes(-1, -2)


def symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def shrink(matrices: np.ndarray, tau: float) -> np.ndarray:
    U, values, Vh = np.linalg.svd(matrices, full_matrices=False)
    return U * np.maximum(values - tau, 0)[..., None, :] @ Vh


def project_psd(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric(matrices))
    return vectors * np.maximum(values, 0)[..., None, :] @ vectors.swapaxes(-1, -2)


def leading_projector(matrices: np.ndarray) -> np.ndarray:
    """The X ⪰ 0 of trace 1 that maximises ⟨C, X⟩."""
    leading = np.linalg.eigh(symmetric(matrices)).eigenvectors[..., -1:]
    return leading @ leading.swapaxes(-1, -2)


def fill_corner(matrices: np.ndarray, rank: int) -> np.ndarray:
    """[[A, B], [C, CA⁻¹B]], which has the least nuclear norm if B and C are small beside A."""
    return matrices[..., :rank] @ np.linalg.solve(
        matrices[..., :rank, :rank], matrices[..., :rank, :]
    )
