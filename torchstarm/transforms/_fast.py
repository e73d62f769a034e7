"""The DCT and the Haar transform along the last axis, with no n3×n3 matrix."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchstarm.kernels import portable, tracing


def dct(tubes: Tensor) -> Tensor:
    """The orthonormal DCT-II, from one real FFT of the same length.

    The method is Makhoul's, IEEE Trans. Acoust. Speech Signal Process. 28 (1980). With the entries
    folded, the real and imaginary parts of frequency k turn into coefficients k and n3 − k.
    """
    if tubes.is_complex():
        return _by_parts(dct, tubes)
    n3, device = tubes.shape[-1], tubes.device
    spectrum = fft(torch.fft.rfft, _taken(tubes, _order(n3, "fold", device)))
    parts = torch.view_as_real(spectrum * _twiddles(n3, 1, tubes.dtype, device)).flatten(-2)
    return _taken(parts, _order(n3, "unpair", device))


def inverse_dct(coefficients: Tensor) -> Tensor:
    if coefficients.is_complex():
        return _by_parts(inverse_dct, coefficients)
    n3, device = coefficients.shape[-1], coefficients.device
    parts = _taken(coefficients, _order(n3, "pair", device)).unflatten(-1, (-1, 2))
    parts[..., 0, 1] = 0
    spectrum = torch.view_as_complex(parts) * _twiddles(n3, -1, coefficients.dtype, device)
    return _taken(fft(portable.irfft, spectrum, n3), _order(n3, "unfold", device))


def dct_matrix(n3: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    place = torch.arange(n3, device=device)
    # Whole turns are removed in integers, where that is exact.
    steps = (place[:, None] * (2 * place + 1)) % (4 * n3)
    return torch.cos(steps.to(dtype) * (math.pi / (2 * n3))) * _dct_scale(place.to(dtype))[:, None]


def haar(tubes: Tensor) -> Tensor:
    """The orthonormal Haar transform, coarsest coefficient first."""
    averages, details = tubes, []
    for length, last_share in _haar_levels(tubes.shape[-1]):
        pairs = length // 2
        left, right = averages[..., : 2 * pairs : 2], averages[..., 1::2]
        cosine, sine = _haar_rotations(pairs, last_share, tubes)
        details.append(sine * left - cosine * right)
        averages = torch.cat([cosine * left + sine * right, averages[..., 2 * pairs :]], -1)
    return torch.cat([averages, *reversed(details)], -1)


def inverse_haar(coefficients: Tensor) -> Tensor:
    averages = coefficients[..., :1]
    for length, last_share in reversed(_haar_levels(coefficients.shape[-1])):
        pairs = length // 2
        merged, details = averages[..., :pairs], coefficients[..., length - pairs : length]
        cosine, sine = _haar_rotations(pairs, last_share, coefficients)
        split = torch.stack(
            [cosine * merged + sine * details, sine * merged - cosine * details], -1
        )
        averages = torch.cat([split.flatten(-2), averages[..., pairs:]], -1)
    return averages


def haar_matrix(n3: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return haar(torch.eye(n3, dtype=dtype, device=device)).mT.contiguous()


def fft(routine: Callable[..., Tensor], tubes: Tensor, n: int | None = None) -> Tensor:
    """`routine(tubes, n)`, also for an empty batch, which the FFT libraries refuse."""
    if tubes.numel():
        return routine(tubes, n)
    padded = torch.cat([tubes.reshape(0, tubes.shape[-1]), tubes.new_zeros(1, tubes.shape[-1])])
    spectrum = routine(padded, n)
    return spectrum[:0].reshape(*tubes.shape[:-1], spectrum.shape[-1])


def _by_parts(transform: Callable[[Tensor], Tensor], tubes: Tensor) -> Tensor:
    return torch.complex(transform(tubes.real), transform(tubes.imag))


def _dct_scale(place: Tensor) -> Tensor:
    return ((1 + place.clamp(max=1)) / len(place)).sqrt()


def _taken(tubes: Tensor, places: Tensor) -> Tensor:
    """`tubes[..., places]`, three times as fast."""
    return tubes.gather(-1, places.expand(*tubes.shape[:-1], -1))


@tracing.cached
def _order(n3: int, name: str, device: torch.device) -> Tensor:
    """Where each entry comes from, in one of the DCT's four shuffles."""
    place = torch.arange(n3, device=device)
    if name == "fold":  # the first entry, the odd ones, then the other even ones in reverse
        return torch.where(2 * place <= n3, 2 * place - 1, 2 * (n3 - place)).clamp_min(0)
    if name == "unfold":
        return torch.where(place % 2 == 1, (place + 1) // 2, (n3 - place // 2) % n3)
    if name == "pair":  # k beside n3 − k
        low = place[: n3 // 2 + 1]
        return torch.stack([low, (n3 - low) % n3], 1).flatten()
    return torch.where(2 * place <= n3, 2 * place, 2 * (n3 - place) + 1)


@tracing.cached
def _twiddles(n3: int, power: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    place = torch.arange(n3, dtype=dtype, device=device)
    factors = torch.polar(_dct_scale(place) ** power, place * (power * math.pi / (2 * n3)))
    return factors[: n3 // 2 + 1]


def _haar_levels(n3: int) -> list[tuple[int, float]]:
    """Per level: the number of runs, and the left run's share of the last pair's entries."""
    levels, length, run = [], n3, 1
    while length > 1:
        last_run = n3 - (length - 1) * run
        levels.append((length, run / (run + last_run) if length % 2 == 0 else 0.5))
        length, run = (length + 1) // 2, 2 * run
    return levels


def _haar_rotations(pairs: int, last_share: float, like: Tensor) -> tuple[Tensor, Tensor]:
    share = torch.full((pairs,), 0.5, dtype=like.real.dtype, device=like.device)
    share[-1:].fill_(last_share)
    return share.sqrt(), (1 - share).sqrt()
