"""The convex combination of a few estimates that fits the hidden values best."""

import numpy as np
from torch import Tensor

from torchstarm._iterative.items import as_rows

_MOST_MEMBERS = 4
# A member must lower the error by this share: a smaller gain is chance, and costs a whole fit.
_WORTHWHILE = 0.003
# The most that a safer blend may raise the error on the hidden values, as a factor.
_HEDGE = 1.05


def blend(*splits: Tensor) -> np.ndarray:
    """Weights that sum to 1, given the misses `(estimates, values)` of each choice of values.

    They are halfway between the best for all splits together and the mean of each one's own.
    Where splits disagree, a wider blend is a safer bet than the winner of their sum.
    """
    grams = [(rows @ rows.mT).numpy() for rows in (as_rows(s).cpu().double() for s in splits)]
    gram = np.sum(grams, axis=0)
    together = _greedy(gram)
    if len(splits) == 1:
        return together
    wider = (together + np.mean([_greedy(one) for one in grams], axis=0)) / 2
    # An estimate that fails badly in one split must not come in through the others.
    return wider if wider @ gram @ wider <= _HEDGE**2 * (together @ gram @ together) else together


def _greedy(gram: np.ndarray) -> np.ndarray:
    weights = np.eye(len(gram))[gram.diagonal().argmin()]
    for _ in range(min(_MOST_MEMBERS, len(gram)) - 1):
        if (error := weights @ gram @ weights) <= 0:
            break
        members = np.flatnonzero(weights)
        trials = [_best_mix(gram, np.append(members, i)) for i in np.flatnonzero(weights == 0)]
        best = min(trials, key=lambda trial: trial @ gram @ trial)
        if best @ gram @ best > (1 - _WORTHWHILE) ** 2 * error:
            break
        weights = best
    return weights


def _best_mix(gram: np.ndarray, members: np.ndarray) -> np.ndarray:
    """min wᵀGw on the simplex: the non-negative minimiser of wᵀGw + (Σw − 1)², rescaled."""
    from scipy.optimize import nnls

    block, weights = gram[np.ix_(members, members)], np.zeros(len(gram))
    values, vectors = np.linalg.eigh(block / block.diagonal().min())
    system = np.vstack([(vectors * np.sqrt(values.clip(min=0))).T, np.ones(len(members))])
    weights[members] = nnls(system, np.eye(len(system))[-1])[0]
    return weights / weights.sum()
