"""What must be known of the whole input before it is transformed."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstarm._streaming.mapped import Source
from torchstarm._streaming.plan import CannotStreamError
from torchstarm._streaming.store import counted
from torchstarm.io._no_data import is_typed_code
from torchstarm.kernels import precision
from torchstarm.transforms._constructors import from_moments
from torchstarm.transforms._transform import Transform

# The moments, their eigenvectors and LAPACK's work space, in matrices of n3×n3.
_EIGH_COPIES = 6


@dataclass(frozen=True)
class Survey:
    """What one pass over the input found.

    Attributes:
        observed: `(tubes,)`, in the order of the file.
        largest: the largest observed magnitude.
        has_code: whether any value equals the code for a missing one.
    """

    observed: Tensor
    largest: float
    has_code: bool

    @property
    def share(self) -> float:
        return int(self.observed.sum()) / len(self.observed)


class PartialTubeError(CannotStreamError):
    def __init__(self) -> None:
        super().__init__("some tubes are missing only in part, which ties all slices together")


def survey(
    source: Source, mask: Tensor | None, code: float | None, progress: bool | None
) -> Survey:
    """A value is missing if it is NaN, equals `code`, or `mask` is false there."""
    grid = source.grid
    observed = torch.ones(grid.tubes, dtype=torch.bool, device="cpu")
    if mask is not None:
        if mask.shape[-1] > 1:
            raise PartialTubeError
        observed &= grid.unfold(mask[..., 0].expand(grid.shape[:2]))
    largest, has_code = 0.0, False
    for block in counted("read", source.blocks, progress):
        tubes = source.stored(block)
        holes = tubes.isnan() | ~observed[block, None]
        if code is not None:
            coded = is_typed_code(tubes, code)
            holes, has_code = holes | coded, has_code or bool(coded.any())
        observed[block] = ~holes.any(1)
        if not torch.equal(observed[block], ~holes.all(1)):
            raise PartialTubeError
        largest = max(largest, float(tubes.masked_fill_(holes, 0).abs().max()))
    if largest == math.inf:
        raise ValueError(f"{source.path} has infinite values")
    return Survey(observed.to(source.device), largest, has_code)


def fitted_transform(source: Source, found: Survey, progress: bool | None) -> Transform:
    """`transforms.from_data`, from moments that are added up block by block."""
    n3, wide = source.grid.shape[-1], precision.widest(source.dtype, source.device)
    source.allowance.require(_EIGH_COPIES * n3**2 * wide.itemsize, "fitting the transform")
    moments = torch.zeros(n3, n3, dtype=wide, device=source.device)
    for block in counted("fit", source.blocks, progress):
        tubes = source.read(block, found.observed).to(wide) / (found.largest or 1)
        moments.addmm_(tubes.mT, tubes.conj())
    return from_moments(moments)
