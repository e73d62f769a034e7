"""The domains of the transforms that have names."""

import torch
from torch import Tensor

from torchstarm._inputs import check_choice
from torchstarm.kernels import portable, precision, tracing
from torchstarm.kernels.gradients import is_tracked
from torchstarm.transforms import _fast
from torchstarm.transforms._domain import (
    Domain,
    by_rows_at_once,
    multiply_from_slices,
    multiply_to_slices,
)

NAMES = ("identity", "dct", "dft", "haar")

# Up to this length one matrix product beats the fast algorithms' several passes over memory.
_LONGEST_DENSE = 512
# But on the CPU, an FFT gives the DCT of this many entries sooner from this length on, if the
# length has only small factors.
_FEWEST_FOR_FFT, _SHORTEST_FFT, _SMOOTH = 2**17, 160, 2**9 * 3**5 * 5**3 * 7**2
# The CPU's inverse real FFT has a cost for each tube, which a product with this few rows avoids.
_LONGEST_DENSE_IRFFT, _FEWEST_FOR_PRODUCT = 12, 2**12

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
        return _OrthonormalDomain(name, n3, dtype, result_dtype, device)
    if name == "dft":
        return _FourierDomain(n3, dtype, result_dtype, device, halve)
    check_choice(name, "M, when it is a name,", NAMES)
    return Domain(n3, dtype, result_dtype, device)


class _OrthonormalDomain(Domain):
    """By one matrix product or by the fast algorithm, whichever is quicker for the tensor."""

    def __init__(
        self, name: str, n3: int, dtype: torch.dtype, result: torch.dtype, device: torch.device
    ) -> None:
        super().__init__(n3, dtype, result, device)
        self._transform, self._inverse_transform, _ = _ORTHONORMAL[name]
        if n3 <= _LONGEST_DENSE:
            self._matrix = _matrix(name, n3, dtype, device)
        is_plain = name == "dct" and device.type == "cpu" and not dtype.is_complex
        self._has_quick_fft = is_plain and n3 >= _SHORTEST_FFT and _SMOOTH % n3 == 0

    def _forward(self, A: Tensor) -> Tensor:
        if self._is_dense(A):
            return multiply_to_slices(self._matrix, A)
        return by_rows_at_once(lambda rows: self._transform(rows).movedim(-1, -3), A, -2)

    def _inverse(self, slices: Tensor) -> Tensor:
        if self._is_dense(slices):
            return multiply_from_slices(self._matrix.mT, slices)
        tubes = slices.movedim(-3, -1).to(self.dtype)
        return by_rows_at_once(lambda rows: self._inverse_transform(_packed(rows)), tubes, -3)

    def _is_dense(self, A: Tensor) -> bool:
        if self.n3 > _LONGEST_DENSE:
            return False
        if not self._has_quick_fft or not tracing.has_values(A) or is_tracked(A):
            return True
        return A.numel() < _FEWEST_FOR_FFT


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
        return by_rows_at_once(lambda rows: _fast.fft(routine, rows).movedim(-1, -3), A, -2)

    def _inverse(self, slices: Tensor) -> Tensor:
        if self._is_dense(slices):
            matrix = _inverse_of_half(self.n3, precision.complex_of(self.dtype))
            return multiply_from_slices(matrix, slices).real.contiguous()
        routine = portable.irfft if self.halved else torch.fft.ifft
        spectrum = slices.movedim(-3, -1).to(precision.complex_of(self.dtype))
        return by_rows_at_once(lambda rows: _fast.fft(routine, rows, self.n3), spectrum, -3)

    def _is_dense(self, slices: Tensor) -> bool:
        is_short = self.halved and self.device.type == "cpu" and self.n3 <= _LONGEST_DENSE_IRFFT
        if not is_short or precision.reliable(self.dtype, self.device) != self.dtype:
            return False
        return tracing.has_values(slices) and slices.numel() >= _FEWEST_FOR_PRODUCT


def _packed(tubes: Tensor) -> Tensor:
    """`tubes.contiguous()` for some rows of slices. Only a plain matrix is transposed in blocks."""
    adjacent = tubes.movedim(-1, -3).contiguous().movedim(-3, -1)
    return adjacent.flatten(0, -2).contiguous().view(tubes.shape)


@tracing.cached
def _inverse_of_half(n3: int, dtype: torch.dtype) -> Tensor:
    """The matrix of which `irfft` is the real part."""
    units = torch.eye(n3 // 2 + 1, dtype=dtype, device="cpu")
    return torch.complex(torch.fft.irfft(units, n3), torch.fft.irfft(-1j * units, n3)).mT


@tracing.cached
def _matrix(name: str, n3: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _ORTHONORMAL[name][2](n3, precision.widest(torch.float32, device), device).to(dtype)
