"""Graphs with known symmetry, and their semidefinite programs."""

from itertools import combinations, product

import numpy as np
import scipy.optimize
import torch

import torchstarm as ts


def hamming(length, distances, letters=2):
    words = np.array(list(product(range(letters), repeat=length)))
    return np.isin((words[:, None] != words).sum(2), distances)


def johnson(points, size, overlaps):
    sets = np.array([np.isin(range(points), s) for s in combinations(range(points), size)], int)
    return np.isin(sets @ sets.T, overlaps)


def circulant(n, steps):
    apart = np.subtract.outer(range(n), range(n)) % n
    return np.isin(apart, steps) | np.isin(n - apart, steps)


def paley(prime):
    return circulant(prime, np.arange(1, prime) ** 2 % prime)


def strong_product(first, second):
    closed = np.kron(
        first | np.eye(len(first), dtype=bool), second | np.eye(len(second), dtype=bool)
    )
    return closed & ~np.eye(len(closed), dtype=bool)


def invariant(group, orbits, seed=0):
    """A random symmetric matrix that the group, given as matrices, permutes in regular orbits."""
    group = np.asarray(group)
    products = np.einsum("aij,bjk->abik", group, group)
    table = np.abs(products[:, :, None] - group).sum((3, 4)).argmin(2)
    values = np.random.default_rng(seed).normal(size=(orbits, orbits, len(group)))
    matrix = values[:, :, table.argsort(1)].transpose(0, 2, 1, 3).reshape(orbits * len(group), -1)
    return matrix + matrix.T


def rotations(order):
    return np.exp(2j * np.pi * np.arange(order) / order)[:, None, None]


def quaternions():
    i, j = np.array([[1j, 0], [0, -1j]]), np.array([[0, 1], [-1, 0]])
    return [sign * unit for unit in (np.eye(2), i, j, i @ j) for sign in (1, -1)]


def shuffled(matrix, seed=0):
    order = np.random.default_rng(seed).permutation(len(matrix))
    return matrix[np.ix_(order, order)]


def theta(graph, seed=0):
    """Lovász's ϑ, with the constraints in a random order."""
    n, (i, j) = len(graph), np.nonzero(np.triu(graph, 1))
    rows = np.random.default_rng(seed).permutation(len(i) + 1)
    places = np.hstack([[rows[1:], i, j], [np.full(n, rows[0]), range(n), range(n)]])
    shape, values = (len(rows), n, n), np.ones(places.shape[1])
    A = torch.sparse_coo_tensor(places, values, shape, check_invariants=True)
    C, b = torch.ones(n, n, dtype=torch.float64), torch.tensor(rows[0] == np.arange(len(rows)))
    return ts.sdp.BlockProblem([n], [C], [A], b.double())


def unit_diagonal(C):
    """max ⟨C, X⟩ with ones on the diagonal of X."""
    C, n = torch.as_tensor(C), C.shape[-1]
    A = torch.sparse_coo_tensor([range(n)] * 3, torch.ones(n).to(C), check_invariants=True)
    return ts.sdp.BlockProblem([n], [C], [A], torch.ones(n, dtype=C.real.dtype))


def circulant_theta(n, steps):
    """Delsarte's linear program, in the eigenvalues of X."""
    waves = np.cos(2 * np.pi * np.outer([0, *steps], range(n)) / n)
    first = np.eye(n)[0]
    return -n * scipy.optimize.linprog(-first, A_eq=waves, b_eq=first[: len(waves)]).fun
