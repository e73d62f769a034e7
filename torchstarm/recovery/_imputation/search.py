"""Try the candidates on one tensor, and finish the best blend with all its observed values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm._iterative.options import Options
from torchstarm.kernels import precision
from torchstarm.recovery._imputation import candidates
from torchstarm.recovery._imputation.blend import blend
from torchstarm.recovery._imputation.harmonic import Harmonic
from torchstarm.recovery._imputation.holdout import hide, independent_count
from torchstarm.recovery._imputation.nuclear import Plain
from torchstarm.recovery._imputation.task import Candidate, Fit, Task, across, crop
from torchstarm.recovery._imputation.units import Units

# A tensor of over twice this many entries has its candidates shortlisted on a crop of this many.
_CROP_ENTRIES = 2**18
# Fewer separate hidden values than this rank close models by luck. The finalists of a small tensor
# then meet again on other hidden values.
_ENOUGH_TESTS, _MOST_SPLITS, _FINALISTS = 1000, 4, 5
# In a volume, interpolation along all three axes is within this factor of the best interpolation.
_VOLUME = 1.15
# Single precision would blur data that varies by less than this share of its size, and could
# not meet a finer tolerance than this.
_FAINT, _FINE = 1e-3, 1e-5
# Missing slices are out of reach if the hidden ones, with at least this many values, keep this
# share of the error of slice means.
_TELLING, _UNREACHED = 10, 0.9

# Models and their shares, largest first.
_Blend: TypeAlias = list[tuple[Candidate, float]]


@dataclass(frozen=True, repr=False)
class Settings:
    """The blend that `impute` chose.

    Attributes:
        weights: the share of each model, by its description, largest first. They sum to 1.
        feature_axis: the axis whose slices were found to be in different units, or None.
    """

    weights: dict[str, float]
    # What a warm start tries again: nothing if the search was cut short, so that it is repeated.
    _models: tuple[Candidate, ...] = field(default=(), compare=False)
    feature_axis: int | None = None

    def __repr__(self) -> str:
        shares = [f"{weight:.0%} {model}" for model, weight in self.weights.items()]
        features = "" if self.feature_axis is None else f"features along axis {self.feature_axis}: "
        return features + (" + ".join(shares) or "no model")


@dataclass(frozen=True, kw_only=True)
class Request:
    """One tensor `(n1, n2, n3)` to fill.

    Attributes:
        guess: where the holes start from, if not from interpolation.
        models: the only ones to try besides interpolation, if any.
        advance: is told each share of the work that gets done. They sum to 1.
    """

    Y: Tensor
    observed: Tensor
    guess: Tensor | None
    models: tuple[Candidate, ...]
    options: Options
    advance: Callable[[float], None]

    def mapped(self, function: Callable[[Tensor], Tensor], observed: Tensor) -> "Request":
        guess = None if self.guess is None else function(self.guess)
        return replace(self, Y=function(self.Y) * observed, observed=observed, guess=guess)


@dataclass(frozen=True)
class Outcome:
    """A filled tensor, and what the hidden values say of it.

    Attributes:
        misses: the size of the blend's error at each hidden place, and NaN elsewhere.
        unreached: the axes along which slices are missing that the blend cannot predict.
    """

    X: Tensor
    misses: Tensor
    settings: Settings = field(default_factory=lambda: Settings({}))
    validation_error: float = math.nan
    is_cut_short: bool = False
    unreached: frozenset[int] = frozenset()


def search(request: Request) -> Outcome:
    """Fill the holes, with all errors weighed alike."""
    Y, values = request.Y, request.Y[request.observed]
    untested = torch.full_like(Y.real, math.nan)
    if len(values) in (0, Y.numel()):
        request.advance(1)
        return Outcome(Y, untested)
    if (values == values[0]).all():
        request.advance(1)
        error = 0.0 if len(values) > 1 else math.nan
        return Outcome(values[0].expand(Y.shape), untested, Settings({"constant": 1.0}), error)
    scaled, scale = _scaled(request)
    outcome = _search(scaled)
    X, misses = outcome.X.to(Y.dtype), outcome.misses.to(scale.dtype)
    return replace(outcome, X=X * scale, misses=misses * scale)


def pilot(request: Request, units: Units) -> Tensor:
    """The `misses` of a quick blend. Features without values are no holes for it to imitate."""
    seen = (slice(None),) * units.axis + (units.counts.flatten() > 0,)
    scaled, scale = _scaled(request.mapped(lambda X: X[seen], request.observed[seen]))
    contest = _Contest(replace(scaled, advance=lambda _: None), hide(scaled.observed, seed=0))
    models = [m for m in candidates.shrinkages(scaled.Y.shape, False) if units.axis in m.fitted]
    contest.enter(models[:2], contest.interpolate(0), 0)
    misses = torch.full_like(request.Y.real, math.nan)
    misses[seen] = contest.misses(contest.best()).to(scale.dtype) * scale
    return misses


def _scaled(request: Request) -> tuple[Request, Tensor]:
    """With a largest value of 1, in the fastest precision that will do; and the scale."""
    Y, observed = request.Y, request.observed.contiguous()
    scale = or_one(Y.abs().max())
    values = Y[observed] / scale
    is_delicate = request.options.tol < _FINE or (len(values) > 1 and values.std() < _FAINT)
    working = Y.dtype if is_delicate else precision.fastest(Y.dtype, Y.device)
    return request.mapped(lambda X: (X / scale).to(working).contiguous(), observed), scale


def _search(request: Request) -> Outcome:
    Y, observed, options = request.Y, request.observed, request.options
    hidden = hide(observed, seed=0)
    contest = _Contest(request, hidden)
    task, start = contest.task, contest.interpolate(0.05)
    if request.guess is not None:  # at a hidden place, a guess would give the answer away
        start = torch.where(observed, start, request.guess)

    is_large = Y.numel() > 2 * _CROP_ENTRIES
    if request.models:
        contest.enter(request.models, start, 0.65)
    elif is_large and (
        box := crop(task.placed(task.misses(start).abs().square(), 0), task.known, _CROP_ENTRIES)
    ):
        trial = _Contest(request.mapped(lambda X: X[box], observed[box]), hidden[box])
        trial.enter_all(Y.shape, trial.interpolate(0), 0.15)
        contest.enter([*dict(trial.best()), Plain()], start, 0.5)
    else:
        contest.enter_all(Y.shape, start, 0.65)

    splits = 1 if is_large else min(1 + _ENOUGH_TESTS // independent_count(hidden), _MOST_SPLITS)
    members, contests = _final_round(contest, splits)
    miss = torch.cat([one.task.misses(one.estimate(members)) for one in contests]).norm()
    size = torch.cat([one.task.answers * one.task.importance for one in contests]).norm()
    # Hidden values that are all zero have no size, so the largest observed value, 1, stands in.
    error = float(miss / or_one(size))
    misses = torch.stack([one.misses(members) for one in contests]).square().nanmean(0).sqrt()
    unreached = frozenset(axis for axis in range(3) if _is_unreached(axis, contests, members))
    request.advance(0.1)

    X, chosen = torch.zeros_like(Y), tuple(dict(members))
    for model, weight in members:
        fit = contest.fits[model]
        X += weight * (fit.X if options.is_late() else fit.finish(Y, observed))
        request.advance(0.2 / len(members))
    # Plain completion runs to `tol`, not until its error settles, so it only counts as a member.
    judged = [fit for model, fit in contest.fits.items() if model in chosen or model != Plain()]
    is_unfinished = any(fit.is_cut_short for fit in judged) and not error <= options.tol
    is_cut_short = options.is_late() or is_unfinished
    shares = {str(model): weight for model, weight in members}
    settings = Settings(shares, () if is_cut_short else chosen)
    return Outcome(X, misses, settings, error, is_cut_short, unreached=unreached)


class _Contest:
    """The fits of one task, and their best blend."""

    def __init__(self, request: Request, hidden: Tensor) -> None:
        self.request, self.options = request, request.options
        self.task = Task.of(request.Y, request.observed, hidden)
        self.fits: dict[Candidate, Fit] = {}
        self.is_volume = False

    def interpolate(self, share: float) -> Tensor:
        """Enter the interpolations, keep those that blend well, and return that blend."""
        self.enter(candidates.interpolations(self.task.Y.shape), self.task.Y, share)
        errors = {model: self.error(model) for model in self.fits}
        self.is_volume = errors.get(Harmonic((0, 1, 2)), math.inf) <= _VOLUME * min(errors.values())
        self.fits = {model: self.fits[model] for model, _ in self.best()}
        return self.estimate(self.best())

    def enter(self, models: Sequence[Candidate], start: Tensor, share: float) -> None:
        """Fit the models, and advance the bar by `share`.

        Shrinkage cools from `start`. Completion comes after it and begins at the best blend,
        to which it fits its M.
        """
        for model in sorted(models, key=candidates.is_completion):
            if model not in self.fits and not (self.fits and self.options.is_late()):
                follows = candidates.is_completion(model) and self.fits
                begin = self.estimate(self.best()) if follows else start
                self.fits[model] = model.fit(self.task, begin, self.options)
            self.request.advance(share / len(models))

    def enter_all(self, shape: torch.Size, start: Tensor, share: float) -> None:
        models = [*candidates.shrinkages(shape, self.is_volume), *candidates.completions(shape)]
        self.enter([*models, Plain()], start, 0.9 * share)
        if candidates.is_skewed(self.task):
            self.enter([candidates.OnRoots(model) for model, _ in self.best()], start, 0)
        self.request.advance(0.1 * share)

    def error(self, model: Candidate) -> float:
        return self.task.error(self.fits[model].X)

    def best(self) -> _Blend:
        return _best_blend(list(self.fits), [self])

    def estimate(self, members: _Blend) -> Tensor:
        parts = [weight * self.fits[model].X for model, weight in members]
        return sum(parts[1:], parts[0])

    def misses(self, members: _Blend) -> Tensor:
        sizes = self.task.misses(self.estimate(members)).abs() / self.task.importance
        return self.task.placed(sizes, math.nan)


def _best_blend(models: list[Candidate], contests: list[_Contest]) -> _Blend:
    splits = (torch.stack([one.task.misses(one.fits[m].X) for m in models]) for one in contests)
    weights = blend(*splits)
    return [(models[i], float(weights[i])) for i in (-weights).argsort() if weights[i] > 0]


def _final_round(first: _Contest, splits: int) -> tuple[_Blend, list[_Contest]]:
    """The best blend over several choices of hidden values, and the fits for each choice."""
    ranking = dict.fromkeys([*dict(first.best()), *sorted(first.fits, key=first.error)])
    # Interpolation is a finalist whatever its rank: it is cheap, and never far off.
    simple = [model for model in first.fits if isinstance(model, Harmonic)]
    finalists = list(dict.fromkeys([*list(ranking)[:_FINALISTS], *simple]))
    contests = [first]
    for seed in range(1, splits):
        contest = _Contest(first.request, hide(first.request.observed, seed))
        contest.enter(finalists, contest.interpolate(0), 0)
        if first.options.is_late():
            break
        contests.append(contest)
    return _best_blend(finalists, contests), contests


def _is_unreached(axis: int, contests: list[_Contest], members: _Blend) -> bool:
    """Whether slices are missing along `axis`, and the blend cannot predict those that it hid."""
    if contests[0].request.observed.any(across(axis)).all():
        return False
    ours, means = [], []
    for contest in contests:
        task = contest.task
        whole = ~task.known.any(across(axis), keepdim=True).expand_as(task.Y).flatten()[task.hidden]
        ours.append(task.misses(contest.estimate(members))[whole])
        means.append(task.misses(Harmonic(()).fill(task.Y, task.known))[whole])
    error, baseline = torch.cat(ours), torch.cat(means)
    return len(error) >= _TELLING and bool(error.norm() > _UNREACHED * baseline.norm())
