"""Split the algebra that some Hermitian matrices generate into its simple parts.

This is the method of Murota, Kanno, Kojima and Kojima, and of Maehara and Murota for the complex
and quaternionic parts (both Japan J. Indust. Appl. Math. 27, 2010): take the eigenspaces of random
members, and see which of them further members connect.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from torchstarm.symmetry._averaging import adjoint
from torchstarm.symmetry._splitting import PROBES, imaginary_units

_MAX_ROUNDS = 60
# Cutting only at gaps this wide keeps the spaces accurate. Closer eigenvalues wait for a new draw.
_WIDE = 2e-3


class Simple(NamedTuple):
    """A part on which the algebra is all matrices of one order over ℝ, ℂ or ℍ, many times over.

    Attributes:
        bases: `(order, n, k)`: between any two of these, a member is a real number plus multiples
            of the units and of their product. For complex matrices it is a complex number.
        units: `(0, 1 or 2, k, k)`: anticommuting square roots of −I.
    """

    bases: np.ndarray
    units: np.ndarray

    @property
    def size(self) -> int:
        return len(self.bases) * 2 ** len(self.units)

    @property
    def multiplicity(self) -> int:
        return self.bases.shape[2] // 2 ** len(self.units)

    @property
    def type(self) -> str:
        is_complex = np.iscomplexobj(self.bases)
        return "complex" if is_complex else ("real", "complex", "quaternionic")[len(self.units)]

    def copies(self) -> np.ndarray:
        """Bases `(copies, n, size)` in which a member has equal blocks, in the matrices' field."""
        frames = free = np.eye(self.bases.shape[2])
        if len(self.units):
            turns = [frames, *self.units, *(self.units[:1] @ self.units[1:])]
            found = []
            for _ in range(self.multiplicity):
                vector = free[free.diagonal().argmax()]
                found.append(np.stack(turns) @ vector / np.linalg.norm(vector))
                free = free - found[-1].T @ found[-1]
            frames = np.vstack(found)
        columns = (self.bases @ frames.T).reshape(*self.bases.shape[:2], -1, 2 ** len(self.units))
        return columns.transpose(2, 1, 0, 3).reshape(columns.shape[2], columns.shape[1], -1)

    def smallest_copy(self) -> np.ndarray:
        """The basis `(n, size)` of one copy, complex if that halves it."""
        if not len(self.units):
            return self.bases[:, :, 0].T
        vector = np.linalg.eigh(1j * self.units[0])[1][:, 0]
        frame = np.column_stack([vector, *(self.units[1:] @ vector)])
        return np.hstack(list(self.bases @ frame))


def simple_parts(
    draw: Callable[[], np.ndarray], sizes: Sequence[int], noise: float, rng: np.random.Generator
) -> list[Simple] | None:
    """The parts, which are right with high probability, or None if they do not settle.

    Args:
        draw: gives a random real combination of the generators.
        sizes: of runs of coordinates whose projectors are in the algebra. No basis vector will
            have entries in two of them.
        noise: the relative error of the generators.
    """
    zero, X = noise**0.5, draw()
    Q, B = np.eye(len(X), dtype=X.dtype), _normalised(X)
    for _ in range(_MAX_ROUNDS):
        spaces = [slice(*ends) for ends in pairwise([0, *accumulate(sizes)])]
        links = _links(B, spaces, zero)
        if cuts := list(_uneven_spaces(B, spaces, links, zero, rng)):
            sizes = _cut(Q, spaces, cuts, zero)
        else:
            groups = _aligned_groups(Q, B, spaces, links)
            if groups is not None:
                parts, cuts = _parts(Q, spaces, groups, draw, zero, rng)
                if not cuts:
                    return parts
                sizes = _cut(Q, spaces, cuts, zero)
        B = _in_basis(draw(), Q, zero)
    return None


def _normalised(X: np.ndarray) -> np.ndarray:
    return X / (np.linalg.norm(X, axis=1).max() or 1)


def _in_basis(X: np.ndarray, Q: np.ndarray, zero: float) -> np.ndarray:
    """QᴴXQ, normalised. Columns of Q that are eigenvectors of X spare the second product."""
    images = X @ Q
    images /= np.linalg.norm(images, axis=0).max() or 1
    values = np.einsum("ij,ij->j", Q.conj(), images)
    others = np.flatnonzero(np.linalg.norm(images - Q * values, axis=0) > zero)
    B = np.diag(values)
    B[:, others] = adjoint(Q) @ images.take(others, 1)
    return B


def _links(B: np.ndarray, spaces: list[slice], zero: float) -> np.ndarray:
    """The size of the block of B between each two spaces, or 0 if that is only noise."""
    starts = np.array([space.start for space in spaces])
    sizes = np.diff(starts, append=len(B))
    squares = np.add.reduceat(np.add.reduceat(np.abs(B) ** 2, starts, 1), starts, 0)
    links = np.sqrt(squares / np.minimum.outer(sizes, sizes))
    np.fill_diagonal(links, 0)
    return np.where(links > zero, links, 0)


def _uneven_spaces(
    B: np.ndarray, spaces: list[slice], links: np.ndarray, zero: float, rng: np.random.Generator
) -> Iterator[tuple[int, np.ndarray]]:
    """The spaces on which B, or a step by B to another space and back, is not a multiple of I."""
    sizes = [space.stop - space.start for space in spaces]
    weights = rng.uniform(0.5, 1, len(spaces)) / np.where(links > 0, links, np.inf)
    for index, space in enumerate(spaces):
        if sizes[index] > 1:
            H = B[space, space]
            if links[index].any():
                H = H + (B[space] * weights[index].repeat(sizes)) @ adjoint(B[space])
            if not _is_scalar(H, zero):
                yield index, H


def _is_scalar(H: np.ndarray, zero: float) -> bool:
    return bool(abs(H - H[0, 0] * np.eye(len(H))).max() <= zero)


def _cut(
    Q: np.ndarray, spaces: list[slice], cuts: list[tuple[int, np.ndarray]], zero: float
) -> list[int]:
    """Turn these spaces of Q into eigenspaces of their matrices, and return all the new sizes."""
    sizes = [[space.stop - space.start] for space in spaces]
    for index, H in cuts:
        values, vectors = np.linalg.eigh(H)
        gaps = np.diff(values)
        ends = np.flatnonzero(gaps > min(max(_WIDE, zero**0.5), gaps.max() / 2)) + 1
        space = spaces[index]
        if (Q[space, space].diagonal() == 1).all():  # still the coordinates themselves
            Q[space, space] = vectors
        else:
            Q[:, space] = Q[:, space] @ vectors
        sizes[index] = np.diff([0, *ends, len(H)]).tolist()
    return [size for pieces in sizes for size in pieces]


def _aligned_groups(
    Q: np.ndarray, B: np.ndarray, spaces: list[slice], links: np.ndarray
) -> list[np.ndarray] | None:
    """The spaces that links connect, with Q turned so that the strongest are multiples of I."""
    labels = connected_components(csr_array(links), directed=False)[1]
    groups = np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])
    for group in groups:
        size, *others = {spaces[index].stop - spaces[index].start for index in group}
        if others:
            return None
        if size > 1 and len(group) > 1:
            turns = {group[0]: np.eye(size)}
            for child, parent in group[_strongest_tree(links[np.ix_(group, group)])]:
                U, _, Vh = np.linalg.svd(B[spaces[child], spaces[parent]] @ turns[parent])
                turns[child] = U @ Vh
                Q[:, spaces[child]] = Q[:, spaces[child]] @ turns[child]
    return groups


def _strongest_tree(links: np.ndarray) -> np.ndarray:
    """Prim's spanning tree from the first node, as rows of a child and its earlier parent."""
    strength, parents, edges = links[0].copy(), np.zeros(len(links), int), []
    strength[0] = -1
    for _ in range(len(links) - 1):
        child = strength.argmax()
        edges.append((child, parents[child]))
        strength[child] = -1
        is_stronger = (strength >= 0) & (links[child] > strength)
        strength[is_stronger], parents[is_stronger] = links[child, is_stronger], child
    return np.array(edges)


def _parts(
    Q: np.ndarray,
    spaces: list[slice],
    groups: list[np.ndarray],
    draw: Callable[[], np.ndarray],
    zero: float,
    rng: np.random.Generator,
) -> tuple[list[Simple], list[tuple[int, np.ndarray]]]:
    """The groups as parts, and further cuts for those whose blocks are not numbers after all."""
    parts, cuts = [], []
    probes: list[np.ndarray] = []
    for group in groups:
        bases = np.stack([Q[:, spaces[index]] for index in group])
        order, _, size = bases.shape
        units = np.zeros((0, size, size))
        if order > 1 and size > 1:
            probes = probes or [_normalised(draw()) for _ in range(PROBES)]
            mixes = rng.standard_normal((PROBES, 2, order)) / order**0.5
            if np.iscomplexobj(Q):
                mixes = mixes * np.exp(2j * np.pi * rng.random(mixes.shape))
            left, right = np.tensordot(mixes, bases, 1).swapaxes(0, 1)
            blocks = adjoint(left) @ np.stack([X @ V for X, V in zip(probes, right, strict=True)])
            blocks /= np.linalg.norm(blocks, axis=(1, 2)).max() / size**0.5
            words = np.sum(list(accumulate(blocks, np.matmul)), 0) + blocks.sum(0)
            if not _is_scalar(H := words + adjoint(words), zero):
                cuts += [(index, H) for index in group]
            elif not np.iscomplexobj(Q):
                units = imaginary_units(blocks, zero)
        parts.append(Simple(bases, units))
    return parts, cuts
