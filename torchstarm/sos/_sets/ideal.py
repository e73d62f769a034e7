"""The equalities' share of a certificate: the span of their products with monomials.

The SDP has no free variables, so it matches coefficients only modulo that span. The multipliers
of the equalities are found afterwards, from what is left over.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from torchstarm.sos._monomials import up_to
from torchstarm.sos._polynomials import Exponents, Terms, times
from torchstarm.sos._sets.problem import SetProblem

# A product within this angle of the span of the others follows from them.
_DEPENDENT = 1e-11


class _Component(NamedTuple):
    """Products that share monomials. On the `pivots` among those, their matrix is Q·R."""

    products: np.ndarray
    pivots: np.ndarray
    Q: np.ndarray
    R: np.ndarray


class Ideal:
    """The products of degree up to the problem's.

    Args:
        blur: the share of the equalities' coefficients that may be rounding.

    Attributes:
        factors: for each product, the place of its equality, and its monomial.
        touched: which monomials occur in a product.
        quotient: a basis of the functionals that vanish on the span, as rows.
    """

    def __init__(self, problem: SetProblem, equalities: list[Terms], blur: float) -> None:
        self.factors: list[tuple[int, Exponents]] = [
            (place, monomial)
            for place, (h, terms) in enumerate(zip(problem.region.zero, equalities, strict=True))
            if terms
            for monomial in up_to(problem.degree - h.degree, h.dimension)
        ]
        entries = [
            (float(c), row, problem.places[times(monomial, e)])
            for row, (place, monomial) in enumerate(self.factors)
            for e, c in equalities[place].items()
        ]
        values, rows, columns = np.reshape(entries, (-1, 3)).T
        shape = len(self.factors), len(problem.places)
        products = csr_array((values, (rows.astype(int), columns.astype(int))), shape)
        self.touched = np.bincount(products.indices, minlength=shape[1]) > 0
        self._components: list[_Component] = []
        self.quotient = self._eliminate(products, max(_DEPENDENT, blur))

    def weights(self, coefficients: np.ndarray) -> np.ndarray:
        """Of the products that add up to a polynomial of their span."""
        weights = np.zeros(len(self.factors))
        for products, pivots, Q, R in self._components:
            weights[products] = Q @ scipy.linalg.solve_triangular(R, coefficients[pivots], "T")
        return weights

    def _eliminate(self, products: csr_array, negligible: float) -> csr_array:
        """By pivoted QR of each connected component, which leaves the other monomials free."""
        size = products.shape[1]
        labels = connected_components(abs(products.T) @ abs(products), directed=False)[1]
        owners, is_free = labels[products.indices[products.indptr[:-1]]], np.ones(size, dtype=bool)
        entries = [(np.ones(size), np.arange(size), np.arange(size))]
        for label in np.unique(owners):
            rows, columns = np.flatnonzero(owners == label), np.flatnonzero(labels == label)
            matrix = products[rows][:, columns].toarray()
            Q, R, order = scipy.linalg.qr(matrix, mode="economic", pivoting=True)
            rank = np.count_nonzero(np.abs(R.diagonal()) > negligible)
            if not rank:  # all of it is rounding, and SciPy 1.13 refuses an empty system
                continue
            pivots, free = np.split(columns[order], [rank])
            self._components.append(_Component(rows, pivots, Q[:, :rank], R[:rank, :rank]))
            is_free[pivots] = False
            weights = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:])
            i, j = np.nonzero(np.abs(weights) > 1e-14)
            entries.append((-weights[i, j], free[j], pivots[i]))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        return coo_array((values, tuple(places)), (size, size)).tocsr()[np.flatnonzero(is_free)]
