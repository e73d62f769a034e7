"""The linear equations ⟨A^μ, Q⟩ = f_μ that match a Gram tensor to a polynomial.

They are kept in the transform domain, with one block for each group of tied slices:
f = Σₖ zₖᵀ Q̂ₖ zₖ, where zₖ lists the polynomials of slice k.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, hstack, kron

from torchstarm.sos._monomials import Products

# An equation within this angle of the span of the others counts as following from them.
_DEPENDENT = 1e-5


class Rows:
    """Linear equations on symmetric blocks, which are flattened and joined.

    Attributes:
        orders: of the blocks.
        shape: of the array that holds them all.
        independent: the rows that the others follow from.
        are_disjoint: whether each entry of a block is in one equation, so that none is rounded.
    """

    def __init__(self, matrix: csr_array, orders: list[int], are_disjoint: bool = False) -> None:
        self.matrix, self.orders, self.are_disjoint = matrix, orders, are_disjoint
        self.shape: tuple[int, ...] = (matrix.shape[1],)
        self._find_independent_rows()

    def split(self, blocks: np.ndarray) -> list[np.ndarray]:
        pieces = np.split(blocks.ravel(), np.cumsum([n * n for n in self.orders], dtype=int))
        return [piece.reshape(n, n) for piece, n in zip(pieces[:-1], self.orders, strict=True)]

    def identity(self) -> np.ndarray:
        blocks = [np.zeros(0), *(np.eye(n).ravel() for n in self.orders)]
        return np.concatenate(blocks).reshape(self.shape)

    def coefficients(self, blocks: np.ndarray) -> np.ndarray:
        return self.matrix @ blocks.ravel()

    def moments(self, y: np.ndarray) -> np.ndarray:
        """The blocks of Σ y_μ A^μ."""
        return (self.matrix.T @ y).reshape(self.shape)

    def least_blocks(self, coefficients: np.ndarray) -> np.ndarray:
        """The least solution of the independent equations, PSD or not. Not for disjoint ones."""
        y = np.zeros(len(coefficients))
        if len(rows := self.independent):
            y[rows] = scipy.linalg.cho_solve((self._factor, False), coefficients[rows])
        return self.moments(y)

    def mismatch(self, coefficients: np.ndarray) -> np.ndarray:
        """By how much the dependent equations fail when the independent ones hold."""
        return self._relations @ coefficients

    def refutation(self, coefficients: np.ndarray) -> np.ndarray:
        """A y with Σ y_μ A^μ = 0 and y·coefficients < 0, if the equations have no solution."""
        return -self._relations.T @ self.mismatch(coefficients)

    def _find_independent_rows(self) -> None:
        """For n3 > 1 most equations follow from the rest, or contradict them."""
        size = self.matrix.shape[0]
        overlaps = self.matrix @ self.matrix.T
        if self.are_disjoint:
            self.independent = np.flatnonzero(overlaps.diagonal())
            dependent = np.flatnonzero(overlaps.diagonal() == 0)
            places = (np.arange(len(dependent)), dependent)
            self._relations = csr_array((np.ones(len(dependent)), places), (len(dependent), size))
            return
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(overlaps.toarray(), tol=_DEPENDENT**2)
        self.independent, dependent = np.split(order - 1, [rank])
        self._factor = factor[:rank, :rank]
        weights = factor[:rank, rank:]
        if weights.size:  # SciPy 1.13 refuses an empty system
            weights = scipy.linalg.solve_triangular(self._factor, weights)
        relations = np.zeros((size - rank, size))
        relations[:, self.independent] = -weights.T
        relations[np.arange(size - rank), dependent] = 1
        self._relations = csr_array(relations)


class Equations(Rows):
    """The map from blocks `(count, n, n)` to the coefficients of their polynomial.

    Args:
        slices: `(n3, n, monomials)`: the coefficients of each zₖ.
    """

    def __init__(self, products: Products, slices: np.ndarray, labels: np.ndarray) -> None:
        count, n = labels.max() + 1, slices.shape[1]
        are_disjoint = len(slices) == 1 and np.count_nonzero(slices) == n
        super().__init__(assemble(products, slices, labels), count * [n], are_disjoint)
        self.products, self.shape = products, (count, n, n)

    def with_psd_moments(self, y: np.ndarray) -> np.ndarray:
        """y plus enough of the moments of a Gaussian to undo slightly negative eigenvalues."""
        powers = np.array(self.products.exponents)
        odd_products = np.cumprod(np.arange(-1.0, min(powers.max(), 100) + 1, 2).clip(1))
        gaussian = (odd_products.take(powers // 2, mode="clip") * (powers % 2 == 0)).prod(1)
        lowest, room = (np.linalg.eigvalsh(self.moments(v)).min() for v in (y, gaussian))
        return y - 2 * lowest / room * gaussian if lowest < 0 < room else y


def assemble(products: Products, slices: np.ndarray, labels: np.ndarray) -> csr_array:
    """The A^μ as sparse rows, over the flattened blocks."""
    pairs = products.pairs.ravel()
    shape = (len(products.exponents), len(pairs))
    collect = csr_array((np.ones(len(pairs)), (pairs, np.arange(len(pairs)))), shape)
    transposed = slices.swapaxes(1, 2)
    blocks = [
        sum(collect @ kron(z, z, "csr") for z in map(csr_array, transposed[labels == label]))
        for label in range(labels.max() + 1)
    ]
    matrix = csr_array(hstack(blocks))
    matrix.data[np.abs(matrix.data) < 1e-14] = 0
    matrix.eliminate_zeros()
    return matrix
