"""Small matrices that say how K and the differences stretch a tube."""

import math

import torch
from torch import Tensor

from torchstarm._memory import require_memory
from torchstarm.kernels import decompositions, elimination
from torchstarm.transforms._basis import Basis

# The matrices of the size of `root` that its factorisations hold at once.
_COPIES = 16


def root_of(basis: Basis) -> Tensor:
    """A triangular H with ‖Hx‖ = ‖Kx‖ for each tube x."""
    domain = basis.domain
    require_memory(
        _COPIES * domain.n3**2 * domain.dtype.itemsize,
        domain.device,
        f"preconditioning tubes of {domain.n3} entries",
        "An M with orthogonal rows of like lengths needs none.",
    )
    units = torch.eye(domain.n3, dtype=domain.dtype, device=domain.device)[None, :, None]
    K = Basis.forward(basis, units)[0, :, :, 0]
    return triangular(K if K.dtype == domain.dtype else torch.cat([K.real, K.imag]))


def triangular(tall: Tensor) -> Tensor:
    return decompositions.qr(tall, "reduced")[1]


def along_tubes(root: Tensor, axes: tuple[int, ...], tube_shape: tuple[int, ...]) -> list[Tensor]:
    """`root` times the first differences along each of `axes` that belongs to a tube."""
    units = torch.eye(len(root), dtype=root.dtype, device=root.device)[None]
    return [root @ difference_along(units, axis, tube_shape)[0].mT for axis in axes if axis >= 2]


def smooth_root(root: Tensor, axes: tuple[int, ...], tube_shape: tuple[int, ...]) -> Tensor:
    """The metric that is nearest to that of the differences along `axes`."""
    if not (differences := along_tubes(root, axes, tube_shape)):
        return root
    share = 1.0  # about what a difference along rows or columns weighs
    levels = count_levels(axes, tube_shape)
    if min(axes) >= 2 and len(root) > levels:  # only the constants need any weight
        share = float(pencil(root, torch.cat(differences))[0][-1 - levels].sqrt())
    return triangular(torch.cat([share * root, *differences]))


def count_levels(axes: tuple[int, ...], tube_shape: tuple[int, ...]) -> int:
    """The dimension of the tubes that are constant along `axes`."""
    return math.prod(length for axis, length in enumerate(tube_shape, 2) if axis not in axes)


def constant_tubes(axes: tuple[int, ...], tube_shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A basis of those tubes, as columns of zeros and ones."""
    kept = [1 if axis in axes else length for axis, length in enumerate(tube_shape, 2)]
    units = torch.eye(math.prod(kept), dtype=like.dtype, device=like.device)
    return units.unflatten(0, kept).expand(*tube_shape, -1).flatten(0, -2)


def pencil(root: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """Falling values μ and a basis T with T·rootᴴroot·Tᴴ = I and T·otherᴴother·Tᴴ = diag(μ)."""
    inverse = elimination.inv(root)[0]
    _, values, vectors = decompositions.svd(other @ inverse)
    return values**2, vectors @ inverse.mH


def difference(X: Tensor, axis: int) -> Tensor:
    """First differences, then a zero that keeps the shape and leaves nuclear norms alone."""
    return torch.cat([X.diff(dim=axis), torch.zeros_like(X.narrow(axis, 0, 1))], axis)


def difference_along(X: Tensor, axis: int, tube_shape: tuple[int, ...]) -> Tensor:
    """`difference` of `(..., n1, n2, n3)` along an axis of `(n1, n2, *tube_shape)`."""
    return difference(X.unflatten(-1, tube_shape), axis - 2 - len(tube_shape)).reshape(X.shape)
