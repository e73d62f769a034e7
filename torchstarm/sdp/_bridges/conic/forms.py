"""A model as one of our programs, which have no free variables. There are two ways.

In the primal form our x is the model's s, and the model's variables are eliminated. That leaves a
constraint for each row beyond their number. In the dual form our x is the model's z, and the
multipliers of the equalities are eliminated. That leaves one for each variable beyond theirs.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstarm._iterative.status import INFEASIBLE, OPTIMAL, UNBOUNDED
from torchstarm.sdp._bridges.conic import entries
from torchstarm.sdp._bridges.conic.elimination import Elimination, Reduced
from torchstarm.sdp._bridges.conic.layout import Layout
from torchstarm.sdp._bridges.conic.model import Candidate, Model
from torchstarm.sdp._bridges.conic.pivots import row_scales
from torchstarm.sdp._ops import solve_sdp_backward
from torchstarm.sdp._pipeline import Outcome


def constraints_in(model: Model, is_primal: bool) -> int:
    """How many constraints a form has, if the model's matrices have full rank."""
    height, width = model.R.shape
    return max(height - width if is_primal else width - model.cones.zero, 0)


class Form:
    """`packed` is the program. The names w, u, h and cost are those of `Elimination`."""

    def __init__(self, model: Model, is_primal: bool) -> None:
        q, R, r, cones = model
        (height, width), self.is_primal, self._zero = R.shape, is_primal, cones.zero
        self._sign, self._free = (-1, width) if is_primal else (1, cones.zero)
        K = R.T
        if is_primal:
            slack = torch.arange(height - cones.zero, device=r.device)
            slacks = slack + cones.zero, slack + width, -r.new_ones(1, len(slack))
            K = entries.joined([R[:3], slacks], (height, width + len(slack)))
        h, cost = self._by_side(self._sign * q, -self._sign * r)
        self._elimination = Elimination(K, self._free, row_scales(R if is_primal else K), h)
        self._layout = Layout(cones, self._elimination.matrix)
        self._reduced = self._elimination.reduce(h, cost)
        self.packed = self._layout.packed(self._reduced.cost[:, self._free :], self._reduced.h)

    def lifted(self, found: Outcome) -> Candidate:
        is_ray = (found.codes == INFEASIBLE) | (found.codes == UNBOUNDED)
        x, z = self._restored(self._reduced, self._as_w(found.x), found.y, is_ray)
        s, in_cones = found.s, z[:, self._zero :]
        if self.is_primal:
            s, in_cones = found.x, self._layout.as_rows(found.s)
        return Candidate(x, torch.cat([z[:, : self._zero], in_cones], 1), self._layout.as_rows(s))

    def free_ray(self) -> Candidate | None:
        """The direction of the free variables that no constraint holds, if any has a cost."""
        h, cost, _ = self._reduced
        if not cost[:, : self._free].any():
            return None
        w = pad(cost[:, : self._free], (0, cost.shape[1] - self._free))
        x, z = self._restored(self._reduced, w, 0 * h, w.new_ones(len(w), dtype=torch.bool))
        return Candidate(x, z, 0 * z[:, self._zero :])

    def pull_back(
        self, found: Outcome, items: Tensor, for_x: Tensor, for_z: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients for q and r, right at the `items` only.

        The optimality conditions are symmetric, so a gradient takes the way that the data took.
        """
        reduced = self._elimination.reduce(*self._by_side(for_x, for_z))
        c, b, values, *rest = self.packed
        for_point = self._layout.embedded(reduced.cost[items, self._free :]), reduced.h[items]
        others = torch.zeros_like(for_point[0]), torch.zeros_like(found.value[items])
        point = found.x[items], found.y[items], found.s[items], torch.full_like(items, OPTIMAL)
        data = c[items], b[items], values if len(values) == 1 else values[items]
        for_c, for_b, _ = solve_sdp_backward(*for_point, *others, *point, *data, *rest)
        for_c, for_b = (
            torch.zeros_like(like).index_copy_(0, items, part)
            for like, part in ((c, for_c), (b, for_b))
        )
        is_ray = torch.zeros_like(found.codes, dtype=torch.bool)
        for_q, for_r = self._restored(reduced, self._as_w(for_c), for_b, is_ray)
        return self._sign * for_q, -self._sign * for_r

    def _by_side(self, by_variable: Tensor, by_row: Tensor) -> tuple[Tensor, Tensor]:
        """As vectors like u and like w."""
        if self.is_primal:
            return -by_row, pad(by_variable, (0, by_row.shape[1] - self._zero))
        return by_variable, by_row

    def _restored(
        self, reduced: Reduced, w: Tensor, u: Tensor, is_ray: Tensor
    ) -> tuple[Tensor, Tensor]:
        """By variable and by row."""
        w, u = self._elimination.restore(reduced, w, u, is_ray)
        return (w[:, : self._free], -u) if self.is_primal else (u, w)

    def _as_w(self, x: Tensor) -> Tensor:
        return pad(self._layout.as_rows(x), (self._free, 0))
