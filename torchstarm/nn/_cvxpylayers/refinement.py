"""Solve one SDP with SCS, in better bases until the answer holds on every scale."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.status import Status
from torchstarm.nn._cvxpylayers import bases, scs
from torchstarm.nn._cvxpylayers.cone_programs import sdp_layer
from torchstarm.nn._cvxpylayers.program import Program
from torchstarm.nn._cvxpylayers.scs import Limits

_MOST_RUNS = 6
# SCS stops on largest entries, and they add up in the errors that we measure.
_MARGIN = 30
_TIGHTEST = 1e-13
# If no size was off by more than this, it is the tolerance that was too wide.
_WELL_SCALED = 100
# The share of `max_iter` that goes to the guess that penalties are avoided.
_GUESS_SHARE = 0.25


class Answer(NamedTuple):
    """The best slices found, if any."""

    X: Tensor | None
    status: Status
    seconds_left: float


def solve(program: Program, limits: Limits) -> Answer:
    fixed = program.detach()
    T = bases.from_constraints(fixed)
    guess, share = bases.without_penalties(fixed, T), int(_GUESS_SHARE * limits.max_iter)
    if guess is not None and share:
        answer = _refine(program, guess, replace(limits, max_iter=share))
        if answer.status == Status.optimal:
            return answer
        if answer.seconds_left <= 0:
            return answer._replace(status=Status.max_iter)
        limits = Limits(limits.tol, limits.max_iter - share, answer.seconds_left)
    return _refine(program, T, limits)


def _refine(program: Program, T: Tensor, limits: Limits) -> Answer:
    """Only a run that converged is followed by another, and they share the time."""
    best, least_error = None, math.inf
    tightest = min(limits.tol, _TIGHTEST)
    eps, seconds = limits.tol / _MARGIN, limits.seconds
    for _ in range(_MOST_RUNS):
        scaled = program.in_basis(T)
        run = _run(scaled, Limits(max(eps, tightest), limits.max_iter, seconds))
        seconds -= run.seconds
        if run.variables:
            X, y = run.variables
            error, sizes = scaled.detach().judge(X.detach(), y)
            if error < least_error:
                best, least_error = T @ X @ T.mH, error
            if error <= limits.tol:
                return Answer(best, Status.optimal, seconds)
            if sizes.log().abs().amax() < math.log(_WELL_SCALED):
                eps /= _MARGIN
            T = bases.resized(T, sizes)
        elif run.status != Status.max_iter:
            is_unbounded = run.status == Status.unbounded
            wider = bases.out_to_loose_bounds(program.detach(), T) if is_unbounded else None
            if wider is None:
                return Answer(best if run.status == Status.stalled else None, run.status, seconds)
            T = wider
        if run.status == Status.max_iter or seconds <= 0:
            return Answer(best, Status.max_iter, seconds)
    return Answer(best, Status.stalled, seconds)


def _run(scaled: Program, limits: Limits) -> scs.Run:
    """One run without the loose bounds. Its variables are PSD slices and the multipliers."""
    (count, n, _), m = scaled.rows.shape[1:], len(scaled.bounds)
    is_complex, is_loose = scaled.rows.is_complex(), scaled.is_loose
    rows = (scaled.rows.real + scaled.rows.imag if is_complex else scaled.rows).flatten(1)
    # As 0 ≤ 1, a bound that is set aside leaves the shape of the problem as it is.
    constraints = [rows[1:].where(~is_loose[:, None], 0), scaled.bounds.where(~is_loose, 1)]
    layer = sdp_layer(n, count, scaled.equalities, m - scaled.equalities, is_complex)
    run = scs.run(layer, [rows[0], *constraints] if m else [rows[0]], limits)
    if not run.variables:
        return run
    if not all(variable.isfinite().all() for variable in run.variables):
        return run._replace(variables=(), status=Status.max_iter)
    V = torch.stack(list(run.variables[:count]))
    X = torch.complex(V + V.mT, V - V.mT) / 2 if is_complex else V
    eigenvalues, vectors = torch.linalg.eigh(X.detach())
    outside = (vectors * eigenvalues.clamp_max(0)[:, None, :]) @ vectors.mH
    y = torch.cat([rows.new_zeros(0), *run.variables[count:]]).detach()
    return run._replace(variables=(X - outside, y.where(~is_loose, 0)))
