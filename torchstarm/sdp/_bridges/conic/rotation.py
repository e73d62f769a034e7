"""cvxpy's second-order cones in our rotated form, (p, q, w) with 2·p·q ≥ ‖w‖²."""

import math

import torch
from torch import Tensor

from torchstarm.sdp._bridges.conic.entries import Entries, added, joined, largest
from torchstarm.sdp._bridges.conic.layout import Cones
from torchstarm.sdp._program.sizes import reciprocal

# Scales within this ratio of their mean are as good as equal.
_ALIKE = 10


def rotation(cones: Cones, r: Tensor) -> Entries:
    """Takes the first two rows of each cone to their sum and their difference, over √2.

    That also parts the t and the 1 of ‖w‖² ≤ t, which cvxpy writes as 1 + t and 1 − t.
    """
    firsts, row = _spans(cones, r.device)[0], torch.arange(r.shape[1], device=r.device)
    diagonal = r.new_ones(1, len(row))
    diagonal[:, firsts], diagonal[:, firsts + 1] = 0.5**0.5, -(0.5**0.5)
    across = diagonal[:, firsts]
    parts = [(row, row, diagonal), (firsts, firsts + 1, across), (firsts + 1, firsts, across)]
    return joined(parts, (len(row), len(row)))


def balance(cones: Cones, cost: Tensor, R: Entries, r: Tensor) -> Tensor:
    """Scales for the rotated rows that turn ‖w‖² ≤ t·1 into ‖w‖² ≤ (t/β)·β, for a guess β of ‖w‖.

    The solver's own scaling cannot tell that t will be the square of the other numbers. It
    recovers from too large a β far better than from too small a one.
    """
    (firsts, ends), (height, width) = _spans(cones, r.device), R.shape
    row, count = torch.arange(height, device=r.device), len(firsts)
    cone = (torch.searchsorted(firsts, row, right=True) - 1).clamp_min(0)
    is_w = (row >= firsts[cone] + 2) & (row < ends[cone])
    legs = torch.stack([firsts, firsts + 1])
    is_fixed = (R.rows.bincount(minlength=height)[legs] == 0) & (r[:, legs] > 0)
    W = R.where(is_w[R.rows]).abs()

    # w is about as large as its constant, or as the rows that x = 0 breaks will make it.
    is_broken = (row < cones.zero) | ((row < cones.zero + cones.nonnegative) & (r < 0))
    lengths = added(R.values**2, R.rows, height).sqrt()
    x = largest((r.abs() * is_broken * reciprocal(lengths))[:, R.rows], R.columns, width)
    x = torch.where(x > 0, x, x.amax(1, keepdim=True))
    sizes = added((W.times(x) + r.abs() * is_w) ** 2, cone, count).sqrt()
    ratios = sizes[:, None] * reciprocal(r[:, legs])

    # Or it grows until the cost of its square offsets what its variables gain.
    gains = cost.abs() * reciprocal(added(W.values**2, W.columns, width).sqrt())
    gains = largest(gains[:, W.columns], cone[W.rows], count)
    prices = (R.abs().times(cost.abs()) * reciprocal(lengths) ** 2)[:, legs.flip(0)]
    ratios = torch.maximum(ratios, gains[:, None] * reciprocal(prices))

    logs = ratios.where(is_fixed, 1).clamp_min(1).log()
    logs = logs[:, 0] - logs[:, 1]
    if ((logs - logs.mean(0)).abs() < math.log(_ALIKE)).all():  # then the items can share R
        logs = logs.mean(0, keepdim=True)
    scales = r.new_ones(len(logs), height)
    scales[:, legs] = torch.stack([logs, -logs], 1).exp()
    return scales


def _spans(cones: Cones, device: torch.device) -> tuple[Tensor, Tensor]:
    """The first row and the end of each cone that has two rows or more."""
    lengths = torch.tensor(cones.second_order, device=device).long()
    ends = cones.zero + cones.nonnegative + lengths.cumsum(0)
    return (ends - lengths)[lengths > 1], ends[lengths > 1]
