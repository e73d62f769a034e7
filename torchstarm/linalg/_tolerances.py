"""What counts as zero in a slice.

A transform spreads the rounding of the whole tensor over every slice, so a slice is measured
against the whole tensor and never against itself.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstarm._inputs import check_positive
from torchstarm.kernels import precision
from torchstarm.transforms._domain import Domain


def largest(values: Tensor, axes: int = 1) -> Tensor:
    """The largest magnitude over the last `axes` axes, and 0 if they are empty."""
    sizes = values.abs().flatten(-axes)
    return (sizes if sizes.shape[-1] else pad(sizes, (0, 1))).amax(-1)


def rounding(domain: Domain, order: int = 0) -> float:
    """The relative error that transforming leaves, plus that of factorising at this order."""
    epsilon = precision.epsilon(precision.at_least_single(domain.result_dtype))
    return epsilon * (2 + domain.n3**0.5 + order)


def cone_rounding(domain: Domain, order: int) -> float:
    """How far outside the cone rounding may leave a computed PSD tensor, even a half one."""
    return max(4 * rounding(domain, order), 2 * precision.epsilon(domain.result_dtype))


def scales(domain: Domain, slices: Tensor, values: Tensor) -> Tensor:
    """The size of the whole tensor in the units of each slice, `(..., count, 1)`.

    `values` are the singular values or eigenvalues of the slices, `(..., count, r)`.
    """
    norms = domain.row_norms()[:, None]
    size = largest(values.detach() / norms, 2)
    oblique = domain.is_oblique()
    if oblique is not False:
        # Small slices can then come from large entries that cancel, and carry their rounding.
        entries = largest(domain.from_slices(slices.detach()), 3)
        size = size.maximum(entries.to(size.dtype) * oblique / domain.n3**0.5)
    return size[..., None, None] * norms


def threshold(scale: Tensor, default: float, atol: float | None, rtol: float | None) -> Tensor:
    """max(atol, rtol·scale). As in `torch.linalg`, a positive `atol` turns the default rtol off."""
    atol = 0.0 if atol is None else check_positive(atol, "atol", or_zero=True)
    if rtol is None:
        rtol = 0.0 if atol else default
    return (check_positive(rtol, "rtol", or_zero=True) * scale).clamp_min(atol)


def above_noise(
    domain: Domain,
    slices: Tensor,
    values: Tensor,
    atol: float | None = None,
    rtol: float | None = None,
) -> Tensor:
    """Which of the singular values count towards the rank."""
    default = rounding(domain, max(slices.shape[-2:]))
    return torch.gt(values, threshold(scales(domain, slices, values), default, atol, rtol))
