"""The transform as a layer of fixed cost sees it, with none of its values read by the host."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchstarm.kernels import elimination, precision
from torchstarm.transforms._domain import multiply_from_slices, multiply_to_slices
from torchstarm.transforms._kronecker import Kronecker, analyse_by_axes, outer, synthesise_by_axes
from torchstarm.transforms._transform import TransformLike, members_of, name_or_matrix, open_domain


class Frame(NamedTuple):
    """The way to the slices under K, which is M with rows of one length, and the way back.

    Attributes:
        analyse: the slices of a tensor.
        synthesise: the tensor whose slices are nearest.
        length: of the rows of K.
        weights: the lengths of the rows of M, over their geometric mean.
        covariance: multiplies tubes by (KᴴK)⁻¹, the covariance of those whose slices are white,
            unless the rows are orthogonal.
    """

    analyse: Callable[[Tensor], Tensor]
    synthesise: Callable[[Tensor], Tensor]
    length: Tensor | float = 1.0
    weights: Tensor | float = 1.0
    covariance: Callable[[Tensor], Tensor] | None = None


def open_frame(
    M: TransformLike, n3: int, dtype: torch.dtype, device: torch.device, is_oblique: bool
) -> Frame:
    """The frame of `M` for tensors of `dtype`. Real ones stay real, under any complex M too."""
    factors = [name_or_matrix(member) for member in members_of(M)]
    if all(isinstance(factor, str) for factor in factors):
        domain = open_domain(M, n3, dtype, device)
        return Frame(domain.to_slices, domain.from_slices, domain.row_norms())
    if isinstance(M, Kronecker):
        return _by_axes(factors, M.shape, dtype, device, is_oblique)
    matrix = cast(Tensor, factors[0])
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
        back, covariance = (inverse.to(wide) @ wide.mH).to(K), _times(inverse.to(dtype))
    return Frame(
        lambda X: multiply_to_slices(K, X),
        lambda slices: as_data(multiply_from_slices(back, slices)),
        weights=lengths / lengths.log().mean().exp(),
        covariance=covariance,
    )


def _times(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda tubes: tubes @ matrix.mT


def _by_axes(
    factors: Sequence[str | Tensor],
    shape: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
    is_oblique: bool,
) -> Frame:
    """The frames of the axes, one after another. If one is complex, all work in complex numbers."""
    is_complex = any(M == "dft" if isinstance(M, str) else M.is_complex() for M in factors)
    working = precision.complex_of(dtype) if is_complex else dtype
    pairs = list(zip(factors, shape, strict=True))
    frames = [open_frame(M, length, working, device, is_oblique) for M, length in pairs]
    ones = [torch.ones(length, dtype=precision.real_of(dtype), device=device) for length in shape]

    def as_data(values: Tensor) -> Tensor:
        return values if dtype.is_complex else values.real

    def covariance(X: Tensor) -> Tensor:
        tubes = X.to(working).reshape(*X.shape[:-1], *shape)
        for axis, frame in enumerate(frames):
            if frame.covariance is not None:
                place = axis - len(shape)
                tubes = frame.covariance(tubes.movedim(place, -1)).movedim(-1, place)
        return as_data(tubes).reshape(X.shape)

    return Frame(
        lambda X: analyse_by_axes([frame.analyse for frame in frames], shape, X),
        lambda slices: as_data(synthesise_by_axes([f.synthesise for f in frames], shape, slices)),
        outer([frame.length * one for frame, one in zip(frames, ones, strict=True)]),
        outer([frame.weights * one for frame, one in zip(frames, ones, strict=True)]),
        covariance if is_oblique else None,
    )
