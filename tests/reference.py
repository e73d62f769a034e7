"""The table of transforms that tests run over, and the algebra in plain NumPy to compare with."""

import numpy as np
import scipy.fft
import torch

ALPHA = 2**-0.5
H = ALPHA * np.array([[1.0, 1], [1, -1]])
N = np.array([[1.0, 1], [0, 1]])

REAL_ORTHOGONAL = ["identity", "dct", "haar", "orthogonal"]
ROW_ORTHOGONAL = [*REAL_ORTHOGONAL, "dft", "weighted", "fourier_matrix", "unitary"]
KINDS = [*ROW_ORTHOGONAL, "invertible", "complex"]
# Under these, real tensors have complex products.
COMPLEXIFYING = ["unitary", "complex"]
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


def haar_matrix(n3):
    """Each row contrasts the two children of a node of the dyadic tree over range(n3)."""
    rows = [np.full(n3, n3**-0.5)]
    width = 1 << (n3 - 1).bit_length()
    while width > 1:
        for start in range(0, n3 - width // 2, width):
            middle, stop = start + width // 2, min(start + width, n3)
            row = np.zeros(n3)
            row[start:middle], row[middle:stop] = 1 / (middle - start), -1 / (stop - middle)
            rows.append(row / np.linalg.norm(row))
        width //= 2
    return np.array(rows)


def transform(kind, n3):
    """What to pass as M, and its matrix."""
    rng = np.random.default_rng(n3)
    real, imaginary = rng.standard_normal((2, n3, n3))
    Q = np.linalg.qr(real)[0]
    unitary = np.linalg.qr(real + 1j * imaginary)[0]
    stretch = np.linspace(0.5, 2, n3) if n3 > 1 else np.array([1.5])
    matrix = {
        "identity": lambda: np.eye(n3),
        "dct": lambda: scipy.fft.dct(np.eye(n3), axis=0, norm="ortho"),
        "haar": lambda: haar_matrix(n3),
        "dft": lambda: np.fft.fft(np.eye(n3), axis=0),
        "orthogonal": lambda: Q,
        "weighted": lambda: stretch[:, None] * Q,
        "fourier_matrix": lambda: np.fft.ifft(np.eye(n3), axis=0, norm="ortho"),
        "unitary": lambda: unitary,
        "invertible": lambda: Q * stretch @ np.linalg.qr(imaginary)[0],
        "complex": lambda: unitary * stretch @ Q,
    }[kind]()
    return (kind if kind in ("identity", "dct", "haar", "dft") else matrix), matrix


def random(*shape, dtype=torch.float64, device="cpu", seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=dtype, device="cpu").to(device)


def numpy(value):
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().resolve_conj().resolve_neg().numpy()
    return np.asarray(value)


def slices(A, matrix):
    """All n3 transformed slices, `(..., n3, n1, n2)`."""
    return np.einsum("kl,...ijl->...kij", matrix, numpy(A))


def tensor(transformed, matrix):
    return np.einsum("lk,...kij->...ijl", np.linalg.inv(matrix), transformed)


def product(A, B, matrix):
    return tensor(slices(A, matrix) @ slices(B, matrix), matrix)


def nuclear_norm(A, matrix):
    return np.linalg.svd(slices(A, matrix), compute_uv=False).sum((-1, -2))


def assert_close(actual, expected, tol=None, *, scale=None):
    """Equal shapes, and entries equal relative to the largest finite expected one.

    Where that is zero or the remnant of a cancellation, `scale` is the size of what went in.
    """
    actual, expected = numpy(actual), numpy(expected)
    if tol is None:
        tol = 2e-4 if actual.dtype in (np.float32, np.complex64) else 1e-10
    assert actual.shape == expected.shape
    sizes = np.abs(expected if scale is None else numpy(scale))
    largest = sizes[np.isfinite(sizes)].max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * largest, equal_nan=False)
