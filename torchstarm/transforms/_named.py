"""The domains of the transforms that have names."""

import torch
from torch import Tensor

from torchstarm._inputs import check_choice
from torchstarm.kernels import portable, precision, tracing
from torchstarm.transforms import _fast
from torchstarm.transforms._domain import Domain, by_rows, multiply_from_slices, multiply_to_slices

NAMES = ("identity", "dct", "dft", "haar")

# Up to this length one matrix product beats the fast algorithms' several passes over memory.
_LONGEST_DENSE = 512

_ORTHONORMAL = {
    "dct": (_fast.dct, _fast.inverse_dct, _fast.dct_matrix),
    "haar": (_fast.haar, _fast.inverse_haar, _fast.haar_matrix),
}


def named_domain(
    name: str,
    n3: int,
    dtype: torch.dtype,
    result_dtype: torch.dtype,
    device: torch.device,
    halve: bool,
) -> Domain:
    if name in _ORTHONORMAL:
        kind = _DenseDomain if n3 <= _LONGEST_DENSE else _FastDomain
        return kind(name, n3, dtype, result_dtype, device)
    if name == "dft":
        return _FourierDomain(n3, dtype, result_dtype, device, halve)
    check_choice(name, "M, when it is a name,", NAMES)
    return Domain(n3, dtype, result_dtype, device)


class _DenseDomain(Domain):
    def __init__(
        self, name: str, n3: int, dtype: torch.dtype, result: torch.dtype, device: torch.device
    ) -> None:
        super().__init__(n3, dtype, result, device)
        self._matrix = _matrix(name, n3, dtype, device)

    def _forward(self, A: Tensor) -> Tensor:
        return multiply_to_slices(self._matrix, A)

    def _inverse(self, slices: Tensor) -> Tensor:
        return multiply_from_slices(self._matrix.mT, slices)


class _FastDomain(Domain):
    def __init__(
        self, name: str, n3: int, dtype: torch.dtype, result: torch.dtype, device: torch.device
    ) -> None:
        super().__init__(n3, dtype, result, device)
        self._transform, self._inverse_transform, _ = _ORTHONORMAL[name]

    def _forward(self, A: Tensor) -> Tensor:
        return by_rows(lambda rows: self._transform(rows).movedim(-1, -3), A, -2)

    def _inverse(self, slices: Tensor) -> Tensor:
        return by_rows(self._inverse_transform, slices.movedim(-3, -1).to(self.dtype), -3)


class _FourierDomain(Domain):
    has_real_matrix = False

    def __init__(
        self, n3: int, dtype: torch.dtype, result: torch.dtype, device: torch.device, halve: bool
    ) -> None:
        if halve and not dtype.is_complex:
            super().__init__(n3, dtype, result, device)
            self.halved = True
            self.kept = range(n3 // 2 + 1)
            self.source = [*self.kept, *range((n3 - 1) // 2, 0, -1)]
        else:
            super().__init__(n3, precision.complex_of(dtype), precision.complex_of(result), device)

    def row_norms(self) -> Tensor:
        return super().row_norms() * self.n3**0.5

    def multiplicity(self) -> Tensor:
        counts = torch.ones(self.count, dtype=self.real_dtype, device=self.device)
        if self.halved:
            counts[1 : (self.n3 + 1) // 2].fill_(2)
        return counts

    def _forward(self, A: Tensor) -> Tensor:
        routine = torch.fft.rfft if self.halved else torch.fft.fft
        return by_rows(lambda rows: _fast.fft(routine, rows).movedim(-1, -3), A, -2)

    def _inverse(self, slices: Tensor) -> Tensor:
        routine = portable.irfft if self.halved else torch.fft.ifft
        spectrum = slices.movedim(-3, -1).to(precision.complex_of(self.dtype))
        return by_rows(lambda rows: _fast.fft(routine, rows, self.n3), spectrum, -3)


@tracing.cached
def _matrix(name: str, n3: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _ORTHONORMAL[name][2](n3, precision.widest(torch.float32, device), device).to(dtype)
