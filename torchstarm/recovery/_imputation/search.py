"""Try the candidates on one tensor, and finish the best blend with all its observed values."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm.kernels import precision
from torchstarm.recovery._imputation import candidates
from torchstarm.recovery._imputation.axes import across, power
from torchstarm.recovery._imputation.components import Components
from torchstarm.recovery._imputation.contest import Blend, Contest, best_blend
from torchstarm.recovery._imputation.crop import crop
from torchstarm.recovery._imputation.holdout import hide, independent_count
from torchstarm.recovery._imputation.models.harmonic import Harmonic, slice_levels
from torchstarm.recovery._imputation.models.nuclear import Plain
from torchstarm.recovery._imputation.models.roots import OnRoots
from torchstarm.recovery._imputation.request import Outcome, Request, Settings
from torchstarm.recovery._imputation.task import Candidate, Stage
from torchstarm.recovery._imputation.units import Units

# The models race on a crop of this many entries, or of up to this many times more if that is what
# it takes to hold enough hidden values.
_CROP_ENTRIES, _MOST_GROWTH = 3 * 2**14, 4
# Fewer separate hidden values than this rank close models by luck. The finalists of a small tensor
# then meet again on other hidden values.
_ENOUGH_TESTS, _MOST_SPLITS = 1000, 4
# The fits to the whole tensor cover about this many entries between them, so that a larger tensor
# never takes less time than a smaller one.
_BUDGET, _FEWEST_FINALISTS, _MOST_FINALISTS, _REMATCHED = 2**21, 2, 6, 4
# Single precision would blur data that varies by less than this share of its size, and could
# not meet a finer tolerance than this.
_FAINT, _FINE = 1e-3, 1e-5
# Missing slices are out of reach if the hidden ones, with at least this many values, keep this
# share of the error of slice means.
_TELLING, _UNREACHED = 10, 0.9


def search(request: Request) -> Outcome:
    """Fill the holes, with all errors weighed alike."""
    Y, values = request.Y, request.Y[request.observed]
    untested = torch.full_like(Y.real, math.nan)
    if len(values) == 0 or not request.holes.any():
        request.advance(1)
        return Outcome(Y, untested)
    if (values == values[0]).all():
        request.advance(1)
        error = 0.0 if len(values) > 1 else math.nan
        return Outcome(values[0].expand(Y.shape), untested, Settings({"constant": 1.0}), error)
    scaled, scale = _scaled(request)
    components = Components.of(scaled)
    fits = max(_BUDGET // Y.numel(), _FEWEST_FINALISTS)
    outcome = None
    if components is not None:
        outcome = components.restored(_search(components.reduced(scaled), fits), scaled.Y)
    outcome = outcome or _search(scaled, fits)
    X, misses = outcome.X.to(Y.dtype), outcome.misses.to(scale.dtype)
    return replace(outcome, X=X * scale, misses=misses * scale)


def pilot(request: Request, units: Units) -> Tensor:
    """The `misses` of a quick blend. Features without values are no holes for it to imitate."""
    seen = (slice(None),) * units.axis + (units.counts.flatten() > 0,)
    scaled, scale = _scaled(replace(request.part(seen), advance=lambda _: None))
    contest, shape = Contest(scaled, hide(scaled.observed, scaled.holes, seed=0)), scaled.Y.shape
    models = [model for model in candidates.shrinkages(shape, []) if units.axis in model.fitted]
    contest.enter([*candidates.interpolations(shape), *models[:2]])
    misses = torch.full_like(request.Y.real, math.nan)
    misses[seen] = contest.misses(contest.best()).to(scale.dtype) * scale
    return misses


def _scaled(request: Request) -> tuple[Request, Tensor]:
    """With a largest value of 1, in the fastest precision that will do; and the scale."""
    Y, observed = request.Y, request.observed
    scale = or_one(Y.abs().max())
    values = Y[observed] / scale
    is_delicate = request.options.tol < _FINE or (len(values) > 1 and values.std() < _FAINT)
    working = Y.dtype if is_delicate else precision.fastest(Y.dtype, Y.device)
    return request.part(...).mapped(lambda X: (X / scale).to(working)), scale


def _search(request: Request, fits: int) -> Outcome:
    """With about `fits` fits to the whole tensor."""
    Y, observed, options = request.Y, request.observed, request.options
    hidden = hide(observed, request.holes, seed=0)
    contest = Contest(request, hidden)
    finalists = _race(contest, hidden, min(fits, _MOST_FINALISTS))
    spare = round((fits - _MOST_FINALISTS) / _REMATCHED)
    rematches = min(_ENOUGH_TESTS // independent_count(hidden), _MOST_SPLITS - 1, spare)
    if rematches > 0:
        simple = [model for model in finalists if isinstance(model, Harmonic)]
        finalists = list(dict.fromkeys([*simple, *contest.leaders()[:_REMATCHED]]))
    contests = [contest, *_rematches(request, finalists, rematches)]
    members = best_blend(finalists, contests)

    miss = torch.cat([one.task.misses(one.estimate(members)) for one in contests]).norm()
    size = torch.cat([one.task.answers * one.task.importance for one in contests]).norm()
    # Hidden values that are all zero have no size, so the largest observed value, 1, stands in.
    error = float(miss / or_one(size))
    misses = torch.stack([one.misses(members) for one in contests]).square().nanmean(0).sqrt()
    unreached = frozenset(axis for axis in range(Y.ndim) if _is_unreached(axis, contests, members))
    request.advance(0.1)

    X, chosen = torch.zeros_like(Y), tuple(dict(members))
    for model, weight in members:
        fit = contest.fits[model]
        X += weight * (fit.X if options.is_late() else fit.finish(Y, observed))
        request.advance(0.2 / len(members))
    # Plain completion runs to `tol`, not until its error settles, so it only counts as a member.
    judged = [fit for m, fit in contest.fits.items() if m in chosen or not isinstance(m, Plain)]
    is_unfinished = any(fit.is_cut_short for fit in judged) and not error <= options.tol
    is_cut_short = options.is_late() or is_unfinished
    shares = {str(model): weight for model, weight in members}
    settings = Settings(shares, () if is_cut_short else chosen)
    return Outcome(X, misses, settings, error, is_cut_short, unreached=unreached)


def _race(contest: Contest, hidden: Tensor, count: int) -> list[Candidate]:
    """The `count` most promising models and their interpolations, all entered in `contest`."""
    request, task, shape = contest.request, contest.task, hidden.shape
    growth = _ENOUGH_TESTS * hidden.numel() / max(len(task.hidden), 1) / _CROP_ENTRIES
    entries = _CROP_ENTRIES * min(max(growth, 1), _MOST_GROWTH)
    box = None
    if hidden.numel() > 1.5 * entries:
        interest = power(task.misses(slice_levels(task.Y, task.known)))
        box = crop(task.placed(interest, 0), task.known, entries)
    heat = Contest(request.part(box), hidden[box]) if box else contest
    if request.models:
        heat.enter(candidates.interpolations(shape), 0.3)
    else:
        heat.enter_all(shape, 0.3)
    # Interpolation is a finalist whatever its rank: it is cheap, and never far off.
    simple = [model for model, _ in heat.best(before=Stage.SMOOTHING)[:2]]
    leaders = request.models or heat.leaders()[:count]
    if box and count == _MOST_FINALISTS:  # there is time for byes
        byes = list(filter(candidates.needs_every_slice, heat.fits))
        byes += [OnRoots(model) for model in byes if contest.is_skewed]
        leaders = [*byes, *(model for model in leaders if model not in byes)][: count + 1]
    finalists = list(dict.fromkeys([*simple, *leaders]))
    contest.enter(finalists, 0.4)
    return list(dict.fromkeys([*finalists, *dict(contest.best())]))


def _rematches(request: Request, finalists: list[Candidate], count: int) -> list[Contest]:
    """The finalists again, on other choices of hidden values."""
    contests = []
    for seed in range(1, count + 1):
        contest = Contest(request, hide(request.observed, request.holes, seed))
        contest.enter(finalists)
        if request.options.is_late():
            break
        contests.append(contest)
    return contests


def _is_unreached(axis: int, contests: list[Contest], members: Blend) -> bool:
    """Whether slices are missing along `axis`, and the blend cannot predict those that it hid."""
    request = contests[0].request
    others = across(axis, request.Y.ndim)
    if not (request.holes.any(others) & ~request.observed.any(others)).any():
        return False
    ours, means = [], []
    for contest in contests:
        task = contest.task
        whole = ~task.known.any(others, keepdim=True).expand_as(task.Y).flatten()[task.hidden]
        ours.append(task.misses(contest.estimate(members))[whole])
        means.append(task.misses(slice_levels(task.Y, task.known))[whole])
    error, baseline = torch.cat(ours), torch.cat(means)
    return len(error) >= _TELLING and bool(error.norm() > _UNREACHED * baseline.norm())
