"""Batched factorisations without autograd: threaded, and retried in double if LAPACK gives up."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchstarm.kernels import elimination, portable, precision, tracing
from torchstarm.kernels.threads import map_matrices

# cuSOLVER's batched `eigh` is reported to fail from about 32,000 matrices on.
_MOST_EIGENPROBLEMS = 2**14

_ROUTINES: dict[str, Callable[[Tensor], Sequence[Tensor]]] = {
    "svd": lambda part: torch.linalg.svd(part, False),
    "full_svd": lambda part: torch.linalg.svd(part, True),
    "svdvals": lambda part: (torch.linalg.svdvals(part),),
    "eigh": lambda part: torch.linalg.eigh(part),
    "eigvalsh": lambda part: (torch.linalg.eigvalsh(part),),
    "reduced_qr": lambda part: torch.linalg.qr(part),
    "complete_qr": lambda part: torch.linalg.qr(part, "complete"),
}


def svd(matrices: Tensor, full_matrices: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    U, values, Vh = _factorise(matrices, "full_svd" if full_matrices else "svd")
    return U, values, Vh


def svdvals(matrices: Tensor) -> Tensor:
    return _factorise(matrices, "svdvals")[0]


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = _factorise(matrices, "eigh")
    return values, vectors


def eigvalsh(matrices: Tensor) -> Tensor:
    return _factorise(matrices, "eigvalsh")[0]


def qr(matrices: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    Q, R = _factorise(matrices, f"{mode}_qr")
    return Q, R


def gram(matrices: Tensor) -> Tensor:
    """The smaller of AᴴA and AAᴴ."""
    tall = matrices.shape[-2] >= matrices.shape[-1]
    return matrices.mH @ matrices if tall else matrices @ matrices.mH


def hermitian_part(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mH).div_(2)


@tracing.opaque(lambda matrices, name: _ROUTINES[name](matrices))
def _factorise(matrices: Tensor, name: str) -> list[Tensor]:
    routine = partial(_with_retry, _ROUTINES[name])
    if name.startswith("eig"):
        # Some builds of CUDA give vectors that are not orthonormal in complex64.
        if matrices.dtype == torch.complex64 and portable.kind(matrices.device) == "cuda":
            routine = partial(_in_double, _ROUTINES[name])
        if matrices.shape[:-2].numel() > _MOST_EIGENPROBLEMS:
            routine = partial(_in_pieces, routine)
    return list(portable.off_mps(partial(map_matrices, routine), matrices))


def _with_retry(routine: Callable[[Tensor], Sequence[Tensor]], part: Tensor) -> Sequence[Tensor]:
    try:
        return routine(part)
    except torch.linalg.LinAlgError:
        if precision.real_of(part.dtype) == torch.float64:
            raise
        return _in_double(routine, part)


def _in_double(routine: Callable[[Tensor], Sequence[Tensor]], part: Tensor) -> Sequence[Tensor]:
    factors = routine(part.to(precision.widest(part.dtype, part.device)))
    real = precision.real_of(part.dtype)
    return [factor.to(part.dtype if factor.is_complex() else real) for factor in factors]


def _in_pieces(routine: Callable[[Tensor], Sequence[Tensor]], part: Tensor) -> Sequence[Tensor]:
    pieces = map(routine, part.flatten(0, -3).split(_MOST_EIGENPROBLEMS))
    return [torch.cat(each).unflatten(0, part.shape[:-2]) for each in zip(*pieces, strict=True)]


def cholesky_with_inverse(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L with LLᴴ = A, its inverse, and which matrices were not positive definite."""

    def factorise(part: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lower, failed = elimination.cholesky(part, upper=False)
        unit = torch.eye(part.shape[-1], dtype=part.dtype, device=part.device)
        inverse = torch.linalg.solve_triangular(lower, unit.expand(part.shape), upper=False)
        return lower, inverse, (failed != 0) | ~inverse.sum((-2, -1)).isfinite()

    lower, inverse, failed = map_matrices(factorise, matrices)
    return lower, inverse, failed
