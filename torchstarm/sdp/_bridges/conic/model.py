"""A model in cvxpy's conic form: min q·x subject to R·x + r = s, with s in the cones.

Its dual is max −r·z subject to Rᵀz = q, with z in the same cones and free on the equalities.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstarm.sdp._bridges.conic import entries
from torchstarm.sdp._bridges.conic.entries import Entries
from torchstarm.sdp._bridges.conic.layout import Cones
from torchstarm.sdp._bridges.conic.rotation import balance, rotation

SUPPORTED = "linear, second-order and PSD constraints"


class Model(NamedTuple):
    """A batch: `q` is `(items, variables)` and `r` is `(items, rows)`."""

    q: Tensor
    R: Entries
    r: Tensor
    cones: Cones

    def select(self, items: Tensor) -> "Model":
        return Model(self.q[items], self.R.select(items), self.r[items], self.cones)


class Candidate(NamedTuple):
    """A point or a ray of each item. `s` leaves out the equalities, and `z` does not."""

    x: Tensor
    z: Tensor
    s: Tensor


def cones_of(dims: Any) -> Cones:
    """From cvxpy's `ConeDims`."""
    lengths, orders = (tuple(map(int, sizes)) for sizes in (dims.soc, dims.psd))
    return Cones(int(dims.zero), int(dims.nonneg), lengths, orders)


def prepared(model: Model) -> tuple[Model, Entries]:
    """The model with finite data and rotated cones, and the matrix that changed its rows."""
    q, R, r, cones = model
    row = torch.arange(r.shape[1], device=r.device)
    is_absent = (r == math.inf) & (row >= cones.zero) & (row < cones.zero + cones.nonnegative)
    if is_absent.any():  # such a bound becomes 1 ≥ 0
        R, r = R._replace(values=R.values * ~is_absent[:, R.rows]), r.masked_fill(is_absent, 1)
    if not all(data.isfinite().all() for data in (q, R.values, r)):
        raise ValueError("the data of a model must be finite, but for bounds that always hold")
    if (R.values == R.values[:1]).all():
        R = R._replace(values=R.values[:1])
    R = R.where(R.values.any(0))
    change = rotation(cones, r)
    if not any(length > 1 for length in cones.second_order):
        return Model(q, R, r, cones), change
    R, r = entries.product(change, R), change.times(r)
    scales = balance(cones, q, R, r)
    R, change = (M._replace(values=M.values * scales[:, M.rows]) for M in (R, change))
    return Model(q, R, r * scales, cones), change
