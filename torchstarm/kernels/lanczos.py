"""The least eigenvalue of a large Hermitian operator, from a few products with it."""

from collections.abc import Callable

import torch
from torch import Tensor

_FIRST_CHECK, _BETWEEN_CHECKS, _MOST_STEPS = 8, 4, 48


def lowest(times: Callable[[Tensor], Tensor], like: Tensor, accuracy: float) -> Tensor:
    """An estimate from below, to `accuracy` or to that share of its size if that is more.

    `times` maps columns shaped `like`, `(..., n, 1)`. The estimate is a Ritz value less its error,
    as in Toh, "A note on the calculation of step-lengths in interior-point methods for semidefinite
    programming" (2002). It is no proof: the start may all but miss the eigenvector.
    """
    n, tiny = like.shape[-2], torch.finfo(like.dtype).tiny
    start = torch.arange(1, n + 1, dtype=like.real.dtype, device=like.device).square().sin()
    vector = (start / start.norm()).to(like.dtype)[:, None].expand_as(like)
    diagonal: list[Tensor] = []
    beside: list[Tensor] = []
    before = vector
    for step in range(1, _MOST_STEPS + 1):
        image = times(vector)
        if beside:
            image.addcmul_(beside[-1], before, value=-1)
        diagonal.append((vector.conj() * image).real.sum(-2, keepdim=True))
        image.addcmul_(diagonal[-1], vector, value=-1)
        beside.append(torch.linalg.vector_norm(image, dim=-2, keepdim=True))
        before, vector = vector, image.div_(beside[-1] + tiny)
        if step >= _FIRST_CHECK and step % _BETWEEN_CHECKS == 0:
            value, error = _ritz(
                torch.cat(diagonal, -1)[..., 0, :], torch.cat(beside, -1)[..., 0, :]
            )
            if not (error > accuracy * value.abs().clamp_min(1)).any():
                break
    return value - error


def _ritz(diagonal: Tensor, beside: Tensor) -> tuple[Tensor, Tensor]:
    tridiagonal = diagonal.diag_embed() + beside[..., :-1].diag_embed(-1)
    values, vectors = torch.linalg.eigh(tridiagonal.nan_to_num(0, 0, 0))
    residual, gap = beside[..., -1] * vectors[..., -1, 0].abs(), values[..., 1] - values[..., 0]
    return values[..., 0], torch.fmin(residual, residual**2 / gap)
