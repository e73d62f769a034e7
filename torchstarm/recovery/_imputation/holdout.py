"""Hide observed values in the pattern of the real holes."""

from itertools import combinations

import torch
from torch import Tensor

# Enough to rank the candidates, while the problem stays about as hard as the real one.
_HIDDEN_SHARE = 0.1
# Holes come in blocks if neighbours' states are correlated by more than this.
_CLUSTERED = 0.3
_MOST_COPIES = 64


def hide(observed: Tensor, holes: Tensor, seed: int, portion: float = _HIDDEN_SHARE) -> Tensor:
    """Weights that are positive at some `observed` places, and never at all of them.

    Missing slices are imitated by slices, fibres by fibres, blocks by shifted copies of themselves,
    and scattered entries by scattered entries. The weights of a kind add up to its share of the
    real holes, so one hidden slice can stand for a rare missing one without drowning the rest.
    """
    # Drawn on the host, so that every device hides the same places.
    random = torch.Generator().manual_seed(seed)
    seen, unexplained = observed.cpu(), holes.cpu()
    weights, total = torch.zeros_like(seen, dtype=torch.float32), int(unexplained.sum())
    for span in _spans(seen.shape) if total else ():
        available = _any(seen, span)
        if available.all():
            continue
        kind, unexplained = unexplained & ~available, unexplained & available
        if share := int(kind.sum()) / total:
            copy = _imitate(_any(kind, span), available, share * portion, random)
            copy = copy & seen & (weights == 0)
            weights.masked_fill_(copy, share / max(int(copy.sum()), 1))
    if int(weights.count_nonzero()) in (0, int(seen.sum())):
        weights = _scattered(seen, portion, random).float()
    return weights.to(observed.device)


def independent_count(weights: Tensor) -> int:
    """Roughly how many separate tests the hidden values make: a run of them counts once."""
    return min(_runs(weights > 0, axis) for axis in range(weights.ndim))


def _spans(shape: torch.Size) -> list[tuple[int, ...]]:
    """The axes that a hole may span from end to end: those of slices first, and none last."""
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    return [
        span for count in reversed(range(len(axes))) for span in combinations(axes[::-1], count)
    ]


def _any(places: Tensor, span: tuple[int, ...]) -> Tensor:
    return places.any(span, keepdim=True) if span else places


def _runs(places: Tensor, axis: int) -> int:
    pairs = places.shape[axis] - 1
    return int(places.sum() - (places.narrow(axis, 1, pairs) & places.narrow(axis, 0, pairs)).sum())


def _imitate(holes: Tensor, available: Tensor, share: float, random: torch.Generator) -> Tensor:
    axes = tuple(range(holes.ndim))
    if not available.any() or max(_correlation(holes, available, a) for a in axes) < _CLUSTERED:
        return _scattered(available, share, random)
    wanted, hidden = share * int(available.sum()), torch.zeros_like(holes)
    for _ in range(_MOST_COPIES):
        shifts = [int(torch.randint(n, (), generator=random, device="cpu")) for n in holes.shape]
        copy = holes.roll(shifts, axes) & available
        hidden |= _thinned(copy, wanted - int(hidden.sum()), random)
        if hidden.sum() >= wanted:
            break
    return hidden


def _scattered(available: Tensor, share: float, random: torch.Generator) -> Tensor:
    places = available.flatten().nonzero()[:, 0]
    count = min(max(round(share * len(places)), 1), max(len(places) - 1, 0))
    chosen = places[torch.randperm(len(places), generator=random, device="cpu")[:count]]
    return available.new_zeros(available.numel()).index_fill(0, chosen, True).view(available.shape)


def _correlation(holes: Tensor, available: Tensor, axis: int) -> float:
    """How much likelier a hole is next to another, with other kinds of hole left out."""
    relevant, pairs = holes | available, holes.shape[axis] - 1
    after_hole = holes.narrow(axis, 0, pairs) & relevant.narrow(axis, 1, pairs)
    chance = int(holes.sum()) / int(relevant.sum())
    repeats = int((after_hole & holes.narrow(axis, 1, pairs)).sum())
    return (repeats / max(int(after_hole.sum()), 1) - chance) / (1 - chance)


def _thinned(blocks: Tensor, wanted: float, random: torch.Generator) -> Tensor:
    """About `wanted` places of `blocks`, dropped in cells large enough to leave most whole."""
    count = int(blocks.sum())
    if count <= wanted:
        return blocks
    cells = torch.zeros((), dtype=torch.long, device="cpu")
    for axis, n in enumerate(blocks.shape):
        place = torch.arange(n, device="cpu") // (3 * count // _runs(blocks, axis))
        cells = cells[..., None] * (place[-1] + 1) + place
    number = int(cells.max()) + 1
    cells = torch.randperm(number, generator=random, device="cpu")[cells]
    reached = torch.bincount(cells[blocks], minlength=number).cumsum(0)
    return blocks & (cells <= int((reached < wanted).sum()))
