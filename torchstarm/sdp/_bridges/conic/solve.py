"""Solve a model in its cheaper form, judge the answer on the model, and try again if it fails."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstarm._inputs import check_choice
from torchstarm._iterative.implicit import where_solved
from torchstarm._iterative.items import dot, or_one
from torchstarm._iterative.options import Options
from torchstarm._iterative.status import (
    INFEASIBLE,
    MAX_ITER,
    OPTIMAL,
    STALLED,
    UNBOUNDED,
)
from torchstarm.sdp._bridges.conic.forms import Form, constraints_in
from torchstarm.sdp._bridges.conic.judge import Judge
from torchstarm.sdp._bridges.conic.model import Candidate, Model, prepared
from torchstarm.sdp._bridges.conic.running import run
from torchstarm.sdp._pipeline import Outcome

OPTIONS = {"tol": 1e-6, "max_iter": None, "time_limit": None, "method": "auto", "polish": None}

# The dual form keeps the model's variables, so the primal one must be smaller by this share.
_PLAINLY_SMALLER = 0.75
# The dearer form gets a turn if it has at most this many constraints, or this many times as many.
_SMALL, _AFFORDABLE = 1500, 2
# Elimination changes the sizes that errors are relative to. So a form is solved to the first share
# of tol, and to the second if the model is not then solved.
_MARGIN, _TIGHTER = 0.1, 1e-3
# Below this a margin would cost more solves, and more polished points, than it saves.
_NO_MARGIN = 1e-9


class Turn(NamedTuple):
    """One call of the solver, on some `items`."""

    items: Tensor
    form: Form
    found: Outcome


def options_from(given: dict[str, Any], **others: Any) -> Options:
    """Check the user's keywords, and start the clock."""
    if unknown := given.keys() - OPTIONS.keys():
        raise TypeError(f"unknown option {min(unknown)!r}; the options are {', '.join(OPTIONS)}")
    keywords = OPTIONS | given
    check_choice(keywords["method"], "method", ("auto", "interior_point", "admm"))
    if not isinstance(keywords["polish"], bool | None):
        raise TypeError(f"polish must be True, False or None, got {keywords['polish']!r}")
    return Options.starting_now(**keywords, **others)  # type: ignore[arg-type]


class Solution:
    """The answer to a model. `options.warm_start` may be the `last_turn` of a similar one.

    Attributes:
        x: the variables; or a ray with q·x = −1 if `UNBOUNDED`.
        z: the multipliers; or a ray with r·z = −1 if `INFEASIBLE`.
        errors: `(items, 3)`, as `Judge` gives them. With `UNBOUNDED` they are those of a feasible
            point, which was not found unless they meet tol.
    """

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._change = prepared(model)
        self._options, self._turns = options, list[Turn]()
        self.x, self._z = torch.zeros_like(model.q), torch.zeros_like(model.r)
        self.errors = model.q.new_full((len(model.q), 3), math.inf)
        self.codes = torch.full_like(self.errors[:, 0], STALLED, dtype=torch.long)
        self.iterations, self._sources = torch.zeros_like(self.codes), torch.zeros_like(self.codes)

        tol = max(options.tol * _MARGIN, min(options.tol, _NO_MARGIN))
        forms = _forms_to_try(self._model)
        if options.warm_start is not None and options.warm_start.form.is_primal == forms[0]:
            self._take_turn(self._unsettled(), forms[0], tol, options.warm_start.found[:3])
        for is_primal in forms:
            if self._take_turn(self._unsettled(), is_primal, tol):
                # These have their form solved, and not yet their model.
                items, _, found = self.last_turn
                is_loose = (self.codes[items] == STALLED) & (found.codes == OPTIMAL)
                start = [part[is_loose] for part in found[:3]]
                self._take_turn(items[is_loose], is_primal, options.tol * _TIGHTER, start)
        self._settle_feasibility(model)
        self.z = self._change.T.times(self._z)

    @property
    def last_turn(self) -> Turn:
        return self._turns[-1]

    def pull_back(self, for_x: Tensor, for_z: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients for q and for r. That for R is then (for r) ⊗ x − z ⊗ (for q)."""
        is_solved = self.codes == OPTIMAL
        for_x, for_z = where_solved(is_solved, for_x, self._change.times(for_z))
        for_q, for_r = torch.zeros_like(for_x), torch.zeros_like(for_z)
        for number, (items, form, found) in enumerate(self._turns):
            own = (is_solved & (self._sources == number))[items].nonzero()[:, 0]
            if len(own):
                pulled = form.pull_back(found, own, for_x[items], for_z[items])
                for_q[items[own]], for_r[items[own]] = (part[own] for part in pulled)
        return for_q, self._change.T.times(for_r)

    def _unsettled(self) -> Tensor:
        return (self.codes == STALLED).nonzero()[:, 0]

    def _take_turn(
        self, items: Tensor, is_primal: bool, tol: float, start: Sequence[Tensor] = ()
    ) -> bool:
        """Keep what is better. Returns false if no item was left to have the turn."""
        if self._turns:
            has_budget = self._options.has_budget(self.iterations[items])
            self.codes[items[~has_budget]], items = MAX_ITER, items[has_budget]
        if not len(items):
            return False
        model = self._model.select(items)
        form = Form(model, is_primal)
        found = run(form.packed, replace(self._remaining(items), tol=tol), start)
        candidate, errors, codes = _verdict(model, form, found, self._options.tol)
        self.iterations[items] += found.iterations

        is_nearer = errors.amax(1) < self.errors[items].amax(1)
        is_better = is_nearer | (codes != STALLED)
        better = items[is_better]
        self.x[better], self._z[better] = candidate.x[is_better], candidate.z[is_better]
        self.errors[better], self._sources[better] = errors[is_better], len(self._turns)
        # A method's own limit of iterations is no reason to withhold another turn.
        is_spent = (codes == STALLED) & ~self._options.has_budget(self.iterations[items])
        self.codes[items] = codes.masked_fill(is_spent, MAX_ITER)
        self._turns.append(Turn(items, form, found))
        return True

    def _settle_feasibility(self, model: Model) -> None:
        """A ray x shows a model to be unbounded only if it has a point to start from."""
        items = (self.codes == UNBOUNDED).nonzero()[:, 0]
        if not len(items):
            return
        model = model.select(items)
        bare = Solution(model._replace(q=0 * model.q), self._remaining(items))
        self.errors[items] = bare.errors
        self.iterations[items] += bare.iterations
        empty = bare.codes == INFEASIBLE
        self.codes[items[empty]], self._z[items[empty]] = INFEASIBLE, bare._z[empty]

    def _remaining(self, items: Tensor) -> Options:
        limit, spent = self._options.max_iter, int(self.iterations[items].max())
        return replace(self._options, max_iter=limit and max(limit - spent, 1), warm_start=None)


def _forms_to_try(model: Model) -> list[bool]:
    """Whether each is the primal form."""
    is_primal = constraints_in(model, True) < _PLAINLY_SMALLER * constraints_in(model, False)
    cheaper, dearer = constraints_in(model, is_primal), constraints_in(model, not is_primal)
    is_affordable = dearer <= max(_SMALL, _AFFORDABLE * cheaper)
    return [is_primal, not is_primal] if is_affordable else [is_primal]


def _verdict(
    model: Model, form: Form, found: Outcome, tol: float
) -> tuple[Candidate, Tensor, Tensor]:
    """The best candidate, its errors, and its status or `STALLED`."""
    judge, candidate = Judge(model), form.lifted(found)
    is_ray = (found.codes == INFEASIBLE) | (found.codes == UNBOUNDED)
    errors = judge.errors(candidate, tol).masked_fill(is_ray[:, None], math.inf)
    codes = torch.where(errors.amax(1) <= tol, OPTIMAL, STALLED)
    x, z, s = candidate
    for ray, is_offered in ((candidate, is_ray), (form.free_ray(), codes == STALLED)):
        if ray is None or not is_offered.any():
            continue
        proof = judge.proof(ray)
        holds = is_offered & (codes == STALLED) & (proof != STALLED)
        x = torch.where(holds[:, None], ray.x / or_one(-dot(model.q, ray.x))[:, None], x)
        z = torch.where(holds[:, None], ray.z / or_one(-dot(model.r, ray.z))[:, None], z)
        codes, errors = (
            torch.where(holds, proof, codes),
            errors.masked_fill(holds[:, None], math.inf),
        )
    return Candidate(x, z, s), errors, codes
