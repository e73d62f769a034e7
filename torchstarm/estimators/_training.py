"""Fitting the mean, the spectrum and the model of gaps to data that have gaps themselves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm._iterative.status import ConvergenceWarning
from torchstarm._warnings import warn
from torchstarm.estimators._gaps import Doubt, GapModel
from torchstarm.estimators._spectrum import Spectrum
from torchstarm.transforms._domain import Domain

# After this many rounds the steps shorten, so that a factor that comes and goes is averaged out.
_WHOLE_STEPS = 15


class Fitted(NamedTuple):
    mean: Tensor
    spectrum: Spectrum
    gaps: GapModel
    rounds: int


def fit_with_gaps(X: Tensor, domain: Domain, max_iter: int, tol: float) -> Fitted:
    """Fit the model and fill the holes in turn, until the filled values move by less than `tol`."""
    mean, doubt = X.mean(0), Doubt(*X.new_zeros(2, domain.n3))
    if not mean.isnan().any():
        spectrum = Spectrum(X - mean, domain)
        return Fitted(mean, spectrum, GapModel.of(spectrum, domain, doubt), 1)

    holes, mean = X.isnan(), _bridged(X.nanmean(0))
    centred, count = (X - mean).masked_fill_(holes, 0), int(holes.sum())
    spread = or_one(centred.norm()) / (X.numel() - count) ** 0.5
    gappy, rounds, change = holes.flatten(1).any(1).nonzero()[:, 0], 0, torch.inf
    while True:
        spectrum = Spectrum(centred, domain)
        model = GapModel.of(spectrum, domain, doubt)
        if change <= tol or rounds == max_iter:
            break
        rounds, squares, doubts = rounds + 1, 0.0, []
        step = min((_WHOLE_STEPS / rounds) ** 2, 1)
        for subject, others in zip(gappy, _leaving_out(gappy, model, spectrum), strict=True):
            filled, own = others.filled(centred[subject], holes[subject])
            move = step * (filled - centred[subject])
            centred[subject] += move
            squares += float(move.square().sum())
            doubts.append(torch.stack(own))
        lacking, unexplained = torch.stack(doubts).mean(0)
        doubt = Doubt(lacking * len(gappy) / len(X), unexplained)
        change, shift = float((squares / count) ** 0.5 / spread), centred.mean(0)
        mean, centred = mean + shift, centred.sub_(shift)
    if change > tol:
        moved = f"still moved by {change:.1e} of the data's spread after {max_iter} rounds"
        warn(f"TCAM: the filled values {moved}. Raise max_iter or tol.", ConvergenceWarning)
    return Fitted(mean, spectrum, model, rounds)


def _leaving_out(subjects: Tensor, model: GapModel, spectrum: Spectrum) -> Iterator[GapModel]:
    """The model without each subject's part in its factors, which are sums over the subjects.

    With more features than subjects, a fill would otherwise find its own errors confirmed.
    """
    scores = model.factors.new_empty(spectrum.subjects, len(model.slices))
    for k in model.slices.unique():
        scores[:, model.slices == k] = spectrum.slices[k] @ model.factors[:, model.slices == k]
    parts = scores * model.factors.square().sum(0) / or_one(scores.square().sum(0))
    parts *= spectrum.subjects / (spectrum.subjects - 1)  # it is in the others' mean too
    for subject in subjects:
        own = spectrum.slices[model.slices, subject].T * parts[subject]
        yield model._replace(factors=model.factors - own)


def _bridged(mean: Tensor) -> Tensor:
    """Interpolate each feature's mean over the times at which no subject has it."""
    times = np.arange(mean.shape[1])
    for row in mean.numpy():
        if (unknown := np.isnan(row)).any():
            row[:] = 0 if unknown.all() else np.interp(times, times[~unknown], row[~unknown])
    return mean
