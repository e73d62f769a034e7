"""Which equations to solve for which free variables: by sparsity while that lasts, then by size.

Threshold pivoting with Markowitz's cost, many pivots at a time: Davis and Yew, "A nondeterministic
parallel algorithm for general unsymmetric sparse LU factorization" (1990).
"""

from typing import NamedTuple

import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstarm._iterative.items import or_one
from torchstarm._memory import require_memory
from torchstarm.kernels import precision
from torchstarm.sdp._bridges.conic import entries
from torchstarm.sdp._bridges.conic.entries import Entries, added, largest

# A pivot is at least this share of the largest entry of its column, in every item.
_THRESHOLD = 0.1
_SCALING_PASSES = 4


class Pivots(NamedTuple):
    """Two ways to combine equations. One `solves` for some variables, the other `removes` them."""

    solves: Entries
    removes: Entries


def row_scales(matrix: Entries) -> Tensor:
    """Scales under which the rows can be compared, whatever the units of the columns."""
    (height, width), is_used = matrix.shape, (matrix.values != 0).to(matrix.values.dtype)
    logs = or_one(matrix.values.abs()).log()
    lines = [(matrix.rows, height), (matrix.columns, width)]
    counts = [or_one(added(is_used, *line)) for line in lines]
    rows = logs.new_zeros(len(logs), height)
    for _ in range(_SCALING_PASSES):
        columns = added(logs - is_used * rows[:, matrix.rows], *lines[1]) / counts[1]
        even = logs - is_used * columns[:, matrix.columns]
        rows = added(even, *lines[0]) / counts[0]
    return 1 / or_one(largest(is_used * even.exp(), *lines[0]))


def independent(K: Entries, F: Entries, scales: Tensor, shifts: Tensor) -> Entries:
    """Stable pivots among the entries F of K, none of which has an entry in another's column.

    Of two that fill in as much, it prefers the row with the smaller right side, by `shifts`.
    """
    height, width = K.shape
    sizes = F.values.abs() * scales[:, F.rows]
    is_large = sizes >= _THRESHOLD * largest(sizes, F.columns, width)[:, F.columns]
    stable = F.where((is_large & (sizes > 0)).all(0))
    fill = (K.rows.bincount()[stable.rows] - 1) * (K.columns.bincount()[stable.columns] - 1)
    # Ties are scattered, or only one link of a chain would be chosen at a time.
    order = ((stable.rows * 2654435761 + stable.columns * 40503) % 1000003).argsort(stable=True)
    for key in (shifts[stable.rows], fill):
        order = order[key[order].argsort(stable=True)]
    count = len(order)
    rank = torch.empty_like(order).index_copy_(0, order, torch.arange(count, device=order.device))

    def best(ranks: Tensor, index: Tensor, length: int) -> Tensor:
        return ranks.new_full((length,), count).scatter_reduce_(0, index, ranks, "amin")

    of_column = best(rank, stable.columns, width)
    is_candidate = rank == of_column[stable.columns]
    of_row = best(rank.where(is_candidate, count), stable.rows, height)
    first, second = of_row[F.rows], of_column[F.columns]
    losses = torch.maximum(first, second)[first != second].bincount(minlength=count + 1)
    return stable.where(is_candidate & (losses[rank] == 0))


def on_diagonal(F: Entries, chosen: Entries) -> tuple[Pivots, Tensor]:
    """The step for `independent` pivots, and the rows that it leaves."""
    solves = chosen.T._replace(values=1 / chosen.values)
    is_left = chosen.rows.bincount(minlength=F.shape[0]) == 0
    left, place = is_left.nonzero()[:, 0], is_left.cumsum(0) - 1
    ratios = entries.terms_of_product(F.where(is_left[F.rows]), solves)
    parts = [
        (place[left], left, F.values.new_ones(1, len(left))),
        (place[ratios.rows], ratios.columns, -ratios.values),
    ]
    return Pivots(solves, entries.joined(parts, (len(left), F.shape[0]))), left


def all_at_once(F: Entries, scales: Tensor) -> Pivots:
    """By an LU factorisation for each item, of a largest set of independent columns."""
    (height, width), (short, rows) = F.shape, F.compacted()
    narrow, columns = short.T.compacted()
    size = 64 * len(F.values) * len(columns) * (len(rows) + len(columns))
    what, remedy = "eliminating the model's free variables", "Use a solver for sparse problems."
    require_memory(size, rows.device, what, remedy)
    dense = narrow.T.to_dense() * scales[:, rows, None]
    units = 1 / or_one(dense.abs().amax(1))
    is_basic = _basic_columns(dense * units[:, None])
    used = is_basic.any(0)
    columns, dense, units = columns[used], dense[..., used], (units * is_basic)[:, used]

    # A column that an item cannot use is pivoted on a row of its own, which stands for nothing.
    spare = torch.diag_embed((units == 0).to(dense.dtype))
    order, inverse, ratios = _factorised(torch.cat([dense * units[:, None], spare], 1))
    count, is_real = len(columns), order < len(rows)
    origins, weights = pad(rows, (0, count))[order], pad(scales[:, rows], (0, count))
    weights = weights.expand_as(order).gather(1, order)
    basic, basic_weights = origins[:, None, :count], weights[:, None, :count]
    inverse = units[..., None] * inverse * basic_weights
    solves = entries.from_items(columns[:, None], basic, inverse, (width, height))

    kept = is_real[:, count:].any(0)
    ratios = (ratios * basic_weights / or_one(weights[:, count:, None]))[:, kept]
    own, is_own = origins[:, count:][:, kept], is_real[:, count:][:, kept].to(dense.dtype)
    others = (F.rows.bincount(minlength=height) == 0).nonzero()[:, 0]
    new = torch.arange(own.shape[1] + len(others), device=rows.device)
    touched, shape = new[: own.shape[1]], (len(new), height)
    places = torch.cat([basic.expand_as(ratios), own[..., None]], 2)
    values = torch.cat([-ratios, is_own[..., None]], 2)
    parts = [
        entries.from_items(touched[:, None], places, values, shape)[:3],
        (new[len(touched) :], others, dense.new_ones(1, len(others))),
    ]
    return Pivots(solves, entries.joined(parts, shape))


def _basic_columns(matrices: Tensor) -> Tensor:
    """A mask. Only where a plain LU factorisation has a small pivot is the rank looked into."""
    (items, height, width), eps = matrices.shape, precision.epsilon(matrices.dtype)
    is_basic = torch.ones(items, width, dtype=torch.bool, device=matrices.device)
    pivots = torch.linalg.lu_factor_ex(matrices).LU.diagonal(0, 1, 2).abs()
    for item in (~(pivots > eps**0.4).all(1) | (height < width)).nonzero()[:, 0].tolist():
        upper, order = scipy.linalg.qr(matrices[item].numpy(force=True), mode="r", pivoting=True)
        is_basic[item, order[(abs(upper.diagonal()) > eps**0.7).sum() :].tolist()] = False
    return is_basic


def _factorised(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """An order of the rows that splits each tall matrix as [B; N], with B⁻¹ and N·B⁻¹."""
    (items, height, width), device = matrices.shape, matrices.device
    factors, swaps, _ = torch.linalg.lu_factor_ex(matrices)
    order, item = torch.arange(height, device=device).repeat(items, 1), torch.arange(items)
    for row, other in enumerate(swaps.long().mT - 1):
        order[item, other], order[:, row] = order[:, row].clone(), order[item, other]
    square, solve = factors[:, :width], torch.linalg.solve_triangular
    identity = torch.eye(width, dtype=matrices.dtype, device=device)
    lower_inverse = solve(square, identity, upper=False, unitriangular=True)
    ratios = entries.cleaned(factors[:, width:] @ lower_inverse, identity.new_ones(()))
    return order, solve(square, lower_inverse, upper=True), ratios
