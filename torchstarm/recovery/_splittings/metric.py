"""Small matrices that say how K and the differences stretch a tube."""

import torch
from torch import Tensor

from torchstarm.kernels import decompositions, elimination
from torchstarm.transforms._basis import Basis


def root_of(basis: Basis) -> Tensor:
    """A triangular H with ‖Hx‖ = ‖Kx‖ for each tube x."""
    domain = basis.domain
    units = torch.eye(domain.n3, dtype=domain.dtype, device=domain.device)[None, :, None]
    K = Basis.forward(basis, units)[0, :, :, 0]
    return triangular(K if K.dtype == domain.dtype else torch.cat([K.real, K.imag]))


def triangular(tall: Tensor) -> Tensor:
    return decompositions.qr(tall, "reduced")[1]


def along_tubes(root: Tensor) -> Tensor:
    """`root` times the first differences of a tube."""
    return root @ difference(torch.eye(len(root), dtype=root.dtype, device=root.device), -2)


def smooth_root(root: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The metric that is nearest to that of the differences along `axes`."""
    if 2 not in axes:
        return root
    share = 1.0  # about what a difference along rows or columns weighs
    if axes == (2,) and len(root) > 1:  # only the constants need any weight
        share = float(pencil(root, along_tubes(root))[0][-2].sqrt())
    return triangular(torch.cat([share * root, along_tubes(root)]))


def pencil(root: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """Falling values μ and a basis T with T·rootᴴroot·Tᴴ = I and T·otherᴴother·Tᴴ = diag(μ)."""
    inverse = elimination.inv(root)[0]
    _, values, vectors = decompositions.svd(other @ inverse)
    return values**2, vectors @ inverse.mH


def difference(X: Tensor, axis: int) -> Tensor:
    """First differences, then a zero that keeps the shape and leaves nuclear norms alone."""
    return torch.cat([X.diff(dim=axis), torch.zeros_like(X.narrow(axis, 0, 1))], axis)
