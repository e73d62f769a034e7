"""The user's polynomial, monomials and M, checked and turned into numbers."""

from decimal import Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstarm._inputs import check_positive
from torchstarm.kernels import precision
from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._expressions import as_monomial, as_polynomial, as_variables
from torchstarm.sos._monomials import Products, default_basis, given_basis
from torchstarm.symmetry._equivariance import tied_slices
from torchstarm.symmetry._representation import Representation, check_representation, to_numpy
from torchstarm.transforms._transform import (
    NamedTransform,
    Transform,
    TransformLike,
    as_matrix,
    open_domain,
)


class Problem:
    """Everything that `decompose` and `lower_bound` share.

    Attributes:
        basis: the exponents of ξ.
        unit_rows: the rows of M at unit length, in wide arithmetic.
        labels: for each slice, the block that it shares with those tied to it.
        epsilon: the relative rounding in M, which is none if it does not mix monomials.
        unit: what counts as small where f is zero.
    """

    def __init__(
        self,
        f: Any,
        variables: Any,
        M: TransformLike,
        monomials: Any,
        symmetry: Representation | None,
        tol: float,
        *,
        free_constant: bool,
    ) -> None:
        self.variables = as_variables(variables)
        self.f = as_polynomial(f, self.variables)
        matrix = _real_row_orthogonal(M, symmetry)
        self.n3, self.device, self.matrix = len(matrix), matrix.device, to_numpy(matrix)
        self.tol = max(check_positive(tol, "tol"), 64 * precision.epsilon(matrix.dtype))
        self.unit = min([wide.ONE, *map(abs, self.f.terms.values())])

        if monomials is not None:
            self.basis = given_basis(monomials, self.variables)
        else:
            # A form whose variables fill whole tubes has no room for a constant.
            fills_tubes = self.n3 > 1 and self.f.dimension % self.n3 == 0
            constant = [self.f.constant] if free_constant and not fills_tubes else []
            self.basis = default_basis([*self.f.terms, *constant], self.f.dimension, self.n3)
        if len(self.basis) % self.n3:
            raise ValueError(
                f"the number of monomials must be a multiple of n3 = {self.n3}, got "
                f"{len(self.basis)}. Choose another size of M, or add or drop some with monomials="
            )
        self.monomials = tuple(as_monomial(exponents, self.variables) for exponents in self.basis)
        self.products = Products(self.basis, self.f.terms)
        self.products.check_size()

        self.labels = np.array(
            range(self.n3) if symmetry is None else tied_slices(symmetry, matrix)
        )
        rows = wide.array(self.matrix * _above_rounding(self.matrix))
        self.unit_rows = np.array([row / wide.norm(row) for row in rows])
        mixes = np.count_nonzero(rows) > self.n3
        self.epsilon = Decimal(precision.epsilon(matrix.dtype) if mixes else 0)

    def from_slices(self, slices: np.ndarray) -> Tensor:
        """The user's tensor with these symmetric transformed slices."""
        dtype = precision.widest(torch.float32, self.device)
        matrix, transformed = (torch.tensor(a, device="cpu") for a in (self.matrix, slices))
        domain = open_domain(matrix, len(matrix), matrix.dtype, matrix.device)
        return domain.from_slices((transformed + transformed.mT) / 2).to(self.device, dtype)


def _above_rounding(matrix: np.ndarray) -> np.ndarray:
    return np.abs(matrix) > 1e-14 * np.abs(matrix).max(1, keepdims=True)


def _real_row_orthogonal(M: TransformLike, symmetry: Representation | None) -> Tensor:
    if symmetry is not None:
        check_representation(symmetry, "symmetry")
    if isinstance(M, str):
        if symmetry is None:
            raise TypeError(
                f"M must be a Transform or a matrix, which fixes n3, got the name {M!r}; "
                "use for example ts.transforms.dct(n3), or [[1]] for ordinary sums of squares"
            )
        M = NamedTransform(M, symmetry.n3)
    matrix = as_matrix(M.matrix if isinstance(M, Transform) else M).detach()
    if matrix.is_complex():
        if matrix.imag.any():
            raise ValueError("M must be real for sums of squares, got a complex matrix")
        matrix = matrix.real
    domain = open_domain(matrix, len(matrix), matrix.dtype, matrix.device)
    domain.require_row_orthogonal("M-SOS", "B ⋆ Bᵀ would not give a sum of squares")
    return matrix
