"""The steps of t-SVDM-II. Only `choose_ranks` needs all slices; the rest take any run of them.

The factors of a run are one flat real array. For each slice in turn, and each singular triplet
(u, s, vᴴ) that it keeps, it holds s·u and then vᴴ. A complex number takes two places.
"""

import torch
from torch import Tensor

from torchstarm.kernels import decompositions, portable, precision
from torchstarm.linalg._tolerances import largest
from torchstarm.transforms._domain import Domain

# The share of the norm, in epsilons, that is set aside for the rounding of a reconstruction.
_ROUNDING = 4


def choose_ranks(domain: Domain, values: Tensor, error: float) -> tuple[Tensor, Tensor]:
    """From singular values `(..., count, r)`: the ranks `(..., count)` and the errors `(...)`."""
    sizes = values.to(precision.widest(values.dtype, values.device)) / domain.row_norms()[:, None]
    sizes = sizes / largest(sizes, 2)[..., None, None].clamp_min(torch.finfo(sizes.dtype).tiny)
    # A conjugate pair holds twice the energy in twice the space, so it gains no place in the queue.
    order = sizes.flatten(-2).argsort(dim=-1, stable=True)
    energies = (sizes**2 * domain.multiplicity()[:, None]).flatten(-2).gather(-1, order)
    shares = energies / energies.sum(-1, keepdim=True).clamp_min(1)
    margin = _ROUNDING * precision.epsilon(precision.at_least_single(domain.result_dtype))
    dropped = portable.cumsum(shares) <= max(error - margin, margin) ** 2
    kept = torch.empty_like(dropped).scatter_(-1, order, ~dropped).reshape(values.shape)
    return kept.sum(-1), (shares * dropped).sum(-1).sqrt()


def complex_slices(domain: Domain) -> Tensor:
    """For each kept slice, whether it has an imaginary part."""
    if domain.halved:
        return domain.multiplicity() > 1
    return torch.full((domain.count,), domain.dtype.is_complex, device=domain.device)


def stored_sizes(ranks: Tensor, is_complex: Tensor, n1: int, n2: int) -> Tensor:
    """How many places of the flat array each slice takes."""
    return ranks * (n1 + n2) * (1 + is_complex)


def truncated_factors(slices: Tensor, ranks: Tensor, is_complex: Tensor) -> Tensor:
    """The flat factors of slices `(..., count, n1, n2)` at ranks `(..., count)`."""
    rows, places = _blank_rows(ranks, is_complex, sum(slices.shape[-2:]), slices.dtype)
    width = rows.shape[-2]
    # A real slice is factorised as such, or its vectors could come with complex phases.
    for group, matrices in ((is_complex, slices), (~is_complex, slices.real)):
        chosen = group & (ranks > 0)
        U, values, Vh = decompositions.svd(matrices[chosen])
        left = (U[..., :width] * values[..., None, :width]).mT
        rows[chosen] = torch.cat([left, Vh[..., :width, :]], -1).to(rows.dtype)
    return _parts(rows)[places]


def expand_factors(factors: Tensor, ranks: Tensor, is_complex: Tensor, n1: int, n2: int) -> Tensor:
    """The slices `(..., count, n1, n2)` that flat factors stand for."""
    dtype = precision.complex_of(factors.dtype) if is_complex.any() else factors.dtype
    rows, places = _blank_rows(ranks, is_complex, n1 + n2, dtype)
    _parts(rows).masked_scatter_(places, factors)
    return rows[..., :n1].mT @ rows[..., n1:]


def _blank_rows(
    ranks: Tensor, is_complex: Tensor, length: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """A row of zeros per triplet, padded to the largest rank, and which `_parts` are stored."""
    width = int(largest(ranks, ranks.ndim))
    rows = torch.zeros(*ranks.shape, width, length, dtype=dtype, device=ranks.device)
    triplets = torch.arange(width, device=ranks.device) < ranks[..., None]
    parts = torch.arange(1 + dtype.is_complex, device=ranks.device) <= is_complex[..., None]
    return rows, (triplets[..., None, None] & parts[..., None, None, :]).expand_as(_parts(rows))


def _parts(rows: Tensor) -> Tensor:
    return torch.view_as_real(rows) if rows.is_complex() else rows[..., None]
