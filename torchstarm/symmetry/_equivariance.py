"""W_ρ, the tubes a for which x ↦ a ⋆ x commutes with the group."""

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchstarm._inputs import TensorLike, check_positive
from torchstarm.kernels import portable, precision
from torchstarm.symmetry._representation import (
    Representation,
    as_tubes,
    check_representation,
    to_numpy,
)
from torchstarm.transforms._transform import (
    NamedTransform,
    Transform,
    TransformLike,
    as_matrix,
    open_domain,
)


@precision.without_autocast
def equivariant_tubes(rep: Representation, M: TransformLike) -> Tensor:
    """A basis `(dim, n3)` of W_ρ, the tubes a with a ⋆ (g·x) = g·(a ⋆ x), for any M.

    Transformed slices k and l are tied when some Mρ(g)M⁻¹ has a nonzero entry (k, l), and W_ρ is
    the tubes whose transforms agree on tied slices. Each basis tube is M⁻¹ times the indicator of
    one group of them. Where those come in conjugate pairs, as for a real ρ under the DFT, their
    real and imaginary parts take their place, so that the basis is real.

    The basis has the precision and device of `M`, or those of `rep` if `M` is a name.

    Examples:
        >>> shifts = ts.symmetry.cyclic(4)
        >>> [len(ts.symmetry.equivariant_tubes(shifts, M)) for M in ("identity", "dft")]
        [1, 4]
    """
    matrix = _matrix_for(rep, M)
    basis = _basis(rep, matrix, precision.reliable(matrix.dtype, matrix.device), matrix.device)
    return basis.to(matrix.dtype if basis.is_complex() else precision.real_of(matrix.dtype))


@precision.without_autocast
def project_equivariant(A: TensorLike, rep: Representation, M: TransformLike) -> Tensor:
    """The nearest tube or tensor, in the Frobenius norm, with all tubes in W_ρ.

    `(..., n3) -> (..., n3)`. For a row-orthogonal M with rows of one length, this averages each
    group of tied transformed slices.

    Examples:
        >>> tube = torch.tensor([1.0, 2, 6])
        >>> ts.symmetry.project_equivariant(tube, ts.symmetry.symmetric(3), "dft")
        tensor([1., 4., 4.])
    """
    matrix = _matrix_for(rep, M)
    tubes = as_tubes(A, rep)
    working = precision.widest(tubes.dtype, tubes.device)
    frame = portable.qr(_basis(rep, matrix, working, tubes.device).mT)[0]
    working = torch.promote_types(working, frame.dtype)
    frame = frame.to(working)
    projected = tubes.to(working) @ frame.conj() @ frame.mT
    return projected.to(precision.complex_of(tubes.dtype) if working.is_complex else tubes.dtype)


def is_equivariant(
    A: TensorLike, rep: Representation, M: TransformLike, *, tol: float | None = None
) -> Tensor:
    """Whether A ⋆ (g·B) = g·(A ⋆ B) for all g and B, which is whether A's tubes lie in W_ρ.

    Args:
        A: a tube `(n3,)`, tubes `(k, n3)` or a tensor `(..., n1, n2, n3)`.
        rep: the representation.
        M: the transform.
        tol: the distance from W_ρ that is allowed, relative to the norm of `A`. By default it is
            about the square root of the precision of the inputs.

    Returns:
        One bool, or one for each item of a batch of tensors.
    """
    matrix = _matrix_for(rep, M)
    tubes = as_tubes(A, rep).detach()
    if tol is None:
        tol = max(_epsilon(rep, matrix), precision.epsilon(tubes.dtype)) ** 0.5 / 2
    tol = check_positive(tol, "tol", or_zero=True)
    tubes = tubes.to(precision.widest(tubes.dtype, tubes.device))
    axes = tuple(range(-min(tubes.ndim, 3), 0))
    distance = torch.linalg.vector_norm(tubes - project_equivariant(tubes, rep, matrix), dim=axes)
    return distance <= tol * torch.linalg.vector_norm(tubes, dim=axes)


def tied_slices(rep: Representation, M: TransformLike) -> list[int]:
    """For each of the n3 transformed slices its group, numbered in order of first appearance."""
    matrix = _matrix_for(rep, M)
    rows = to_numpy(matrix)
    rows = rows / np.abs(rows).max(1, keepdims=True)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    inverse, generators = np.linalg.inv(rows), to_numpy(rep.generators)
    entries = np.abs(rows @ generators @ inverse)
    epsilon = _epsilon(rep, matrix)
    rounding = 4 * epsilon * (np.abs(rows) @ np.abs(generators) @ np.abs(inverse))
    # Skewed generators are noisier than their dtype, and so is any M adapted to them.
    zero = max(epsilon**0.5 / 2, min(100 * rep._noise, rep._noise**0.5))
    linked = (entries > np.maximum(zero, rounding)).any(0)
    numbers: dict[int, int] = {}
    components = connected_components(linked, directed=False)[1]
    return [numbers.setdefault(component, len(numbers)) for component in components]


def _epsilon(rep: Representation, matrix: Tensor) -> float:
    return max(rep._epsilon, precision.epsilon(matrix.dtype))


def _matrix_for(rep: Representation, M: TransformLike) -> Tensor:
    """M as a checked, invertible matrix of the size of `rep`."""
    check_representation(rep, "the symmetry")
    if isinstance(M, str):
        like = rep.generators.real
        M = NamedTransform(M, rep.n3).to(like.device, precision.at_least_single(like.dtype))
    matrix = as_matrix(M.matrix if isinstance(M, Transform) else M)
    if len(matrix) != rep.n3:
        raise ValueError(
            f"the symmetry acts on tubes of length {rep.n3}, but M is {len(matrix)}×{len(matrix)}"
        )
    open_domain(matrix, rep.n3, matrix.dtype, matrix.device)  # refuses a singular matrix
    return matrix


def _basis(rep: Representation, matrix: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The basis of `equivariant_tubes`, in the precision of `dtype`."""
    labels = torch.tensor(tied_slices(rep, matrix), device=device)
    indicators = torch.nn.functional.one_hot(labels).mT.to(precision.real_of(dtype))
    domain = open_domain(matrix, rep.n3, indicators.dtype, device, halve=False)
    tubes = domain.from_values(indicators.to(domain.dtype))
    if not tubes.is_complex():
        return tubes
    mirrored = domain.to_values(tubes.detach().conj())
    partners = labels[mirrored.real.argmax(1)]
    tolerance = max(_epsilon(rep, matrix), precision.epsilon(dtype)) ** 0.5
    if (mirrored - indicators[partners]).abs().max() > tolerance:
        return tubes
    leads = partners >= torch.arange(len(tubes), device=device)
    return torch.where(leads[:, None], tubes.real, tubes.imag)
