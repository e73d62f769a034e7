"""The search for the points where a polynomial is lowest.

An SDP resolves f to a share of its largest term. What f does below that is found here, by descent
from many starts, and judged in wide arithmetic.
"""

from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._descent import Surface, Visit
from torchstarm.sos._frames import Frame, can_shift, centroid, outer_radii
from torchstarm.sos._polynomials import Evaluator, Polynomial, Terms, largest, varying

# How many descents start at random, how many wells are searched again, and how many far points.
_STARTS, _ZOOMS, _PROBES = 64, 4, 6
# Values within this share of their terms are too close for float64 to rank.
_TIED = 1e-6
# A well with less curvature than this may be several, and is searched again from within.
_FLAT = 1e-4
# Valleys that lead outwards are looked for at the first distance, and followed to the others.
_RIM, _FAR = 16.0, (10**5, 10**20)
# Rounding below this share of the coefficients never disqualifies a minimum.
_SHARP = Decimal("1e-13")
# A fall below the first share of the coefficients may be rounding. One above the second has no end.
_LEVEL, _ABYSS = Decimal("1e-14"), Decimal("1e20")


class Point(NamedTuple):
    """Where a descent ended.

    Attributes:
        rounding: how far the rounding of f's coefficients may have moved `value`.
        slack: by about how much f falls further nearby.
        is_bottom: whether it is a local minimum, and not a stop on the way.
    """

    x: np.ndarray
    value: Decimal
    rounding: Decimal
    slack: Decimal
    is_bottom: bool

    @property
    def ceiling(self) -> Decimal:
        """A value that f surely reaches."""
        return self.value + self.rounding


class Minima:
    """The low points of f that are known so far.

    Args:
        wanted: how many minima to collect, where they form a curve or a surface.

    Attributes:
        frame: centred on f, and wide enough for its terms of top degree to show.
        size: the largest coefficient there, apart from the constant `at_centre`.
    """

    def __init__(self, f: Polynomial, wanted: int) -> None:
        self.points: list[Point] = []
        self._f, self._wanted = f, wanted
        self._random = np.random.default_rng(0)
        self._errors = Evaluator(f.errors or [{}], f.dimension)
        self._all_free = np.ones(f.dimension, dtype=bool)

        centre = centroid(f)
        moving = varying(Frame(centre).measure(f).significant)
        self.frame = Frame(centre, outer_radii(moving, f.dimension))
        terms = self.frame.substitute(f.terms)
        self.size = largest(varying(terms)) or wide.ONE
        self.at_centre = terms.get(f.constant, wide.ZERO)
        self._terms = {e: c / self.size for e, c in varying(terms).items()}
        self._surface = self._rough = Surface(self._terms, f.dimension)
        if len(moving) < len(self._terms):  # float64 would chase the terms that are only rounding
            self._rough = Surface({e: self._terms[e] for e in moving}, f.dimension)

    @property
    def lowest(self) -> Point:
        """Of the points that rounding leaves in doubt, the lowest minimum."""
        surest = min(self.points, key=lambda point: point.ceiling)
        blur = 100 * surest.rounding + self.size * _SHARP
        sharp = (p for p in self.points if p.is_bottom and p.rounding <= blur)
        rivals = [p for p in sharp if p.value - p.rounding <= surest.ceiling]
        return min(rivals, key=lambda point: point.value, default=surest)

    @property
    def is_level(self) -> bool:
        """Whether f is lowest at more points than a few wells would explain."""
        ceiling = self.lowest.ceiling
        return sum(p.is_bottom and p.value - p.rounding <= ceiling for p in self.points) > 3

    @property
    def falls_away(self) -> bool:
        """Whether f was still falling, at a depth beside which its coefficients are nothing."""
        lowest = self.lowest
        return not lowest.is_bottom and lowest.ceiling < self.at_centre - _ABYSS * self.size

    def search(self) -> Iterator[Point]:
        """Yields points as it finds them, so that a caller may stop at one that is low enough."""
        ends, rim, held = self._rough_ends()
        is_near = np.abs(ends).max(1) < _RIM / 2
        yield from self._settle_all(wide.array(ends[is_near][: self._wanted]))
        yield from self._settle_all(wide.array(ends[~is_near][:_PROBES]))
        yield from self._follow_valleys(rim, held)
        yield from self._zoom_in()

    def descend_from(self, x: np.ndarray) -> None:
        near = self.frame.radii * Decimal("1e-5")
        if not any(p.is_bottom and (np.abs(p.x - x) < near).all() for p in self.points):
            self._descend(self.frame.from_user(x))

    def is_isolated(self, x: np.ndarray) -> bool:
        """Whether a minimum is curved all round, or draws back a descent from where it is not."""
        u = self.frame.from_user(x)
        if not self._is_flat(u):
            return True
        axes = np.linalg.eigh(self._surface.derivatives(u)[2].astype(float))[1]
        start = u + wide.array(axes[:, 0] * _FLAT)
        visit = self._surface.settle(start, self._all_free, self._rounding, self._is_done)
        return bool(np.abs(visit.u - u).max() < _FLAT / 10)

    @np.errstate(all="ignore")
    def _rough_ends(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Low ends of free descents, and of those with the `held` coordinate on the rim."""
        count = self._f.dimension
        places = np.arange(max(_STARTS // 2, 2 * count))
        held = places[:, None] // 2 % count == np.arange(count)
        rim = _RIM * self._random.uniform(-1, 1, held.shape)
        rim[held] = _RIM * (-1) ** places
        rim = self._rough.roll_down(rim, ~held)
        # A well far out has a narrow basin, which a descent enters along a valley from outside.
        outside = rim[_distinct(rim, 1.0)]
        starts = np.vstack([self._starts(self._terms, smallest=0.03), outside, _RIM**2 * outside])
        ends = self._rough.roll_down(starts, np.ones(starts.shape, dtype=bool))

        heights = self._rough.values.shares(rim)[:, 0]
        valleys = np.flatnonzero(heights < 1e-2)
        valleys = valleys[np.argsort(heights[valleys])]
        valleys = valleys[_distinct(rim[valleys], 1.0)][:_PROBES]
        return _lowest(self._rough, ends, least_size=1.0), rim[valleys], held[valleys]

    def _starts(self, terms: Terms, smallest: float) -> np.ndarray:
        """Random points at distances down to `smallest`, and the critical points of each axis."""
        count = self._f.dimension
        distances = np.geomspace(smallest, 3, _STARTS)[:, None]
        starts = [distances * self._random.uniform(-1, 1, (_STARTS, count))]
        slopes = np.zeros((count, self._f.degree + 1))
        for exponents, coefficient in terms.items():
            if max(exponents) == (power := sum(exponents)):
                slopes[exponents.index(power), power - 1] = power * float(coefficient)
        for axis, slope in zip(np.eye(count), slopes, strict=True):
            roots = np.roots(slope[::-1] * (np.abs(slope[::-1]) > 1e-200)).real
            starts.append(np.outer(roots[np.abs(roots) < 1e3], axis))
        return np.vstack(starts)

    def _settle_all(self, starts: np.ndarray) -> Iterator[Point]:
        fruitless = 0
        for u in starts:
            known = sum(point.is_bottom for point in self.points)
            yield self._descend(u)
            is_new = sum(point.is_bottom for point in self.points) > known
            fruitless = 0 if is_new else fruitless + 1
            if fruitless > 4:
                return

    def _follow_valleys(self, rim: np.ndarray, held: np.ndarray) -> Iterator[Point]:
        def is_resolved(visit: Visit) -> bool:
            height = abs(visit.value - self._depth())
            return visit.decrement <= max(height / 1000, visit.rounding)

        for u, is_held in zip(wide.array(rim), held, strict=True):
            for distance in _FAR:
                visit = self._surface.settle(u * distance, ~is_held, self._rounding, is_resolved)
                ceiling = self.at_centre + self.size * (visit.value + visit.rounding)
                is_lower = ceiling < self.lowest.value - self.lowest.rounding
                is_higher = visit.value - self._depth() > visit.rounding
                if is_lower or (is_higher and distance == _FAR[0]):  # a rising valley leads inwards
                    yield self._descend(visit.u)

    def _depth(self) -> Decimal:
        """The lowest value, as the surface has it."""
        return (self.lowest.value - self.at_centre) / self.size

    def _zoom_in(self) -> Iterator[Point]:
        """Expand f about its flat wells, where float64 then tells apart the wells within them."""
        seen: list[np.ndarray] = []
        for _ in range(_ZOOMS if can_shift(self._terms) else 0):
            bottoms = sorted((p for p in self.points if p.is_bottom), key=lambda p: p.value)
            wells = (self.frame.from_user(point.x) for point in bottoms)
            unseen = (u for u in wells if all(np.abs(u - old).max() > 1e-9 for old in seen))
            well = next(filter(self._is_flat, unseen), None)
            if well is None:
                return
            seen.append(well)
            terms = varying(Frame(well).substitute(self._terms))
            surface = Surface(terms, self._f.dimension)
            with np.errstate(all="ignore"):
                starts = self._starts(terms, smallest=1e-9)
                ends = surface.roll_down(starts, np.ones(starts.shape, dtype=bool))
                ends = _lowest(surface, np.vstack([0 * ends[:1], ends]), least_size=0.0)
            if len(self.points) >= self._wanted:  # only a lower point is of any further use
                ends = ends[surface.values.shares(ends)[:, 0] < -1e-12]
            yield from self._settle_all(well + wide.array(ends[ends.any(1)][: self._wanted]))

    def _is_flat(self, u: np.ndarray) -> bool:
        hessian = self._surface.derivatives(u)[2].astype(float)
        return bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] < _FLAT)

    def _is_done(self, visit: Visit) -> bool:
        return visit.decrement <= max(min(visit.rounding, _LEVEL), self._own_rounding(visit.u))

    def _descend(self, u: np.ndarray) -> Point:
        def is_lost(visit: Visit) -> bool:
            """Far out, rounding makes wells of its own."""
            is_far = bool(self.points) and np.abs(visit.u).max() > 2 * _RIM
            return is_far and max(abs(visit.value - self._depth()), _SHARP) < visit.rounding

        def is_over(visit: Visit) -> bool:
            return self._is_done(visit) or is_lost(visit)

        visit = self._surface.settle(u, self._all_free, self._rounding, is_over)
        if is_lost(visit):
            return self.lowest
        is_short = np.abs(visit.step).max() < Decimal("1e-8") * (1 + np.abs(visit.u).max())
        return self._record(visit, is_short or self._is_done(visit))

    def _rounding(self, u: np.ndarray) -> Decimal:
        given = np.abs(self._errors(self.frame.to_user(u))).sum()
        return given / self.size + self._own_rounding(u)

    def _own_rounding(self, u: np.ndarray) -> Decimal:
        """That of wide arithmetic, which a minimum at the very centre does not escape."""
        terms = self._surface.values.magnitudes(u)[0] + abs(self.at_centre) / self.size
        return 4 * wide.ROUNDING * (1 + terms)

    def _record(self, visit: Visit, is_bottom: bool) -> Point:
        value, slack = self.at_centre + self.size * visit.value, self.size * visit.decrement
        x = self.frame.to_user(visit.u)
        point = Point(x, value, self.size * visit.rounding, slack, is_bottom)
        # Between minima this close, f cannot rise by more than its rounding.
        near = self.frame.radii * max(visit.rounding.sqrt().sqrt(), Decimal("1e-18"))
        for place, old in enumerate(self.points):
            if old.is_bottom and (np.abs(old.x - point.x) < near).all():
                if point.value < old.value - self.size * self._own_rounding(visit.u):
                    self.points[place] = point
                return point
        self.points.append(point)
        return point


def _lowest(surface: Surface, ends: np.ndarray, least_size: float) -> np.ndarray:
    """The distinct ends that may be the lowest, beginning with the one that seems to be."""
    values, magnitudes = surface.values(ends)[:, 0], surface.values.magnitudes(ends)[:, 0]
    doubts = _TIED * np.maximum(magnitudes, least_size)
    ceilings = np.nan_to_num(values + doubts, nan=np.inf)
    order = np.argsort(ceilings, kind="stable")
    order = order[(values - doubts)[order] <= ceilings.min()]
    return ends[order[_distinct(ends[order], least_size)]]


def _distinct(points: np.ndarray, least_size: float) -> list[int]:
    """The first point, then always the farthest from those chosen, until only repeats are left."""
    chosen: list[int] = []
    sizes = np.maximum(np.abs(points).max(1), max(least_size, 1e-300))
    distances = np.full(len(points), np.inf)
    while len(points) and distances.max() > 1e-3:
        chosen.append(int(distances.argmax()))
        apart = np.abs(points - points[chosen[-1]]).max(1) / np.maximum(sizes, sizes[chosen[-1]])
        distances = np.minimum(distances, apart)
    return chosen
