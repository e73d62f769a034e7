"""Newton's method on a polynomial: from many starts in float64, or from one in wide arithmetic."""

from collections import deque
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple, TypeAlias

import numpy as np

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._polynomials import Evaluator, Terms, gradient

_ROUGH_STEPS, _FINE_STEPS = 24, 150
# Multiples of Newton's step to try. The long ones suit minima of higher order.
_LENGTHS = np.array([0, 1, 3, 7, 0.4, 0.1, 0.01, 1e-4])
# Steps that may pass without a new lowest value. A curved valley takes several to return to.
_PATIENCE = 8
_HORIZON, _LEVEL = Decimal("1e40"), Decimal("1e-12")


class Visit(NamedTuple):
    """A point, with Newton's step from it and twice the fall that the step predicts."""

    u: np.ndarray
    value: Decimal
    rounding: Decimal
    step: np.ndarray
    decrement: Decimal


Rounding: TypeAlias = Callable[[np.ndarray], Decimal]
Stop: TypeAlias = Callable[[Visit], bool]


class Surface:
    """A polynomial with its first and second derivatives."""

    def __init__(self, terms: Terms, count: int) -> None:
        self.count = count
        self.values = Evaluator([terms], count)
        partials = gradient(terms, count)
        seconds = [second for partial in partials for second in gradient(partial, count)]
        self._derivatives = Evaluator([terms, *partials, *seconds], count)

    def derivatives(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found, count = self._derivatives(u), self.count
        hessian = found[..., count + 1 :].reshape(*u.shape, count)
        return found[..., 0], found[..., 1 : count + 1], hessian

    def roll_down(self, starts: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Where float64 starts `(starts, count)` end, moving only their `free` coordinates."""
        points, moving = starts.copy(), np.arange(len(starts))
        for _ in range(_ROUGH_STEPS):
            u = points[moving]
            steps = self._rough_steps(u, free[moving])
            trials = u + _LENGTHS[:, None, None] * steps
            best = np.nan_to_num(self.values.ceilings(trials)[..., 0], nan=np.inf).argmin(0)
            points[moving] = ends = trials[best, np.arange(len(u))]
            sizes = np.abs(ends).max(1)
            moving = moving[(np.abs(ends - u).max(1) > 1e-7 * sizes + 1e-14) & (sizes < 1e6)]
            if not len(moving):
                break
        return points

    def settle(self, u: np.ndarray, free: np.ndarray, rounding: Rounding, is_done: Stop) -> Visit:
        """Descend until `is_done`, or return the lowest visit.

        Steps may climb for a while, which follows narrow curved valleys: the watchdog technique of
        Chamberlain, Powell, Lemaréchal and Pedersen (1982).
        """
        best = visit = self._visit(u, free, rounding)
        last, reach, misses, share = wide.zeros(self.count), wide.ONE, 0, wide.ONE
        lows: deque[Decimal] = deque(maxlen=2 * _PATIENCE)
        for _ in range(_FINE_STEPS):
            lows.append(best.value)
            size = 1 + np.abs(visit.u).max()
            if is_done(visit):
                if visit.value - visit.rounding <= best.value + best.rounding:
                    return visit
                misses = _PATIENCE + 1  # it has climbed into another, higher well
            if size > _HORIZON:
                break
            if misses > _PATIENCE:
                visit, last, reach, misses = best, 0 * last, share / 4, 0
                size = 1 + np.abs(visit.u).max()
            step = visit.step * _multiples(visit.step, last)
            wanted = np.abs(step).max() / size
            if visit is best:
                share = min(wanted, reach)
            last, misses = visit.step, misses + 1
            visit = self._visit(visit.u + step / max(1, wanted / reach), free, rounding)
            # A fall counts only beyond the doubt that it has added.
            if visit.value < best.value - max(visit.rounding - 2 * best.rounding, wide.ZERO):
                best, reach, misses = visit, min(max(reach, 2 * share), Decimal(1000)), 0
        # Along a valley, the recent fall says more about what is left than Newton's model does.
        return best._replace(decrement=max(best.decrement, lows[0] - best.value))

    def _visit(self, u: np.ndarray, free: np.ndarray, rounding: Rounding) -> Visit:
        value, slope, hessian = self.derivatives(u)
        step, doubt = wide.zeros(self.count), rounding(u)
        if free.any():
            # Curvature that may be only rounding must not send the step far along a level valley.
            size = 1 + np.abs(u).max()
            least = min(doubt / size**2, _LEVEL * np.abs(hessian).max())
            curvature = hessian[free][:, free]
            step[free] = wide.solve_definite(curvature, -slope[free], least, 1000 * size)
        return Visit(u, value.item(), doubt, step, -slope @ step)

    def _rough_steps(self, u: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Newton's steps with every curvature made positive, and of bounded length."""
        _, slope, hessian = (np.nan_to_num(a, posinf=0, neginf=0) for a in self.derivatives(u))
        curvatures, axes = np.linalg.eigh(hessian * free[:, None] * free[..., None])
        along = np.einsum("sij,si->sj", axes, slope * free)
        reach = np.abs(u).max(1, keepdims=True)
        least = np.maximum(np.abs(along) / reach, 1e-14 * np.abs(curvatures).max(1, keepdims=True))
        lengths = np.nan_to_num(along / np.maximum(np.abs(curvatures), least))
        return -np.einsum("sij,sj->si", axes, lengths) * free


def _multiples(step: np.ndarray, last: np.ndarray) -> np.ndarray:
    """How much to lengthen each coordinate of Newton's step, given the one before.

    Towards a minimum of order k the steps shrink by (k − 2)/(k − 1), and k − 1 of them arrive.
    """
    multiples = np.ones(len(step), dtype=object)
    for place, (now, before) in enumerate(zip(step, last, strict=True)):
        ratio = float(now / before) if before else 0.0
        if 0.6 < ratio < 0.97:
            length = 1 / (1 - ratio)
            odd = 2 * round((length - 1) / 2) + 1
            multiples[place] = odd if abs(length - odd) < 0.1 else 1
    return multiples
