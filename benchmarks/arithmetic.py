"""The floating-point operations of torch's products, factorisations and FFTs.

These are the leading terms of the usual algorithms. For `eigh` and `svd` they cover the reduction
to tridiagonal or bidiagonal form and its undoing, and leave out the iteration between the two.
Elementwise passes and reductions count as nothing.
"""

import math
from typing import Any

import torch
from torch import Tensor

# Where the left factor is among the arguments.
_LEFT_FACTORS = {"mm": 0, "bmm": 0, "mv": 0, "dot": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}
# In cubes of the order.
_FACTORISATIONS = {
    "linalg_cholesky_ex": 1 / 3,
    "cholesky_inverse": 2 / 3,
    "linalg_lu_factor_ex": 2 / 3,
    "linalg_inv_ex": 2,
    "linalg_eigvalsh": 4 / 3,
    "_linalg_eigh": 10 / 3,
}
# In multiplications by the matrix.
_SUBSTITUTIONS = {"linalg_solve_triangular": 1, "cholesky_solve": 2, "linalg_lu_solve": 2}


def flops(name: str, arguments: Any, keywords: dict[str, Any], result: Any) -> float:
    """Real operations: a complex multiplication and addition is eight."""
    if name.startswith("_fft_"):
        length = math.prod(
            (result if name == "_fft_c2r" else arguments[0]).shape[i] for i in arguments[1]
        )
        size = max(arguments[0].numel(), result.numel())
        return (5 if name == "_fft_c2c" else 2.5) * size * math.log2(length)
    count = _in_its_field(name, arguments, keywords, result)
    return 4 * count if count and arguments[0].is_complex() else count


def _in_its_field(name: str, arguments: Any, keywords: dict[str, Any], result: Any) -> float:
    if name in _LEFT_FACTORS:
        left = arguments[_LEFT_FACTORS[name]]
        density = 1 if left.layout == torch.strided else left._nnz() / max(left.numel(), 1)
        return 2 * result.numel() * left.shape[-1] * density
    if name.startswith("_embedding_bag"):  # a sparse product
        return 2 * arguments[1].numel() * arguments[0].shape[-1]
    if name in _FACTORISATIONS:
        return _FACTORISATIONS[name] * _cubes(arguments[0])
    if name in _SUBSTITUTIONS:
        order = result.shape[-2 if keywords.get("left", True) else -1]
        return _SUBSTITUTIONS[name] * result.numel() * order
    if name == "_linalg_solve_ex":
        return 2 / 3 * _cubes(arguments[0]) + 2 * result[0].numel() * arguments[0].shape[-1]
    if name in ("linalg_qr", "_linalg_svd", "linalg_svdvals"):
        A, has_vectors = arguments[0], name != "linalg_svdvals" and result[0].numel() > 0
        tall = A.numel() * min(A.shape[-2:])
        triangle = 2 * tall - 2 / 3 * _cubes(A)
        if name == "linalg_qr":
            return triangle * (1 + has_vectors)
        # A tall matrix is cheaper by way of its QR factorisation.
        return min(2 * triangle, 2 * tall + 2 * _cubes(A)) + 4 * tall * has_vectors
    return 0


def _cubes(matrices: Tensor) -> int:
    return matrices.shape[:-2].numel() * min(matrices.shape[-2:]) ** 3
