"""The user's polynomial, monomials and M, checked and turned into numbers."""

from decimal import Decimal
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from torchstarm._inputs import check_count, check_positive
from torchstarm.kernels import precision
from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._expressions import as_monomial, as_polynomial, as_variables
from torchstarm.sos._monomials import Products, default_basis, given_basis
from torchstarm.sos._polynomials import Exponents, with_power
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
        degree: that of the certificate.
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
        degree: int | None = None,
    ) -> None:
        self.variables = as_variables(variables)
        self.f = as_polynomial(f, self.variables)
        matrix = _real_row_orthogonal(M, symmetry)
        self.n3, self.device, self.matrix = len(matrix), matrix.device, to_numpy(matrix)
        self.tol = max(check_positive(tol, "tol"), 64 * precision.epsilon(matrix.dtype))
        self.unit = min([wide.ONE, *map(abs, self.f.terms.values())])

        given = None if monomials is None else given_basis(monomials, self.variables)
        self.degree = self._degree(degree, given)
        self.basis, self.products = self._monomials(given, free_constant)
        self.monomials = self.named(self.basis)
        self.products.check_size()

        self.labels = np.array(
            range(self.n3) if symmetry is None else tied_slices(symmetry, matrix)
        )
        rows = wide.array(self.matrix * _above_rounding(self.matrix))
        self.unit_rows = np.array([row / wide.norm(row) for row in rows])
        mixes = np.count_nonzero(rows) > self.n3
        self.epsilon = Decimal(precision.epsilon(matrix.dtype) if mixes else 0)

    def _degrees(self) -> dict[str, int]:
        """Of what the certificate must cover, by name."""
        return {"f": self.f.degree}

    def _degree(self, degree: int | None, basis: list[Exponents] | None) -> int:
        needs = self._degrees() | {"the squares of monomials": 2 * max(map(sum, basis or [()]))}
        name, least = max(needs.items(), key=lambda need: need[1])
        if degree is None:
            return least + least % 2
        if (degree := check_count(degree, "degree", minimum=0)) < least:
            raise ValueError(
                f"degree must be at least {least}, that of {name}, got {degree}. It is the degree "
                "of the certificate, which is twice the order of the relaxation"
            )
        return degree

    def _monomials(
        self, basis: list[Exponents] | None, free_constant: bool
    ) -> tuple[list[Exponents], Products]:
        """ξ, and the monomials that have a coefficient to match."""
        if basis is None:
            # A form whose variables fill whole tubes has no room for a constant.
            fills_tubes = self.n3 > 1 and self.f.dimension % self.n3 == 0
            constant = [self.f.constant] if free_constant and not fills_tubes else []
            support = [*self.f.terms, *constant]
            if self.n3 > 1 and self.degree > self.f.degree + 1:  # for n3 = 1 it would be trimmed
                support.append(with_power(self.f.constant, 0, self.degree // 2 * 2))
            basis = default_basis(support, self.f.dimension, self.n3)
        if len(basis) % self.n3:
            raise ValueError(
                f"the number of monomials must be a multiple of n3 = {self.n3}, got "
                f"{len(basis)}. Choose another size of M, or add or drop some with monomials="
            )
        return basis, Products(basis, self.f.terms)

    def may_follow(self, monomials: tuple[sympy.Expr, ...]) -> bool:
        """Whether a result with these monomials can be meant as a warm start."""
        return len(monomials) == len(self.monomials)

    def tubes(self, basis: list[Exponents]) -> int:
        return -(-len(basis) // self.n3)

    def named(self, basis: list[Exponents]) -> tuple[sympy.Expr, ...]:
        """As expressions, with zeros to fill the last tube."""
        zeros = [sympy.S.Zero] * (-len(basis) % self.n3)
        return (*(as_monomial(exponents, self.variables) for exponents in basis), *zeros)

    def from_points(self, points: list[np.ndarray]) -> Tensor | None:
        """Wide points as the rows of a tensor, in order. None if there are none."""
        rows = [point.astype(float).tolist() for point in points]
        if rows:  # coordinates that differ only by noise must tie
            low, extent = np.min(rows, 0), np.ptp(rows, 0) + 1e-3 * np.abs(rows).max(0) + 1e-300
            rows.sort(key=lambda row: np.round((row - low) / extent, 3).tolist())
        dtype = precision.widest(torch.float32, self.device)
        return torch.tensor(rows, dtype=dtype, device=self.device) if rows else None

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
