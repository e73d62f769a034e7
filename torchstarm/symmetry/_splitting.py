"""Split a unitary representation into irreducibles, by random matrices that commute with it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchstarm.symmetry._averaging import adjoint, averager

_MAX_ROUNDS = 20
# Any one random intertwiner may be small by chance; the largest of a few is not.
PROBES = 4


class Component(NamedTuple):
    """The copies of one irreducible: orthonormal bases `(copies, n3, d)` with equal blocks."""

    bases: np.ndarray
    type: str


def split(
    unitary: np.ndarray, noise: float, over_complex: bool, rng: np.random.Generator
) -> list[Component]:
    """The isotypic components. The result is right with high probability, and must be verified."""
    is_real = not np.iscomplexobj(unitary)
    average = averager(unitary, unitary, noise)
    shape, zero = unitary.shape[1:], noise**0.5

    def gaussian() -> np.ndarray:
        real = rng.standard_normal(shape)
        return real if is_real else real + 1j * rng.standard_normal(shape)

    spaces = _irreducible_spaces(lambda: average(gaussian()), zero)
    probes = np.stack([average(gaussian()) for _ in range(PROBES)])
    classes = _align(spaces, probes, zero)
    if not is_real:
        form = averager(unitary, unitary.conj(), noise)(gaussian())
        return [Component(bases, _type_from_form(bases[0], form, zero)) for bases in classes]
    components = []
    for bases in classes:
        units = imaginary_units(bases[0].T @ probes @ bases[0], zero)
        if over_complex and len(units):
            components += _complexify(bases, units)
        else:
            components.append(Component(bases, ("real", "complex", "quaternionic")[len(units)]))
    return components


def _irreducible_spaces(draw: Callable[[], np.ndarray], zero: float) -> list[np.ndarray]:
    """Eigenspaces of Hermitian commuting matrices, refined until a new one is scalar on each.

    Cutting only at wide gaps keeps the spaces accurate. Close eigenvalues wait for the next draw.
    """
    X = draw()
    wide = max(0.02 / len(X) ** 0.5, zero)
    spaces = [np.eye(len(X), dtype=X.dtype)]
    for _ in range(_MAX_ROUNDS):
        refined: list[np.ndarray] = []
        spread = 0.0
        products = _cut_like((X + adjoint(X)) @ np.hstack(spaces), spaces)
        for space, product in zip(spaces, products, strict=True):
            values, vectors = np.linalg.eigh(adjoint(space) @ product)
            cuts = np.flatnonzero(np.diff(values) > wide) + 1
            refined += np.split(space @ vectors, cuts, axis=1) if len(cuts) else [space]
            spread = max(spread, values[-1] - values[0])
        spaces = refined
        if spread <= zero:
            break
        X = draw()
    return spaces


def _cut_like(columns: np.ndarray, spaces: list[np.ndarray]) -> list[np.ndarray]:
    return np.split(columns, np.cumsum([space.shape[1] for space in spaces])[:-1], axis=-1)


def _align(spaces: list[np.ndarray], probes: np.ndarray, zero: float) -> list[np.ndarray]:
    """Group the spaces by isomorphism, and give the members of a group equal blocks.

    By Schur's lemma a commuting matrix maps one irreducible space to another by zero, or by a
    multiple of an isometry that carries the first basis to the matching one.
    """
    classes = []
    for dimension in sorted({space.shape[1] for space in spaces}):
        left = np.stack([space for space in spaces if space.shape[1] == dimension])
        while len(left):
            first, left = left[0], left[1:]
            maps = adjoint(left)[:, None] @ (probes @ first)
            sizes = np.linalg.norm(maps, axis=(-2, -1))
            linked = sizes.max(1) > zero * dimension
            U, _, Vh = np.linalg.svd(maps[linked, sizes[linked].argmax(1)])
            copies = np.concatenate([first[None], left[linked] @ U @ Vh])
            classes.append(_with_positive_lead(copies))
            left = left[~linked]
    return classes


def _with_positive_lead(bases: np.ndarray) -> np.ndarray:
    """Fix the free phase of each copy, so that a constant row comes out positive."""
    leading = bases[:, :, 0]
    peaks = leading[np.arange(len(bases)), np.abs(leading).round(6).argmax(1)]
    return bases * (np.abs(peaks) / peaks)[:, None, None]


def imaginary_units(blocks: np.ndarray, zero: float) -> np.ndarray:
    """Anticommuting square roots of −I, none, one or two, from random members of ℝ, ℂ or ℍ."""
    dimension = blocks.shape[1]
    skew = (blocks - adjoint(blocks)).reshape(len(blocks), -1)
    _, sizes, directions = np.linalg.svd(skew, full_matrices=False)
    units = directions[sizes > zero * dimension][:2]
    return units.reshape(-1, dimension, dimension) * dimension**0.5


def _complexify(bases: np.ndarray, units: np.ndarray) -> list[Component]:
    """Halve real irreducibles of complex or quaternionic type, by the eigenspaces of a unit."""
    half = np.linalg.eigh(1j * units[0])[1][:, : bases.shape[-1] // 2]
    if len(units) == 1:
        # Exact conjugates, so that real tensors keep real products as under the DFT.
        first = _with_positive_lead(bases @ half)
        return [Component(first, "complex"), Component(first.conj(), "complex")]
    U, _, Vh = np.linalg.svd(units[1] @ half, full_matrices=False)
    return [Component(np.concatenate([bases @ half, bases @ U @ Vh]), "quaternionic")]


def _type_from_form(basis: np.ndarray, form: np.ndarray, zero: float) -> str:
    """A complex irreducible preserves a symmetric bilinear form, a skew one, or none."""
    block = adjoint(basis) @ form @ basis.conj()
    if np.linalg.norm(block) <= zero * len(block):
        return "complex"
    is_symmetric = np.linalg.norm(block + block.T) > np.linalg.norm(block - block.T)
    return "real" if is_symmetric else "quaternionic"
