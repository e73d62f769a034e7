"""The one place that chooses how solvers shrink and project, per device and size.

Solvers start on a rough path in single precision, and finish and certify on the exact one. The
evidence for each choice is in docs/devices.md.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Protocol, Self

import torch
from torch import Tensor

from torchstarm.kernels import (
    decompositions,
    elimination,
    jacobi,
    polynomial,
    portable,
    precision,
    spectral,
    threads,
)
from torchstarm.kernels.compiled.library import Library
from torchstarm.kernels.subspace import Subspace

KERNELS = ("auto", "exact", "subspace", "polynomial")

# On the CPU, below this order the exact path's few calls beat a rough path's many.
_SMALLEST_SUBSPACE = 12
# On the CPU, products beat `eigh` up to this order, given enough entries to pay for the many calls.
_LARGEST_POLYNOMIAL, _FEWEST_POLYNOMIAL = 64, 4096
# Up to this order `eigvalsh` is about as quick there, and is one operator instead of thirty.
_QUICK_VALUES = 10
# In single precision it errs by less than this share of the largest eigenvalue.
_SINGLE_ROUNDING = 1e-6
# cuSOLVER factorises larger matrices one at a time: svd always, and eigh before torch 2.12.
_LARGEST_BATCHED = 32
# The small eigenvalues of an n×n Gram matrix err by less than this times ε·σ₁²/√n.
_SPREAD = 3
# On the CPU, the slices of one problem are shrunk in parts of about this many entries.
_PART = 2**18


def choose(kernel: str, device: torch.device, order: int) -> str:
    """The path to start on, for matrices whose shorter side is `order`."""
    if kernel != "auto":
        return kernel
    if device.type == "cpu":
        return "subspace" if order >= _SMALLEST_SUBSPACE else "exact"
    return "exact" if device.type == "cuda" and order <= _LARGEST_BATCHED else "polynomial"


class Shrinker(Protocol):
    """Shrinks the singular values of a solver's matrices, once per iteration."""

    def __call__(self, matrices: Tensor, tau: Tensor) -> Tensor: ...

    def effective_ranks(self) -> Tensor | None:
        """Σ max(1 − τ/σ, 0) for each matrix of the last call, if that is known at no cost."""
        return None

    def select(self, index: Tensor) -> Self:
        """The shrinker for some of the items."""
        return self

    def adapt(self) -> bool:
        """Called at checks, where a wait costs nothing extra. True asks for the next one soon."""
        return False


def shrinker(
    path: str, tol: float, is_warm: bool = False, kernels: Library | None = None
) -> Shrinker:
    """`is_warm` says that the first matrices are near a solution, which must not be lost.

    Compiled `kernels` take the place of any path.
    """
    if kernels:
        return _InParts(partial(jacobi.Jacobi, kernels, starts_exactly=is_warm))
    if path == "subspace":
        return _InParts(partial(Subspace, starts_exactly=is_warm))
    return _InParts(_Polynomial if path == "polynomial" else partial(_Exact, tol))


def project_psd(matrices: Tensor, kernel: str) -> Tensor:
    """The nearest PSD matrices, without autograd; in single precision unless `"exact"`."""
    order, device = matrices.shape[-1], matrices.device
    if order == 1:
        return matrices.real.clamp_min(0).to(matrices.dtype)
    if kernel == "exact":
        return spectral.project_psd(matrices)
    by_products = _products_win(matrices) if kernel == "auto" else kernel == "polynomial"
    project = polynomial.project_psd if by_products else spectral.project_psd
    return project(matrices.to(precision.fastest(matrices.dtype, device))).to(matrices.dtype)


def lowest_eigenvalues(matrices: Tensor) -> Tensor:
    """Of Hermitian matrices: at most about 1e-4 of their norms below, or 1e-6 of them above."""
    if matrices.shape[-1] == 1:
        return matrices.real[..., 0, 0]
    if not _products_win(matrices):
        return decompositions.eigvalsh(matrices.nan_to_num(0, 0, 0))[..., 0]
    # Without its vectors LAPACK keeps up longer, and small complex products are slow.
    if matrices.is_cpu and (matrices.is_complex() or matrices.shape[-1] <= _QUICK_VALUES):
        single = matrices.to(precision.fastest(matrices.dtype, matrices.device))
        values = decompositions.eigvalsh(single.nan_to_num(0, 0, 0))
        lowest = values[..., 0].sub(values[..., -1], alpha=_SINGLE_ROUNDING)
        return lowest.to(precision.real_of(matrices.dtype))
    return polynomial.lowest_eigenvalues(matrices)


def _products_win(matrices: Tensor) -> bool:
    """Whether a polynomial in these Hermitian matrices is quicker than their eigenvalues."""
    order, device = matrices.shape[-1], matrices.device
    if device.type == "cpu":
        return order <= _LARGEST_POLYNOMIAL and matrices.numel() >= _FEWEST_POLYNOMIAL
    return choose("auto", device, order) == "polynomial"


def nuclear_norms(matrices: Tensor, accuracy: float) -> Tensor:
    """Sums of singular values to a relative accuracy, from the Gram matrix where that is enough."""
    values = _roots_of_gram(matrices)
    norms, largest = values.sum(-1), values[..., -1:]
    # Roundings are independent, so the errors of the squares add like a random walk.
    rounding = precision.epsilon(values.dtype) * min(_SPREAD / max(values.shape[-1], 1) ** 0.5, 1)
    errors = rounding * largest**2 / (2 * values + rounding**0.5 * largest)
    error = torch.linalg.vector_norm(errors, dim=-1)
    doubtful = error > accuracy * norms
    if doubtful.any():
        norms[doubtful] = decompositions.svdvals(matrices[doubtful]).sum(-1)
    return norms


def spectral_norms(matrices: Tensor) -> Tensor:
    return _roots_of_gram(matrices)[..., -1]


def _roots_of_gram(matrices: Tensor) -> Tensor:
    """Ascending singular values, whose squares err by the rounding of the largest."""
    return decompositions.eigvalsh(decompositions.gram(matrices)).clamp_min_(0).sqrt_()


def typical_singular_values(matrices: Tensor) -> Tensor:
    """About the median singular value: the median distance of a column from those before it."""
    gram = decompositions.gram(matrices)
    diagonal = gram.diagonal(0, -2, -1)
    diagonal += precision.epsilon(gram.dtype) ** 0.5 * diagonal.mean(-1, keepdim=True)
    distances = elimination.cholesky(gram, upper=False)[0].diagonal(0, -2, -1).real
    return portable.median(distances.nan_to_num(0))


class _InParts(Shrinker):
    """Gives each run of slices of a large problem a shrinker of its own.

    A part stays in cache and goes to one thread. It also follows only the directions that its own
    slices need, and most slices of a transformed tensor have a far lower rank than the first few.
    """

    def __init__(self, make: Callable[[], Shrinker]) -> None:
        self._make = make
        self._parts: list[tuple[slice, Shrinker]] = []

    def __call__(self, matrices: Tensor, tau: Tensor) -> Tensor:
        if not self._parts:
            slices, count = matrices.shape[-3], -(-matrices.shape[-3:].numel() // _PART)
            runs = threads.split_evenly(slices, max(min(count, slices) * matrices.is_cpu, 1))
            self._parts = [(run, self._make()) for run in runs]
        if len(self._parts) == 1:
            return self._parts[0][1](matrices, tau)
        shrunk = torch.empty_like(matrices)

        def fill(part: tuple[slice, Shrinker]) -> None:
            run, shrink = part
            shrunk[..., run, :, :] = shrink(matrices[..., run, :, :], tau[..., run])

        threads.parallel_map(fill, self._parts, matrices.device)
        return shrunk

    def effective_ranks(self) -> Tensor | None:
        known = [each for _, part in self._parts if (each := part.effective_ranks()) is not None]
        return torch.cat(known, -1) if known else None

    def select(self, index: Tensor) -> Self:
        chosen = copy.copy(self)
        chosen._parts = [(run, shrink.select(index)) for run, shrink in self._parts]
        return chosen

    def adapt(self) -> bool:
        return sum(shrink.adapt() for _, shrink in self._parts) > 0


class _Polynomial(Shrinker):
    def __call__(self, matrices: Tensor, tau: Tensor) -> Tensor:
        return polynomial.shrink(matrices, tau)


class _Exact(Shrinker):
    """Through the Gram matrix while its rounding stays far below the tolerance, else by SVD."""

    def __init__(self, tol: float) -> None:
        self._tol, self._gram_suffices = tol, True
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, matrices: Tensor, tau: Tensor) -> Tensor:
        self._last = matrices, tau
        route = spectral.shrink_by_gram if self._gram_suffices else spectral.shrink_by_svd
        return route(matrices, tau)[0]

    def adapt(self) -> bool:
        if self._last is not None and self._last[1].numel():
            matrices, tau = self._last
            ratio = float((torch.linalg.matrix_norm(matrices) / tau).max())
            self._gram_suffices = precision.epsilon(matrices.dtype) * ratio**2 < self._tol / 100
        return False
