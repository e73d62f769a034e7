"""Wiener filtering of overlapping windows in the Fourier domain.

Sine windows that overlap by half form a tight frame: without a filter, joining undoes cutting.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchstarm.kernels import decompositions, precision, threads
from torchstarm.recovery._imputation.axes import power

# Windows are filtered in chunks of about this many entries, which bounds the memory.
_CPU_CHUNK, _DEVICE_CHUNK = 2**18, 2**25
# The weight of each neighbour in the estimate of a coefficient's power.
_NEXT_FREQUENCY, _NEXT_COMPONENT = 0.125, 0.25
# Among fewer components, such as those of colour, neighbours differ too much in power to help.
_MANY_COMPONENTS = 8


def wiener(
    X: Tensor, axes: tuple[int, ...], width: int, noise: float, turn: int, local: int | None = None
) -> Tensor:
    """Scale each coefficient by power / (power + noise²), with windows along `axes`.

    The other axes must already be in a sorted basis. Along the axis `local`, each window then takes
    its own principal directions. The windows move with each `turn`.
    """
    others = [axis for axis in range(X.ndim) if axis not in axes]
    if not axes:
        return X * _gain(power(X), [], others, noise**2)
    offsets = {axis: turn * (3 + 2 * axis) % (width // 2) for axis in axes}
    frequencies = list(range(X.ndim, X.ndim + len(axes)))
    first, rest = axes[0], axes[1:]

    def filtered(part: Tensor) -> Tensor:
        for axis in rest:
            part = _cut(part, axis, width, offsets[axis])
        if local is not None:
            part, back = _turned(part, axes, local)
        spectrum = (torch.fft.fftn if X.is_complex() else torch.fft.rfftn)(part, dim=frequencies)
        white = noise**2 * (width / 2) ** len(axes)
        spectrum *= _gain(power(spectrum), frequencies, others, white)
        part = (torch.fft.ifftn if X.is_complex() else torch.fft.irfftn)(spectrum, dim=frequencies)
        if local is not None:
            part = back(part)
        for axis in reversed(rest):
            part = _join(part, axis, X.shape[axis], offsets[axis])
        return part

    strips = _cut(X, first, width, offsets[first])
    limit = _CPU_CHUNK if X.device.type == "cpu" else _DEVICE_CHUNK
    chunks = strips.chunk(1 + strips.numel() * 2 ** len(rest) // limit, first)
    strips = torch.cat(threads.parallel_map(filtered, chunks, X.device), first)
    return _join(strips, first, X.shape[first], offsets[first])


def _turned(
    windows: Tensor, axes: tuple[int, ...], local: int
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """In each window's own principal directions along `local`, and the way back."""
    source, front = (*axes, local), tuple(range(len(axes) + 1))

    def rows(X: Tensor) -> Tensor:
        return X.movedim(source, front).flatten(len(front))

    def restored(X: Tensor) -> Tensor:
        return X.view(windows.movedim(source, front).shape).movedim(front, source)

    fibres = rows(windows)
    vectors = decompositions.eigh(fibres @ fibres.mH)[1]
    return restored(vectors.mH @ fibres), lambda X: restored(vectors @ rows(X))


def _gain(powers: Tensor, frequencies: list[int], components: list[int], noise: float) -> Tensor:
    for axis in frequencies:  # the half spectrum of real data has an odd length, and two ends
        powers = _blurred(powers, axis, _NEXT_FREQUENCY, wraps=powers.shape[axis] % 2 == 0)
    for axis in components:
        if powers.shape[axis] >= _MANY_COMPONENTS:
            powers = _blurred(powers, axis, _NEXT_COMPONENT, wraps=False)
    return powers / (powers + noise)


def _blurred(powers: Tensor, axis: int, weight: float, wraps: bool) -> Tensor:
    result, last = powers * (1 - 2 * weight), powers.shape[axis] - 1
    for to, source, length in (
        (0, 1, last),
        (1, 0, last),
        (0, last if wraps else 0, 1),
        (last, 0 if wraps else last, 1),
    ):
        result.narrow(axis, to, length).add_(powers.narrow(axis, source, length), alpha=weight)
    return result


def _taper(width: int, like: Tensor) -> Tensor:
    places = torch.arange(width, dtype=precision.real_of(like.dtype), device=like.device)
    return ((places + 0.5) * (math.pi / width)).sin()


def _cut(X: Tensor, axis: int, width: int, offset: int) -> Tensor:
    """Windows along `axis`, mirrored at its ends. A new last axis runs through each."""
    n, hop = X.shape[axis], width // 2
    length = (math.ceil((n + offset) / hop) + 2) * hop
    places = (torch.arange(length, device=X.device) - hop - offset) % (2 * n)
    padded = X.index_select(axis, torch.minimum(places, 2 * n - 1 - places))
    return padded.unfold(axis, width, hop) * _taper(width, X)


def _join(windows: Tensor, axis: int, n: int, offset: int) -> Tensor:
    pairs = windows.shape[axis] - 1
    head, tail = (windows * _taper(windows.shape[-1], windows)).chunk(2, -1)
    joined = head.narrow(axis, 1, pairs) + tail.narrow(axis, 0, pairs)
    return joined.movedim(-1, axis + 1).flatten(axis, axis + 1).narrow(axis, offset, n)
