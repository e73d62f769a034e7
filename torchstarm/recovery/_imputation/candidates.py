"""The models that `impute` tries on a tensor of a given shape."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations

import torch

from torchstarm.recovery._imputation.models.harmonic import Harmonic
from torchstarm.recovery._imputation.models.kriging import Kriging
from torchstarm.recovery._imputation.models.nuclear import Plain, Refitted
from torchstarm.recovery._imputation.models.patches import Patches
from torchstarm.recovery._imputation.models.shrinkage import Shrinkage
from torchstarm.recovery._imputation.models.subspaces import Subspaces
from torchstarm.recovery._imputation.task import Candidate

# Windows need some length to see frequencies, and a refitted M or smoothness costs a dense matrix
# as large as its axis.
_SHORTEST_WINDOWED, _LONGEST_FITTED = 8, 1024
# A patch that spans more features than this leaves no room for a window.
_MOST_FEATURES = 32
_LONGEST_LOCAL = 64
# Sets of axes are drawn from this many of the longest.
_MOST_AXES = 4
# In a volume, interpolation along three axes is within this factor of the best interpolation.
_VOLUME = 1.15

_Axes = tuple[int, ...]


def interpolations(shape: torch.Size) -> list[Harmonic]:
    return [Harmonic(axes) for axes in _sets(_axes(shape, 2), (4, 3, 2, 1, 0))]


def everything(shape: torch.Size, errors: Mapping[_Axes, float]) -> list[Candidate]:
    """All but interpolation, whose `errors` along each set of axes say where the data is smooth."""
    least = min(errors.values())
    smooth = [axes for axes, error in errors.items() if error <= _VOLUME * least]
    models: list[Candidate] = [*shrinkages(shape, smooth), *_patches(shape, errors)]
    if max(shape) <= _LONGEST_FITTED:
        long = [a for a in errors if a and min(shape[axis] for axis in a) >= _SHORTEST_WINDOWED]
        models += [Kriging(axes) for axes in sorted(long, key=errors.__getitem__)[:1]]
        models += [Subspaces()] * (sum(n > 1 for n in shape) > 1)
    return [*models, *_completions(shape), Plain(len(shape))]


def shrinkages(shape: torch.Size, smooth: list[_Axes]) -> list[Shrinkage]:
    """Each split of the axes between windows and refitted bases.

    Windows along three axes cost the most by far, and pay only in a volume: data that is `smooth`
    along all of them.
    """
    models = [
        Shrinkage(axes, 8 if len(axes) == 3 else 16, len(shape))
        for axes in _sets(_axes(shape, _SHORTEST_WINDOWED), (2, 0, 1, 3))
    ]
    usable = [model for model in models if all(shape[a] <= _LONGEST_FITTED for a in model.fitted)]
    return [m for m in usable if len(m.windowed) < 3 or m.windowed in smooth or len(usable) == 1]


def localised(model: Candidate, shape: torch.Size) -> Shrinkage | None:
    """With an M for each window along its longest other axis, where that can be afforded."""
    if not isinstance(model, Shrinkage) or len(model.windowed) != 2:
        return None
    axis = max(model.fitted, key=shape.__getitem__)
    return (
        replace(model, local=axis) if _SHORTEST_WINDOWED <= shape[axis] <= _LONGEST_LOCAL else None
    )


def needs_every_slice(model: Candidate) -> bool:
    """Whether a crop, which hides most of what it would learn from, would underrate it."""
    return isinstance(model, Subspaces)


def _patches(shape: torch.Size, errors: Mapping[_Axes, float]) -> Iterator[Patches]:
    """Windows along all long axes, and along all but the roughest, which may hold features."""
    long = _axes(shape, _SHORTEST_WINDOWED)
    roughest = max(long, key=lambda axis: errors.get((axis,), math.inf), default=None)
    for windowed in (long, tuple(axis for axis in long if axis != roughest)):
        spanned = math.prod(n for axis, n in enumerate(shape) if axis not in windowed)
        if windowed and spanned <= _MOST_FEATURES:
            yield Patches(windowed)


def _completions(shape: torch.Size) -> Iterator[Refitted]:
    """Each pair of axes as the matrices, with and without smoothness along them."""
    axes = _axes(shape, 2 if len(shape) == 3 else _SHORTEST_WINDOWED)
    for face in combinations(axes, 2):
        tubes = tuple(axis for axis in range(len(shape)) if axis not in face)
        tube, length = tubes[0] if len(tubes) == 1 else tubes, math.prod(shape[a] for a in tubes)
        if length <= _LONGEST_FITTED:
            yield Refitted(tube)
            if max(shape) <= _LONGEST_FITTED:
                yield Refitted(tube, face)
            if length > 1:
                yield Refitted(tube, weighted=True)


def _axes(shape: torch.Size, shortest: int) -> _Axes:
    longest = sorted(range(len(shape)), key=lambda axis: -shape[axis])[:_MOST_AXES]
    return tuple(sorted(axis for axis in longest if shape[axis] >= shortest))


def _sets(axes: _Axes, sizes: _Axes) -> list[_Axes]:
    return [chosen for size in sizes for chosen in combinations(axes, size)]
