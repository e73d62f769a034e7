"""The transform as a layer of fixed cost sees it, with none of its values read by the host."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm.kernels import elimination, precision
from torchstarm.transforms._domain import multiply_from_slices, multiply_to_slices
from torchstarm.transforms._transform import TransformLike, name_or_matrix, open_domain


class Frame(NamedTuple):
    """The way to the slices under K, which is M with rows of one length, and the way back.

    Attributes:
        analyse: the slices of a tensor.
        synthesise: the tensor whose slices are nearest.
        length: of the rows of K.
        weights: the lengths of the rows of M, over their geometric mean.
        covariance: (KᴴK)⁻¹, that of tubes whose slices are white, unless the rows are orthogonal.
    """

    analyse: Callable[[Tensor], Tensor]
    synthesise: Callable[[Tensor], Tensor]
    length: Tensor | float = 1.0
    weights: Tensor | float = 1.0
    covariance: Tensor | None = None


def open_frame(
    M: TransformLike, n3: int, dtype: torch.dtype, device: torch.device, is_oblique: bool
) -> Frame:
    """The frame of `M` for tensors of `dtype`. Real ones stay real, under any complex M too."""
    matrix = name_or_matrix(M)
    if isinstance(matrix, str):
        domain = open_domain(M, n3, dtype, device)
        return Frame(domain.to_slices, domain.from_slices, domain.row_norms())
    if len(matrix) != n3:
        raise ValueError(f"M is {len(matrix)}×{len(matrix)}, but the tubes have length {n3}")

    def as_data(values: Tensor) -> Tensor:
        return values if dtype.is_complex else values.real

    matrix = matrix.to(device, precision.complex_of(dtype) if matrix.is_complex() else dtype)
    peaks = matrix.detach().abs().amax(1)
    lengths = peaks * torch.linalg.vector_norm(matrix / peaks[:, None], dim=1)
    K = matrix / lengths[:, None]
    back, covariance = K.mH, None
    if is_oblique:
        # This is the pseudoinverse, in the widest type since it squares the condition number.
        wide = K.to(precision.widest(K.dtype, device))
        inverse = elimination.inv(as_data(wide.mH @ wide))[0]
        back, covariance = (inverse.to(wide) @ wide.mH).to(K), inverse.to(dtype)
    return Frame(
        lambda X: multiply_to_slices(K, X),
        lambda slices: as_data(multiply_from_slices(back, slices)),
        weights=lengths / lengths.log().mean().exp(),
        covariance=covariance,
    )
