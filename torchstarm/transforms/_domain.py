"""The transform domain of one call: `(..., n1, n2, n3)` as slices `(..., count, n1, n2)`."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstarm.kernels import precision, threads
from torchstarm.kernels.gradients import is_tracked
from torchstarm.kernels.refusals import refuse

# Entries that `by_rows` takes at once. On the CPU they should stay in cache.
_CPU_PIECE, _DEVICE_PIECE = 2**17, 2**25
# Past this product of condition number and epsilon, the inverse has no correct digit to spare.
_SINGULAR = 0.25


class Domain:
    """A transform bound to a dtype and a device. This base class is the identity transform.

    When the rows of M come in conjugate pairs and the data are real, so do the slices. Only one
    of each pair is then kept, and `count` is less than `n3`.

    Attributes:
        dtype: what tensors are computed in.
        result_dtype: what `from_slices` returns, which may be narrower.
        tube_shape: the axes that a tube is flattened from; under a plain M just `(n3,)`.
        kept: for each kept slice, its place among all n3.
        source: for each of the n3 slices, the kept one that it equals or conjugates.
    """

    has_real_matrix = True
    requires_grad = False
    # Skeel's condition number of a matrix whose values can be read.
    condition = 1.0

    def __init__(
        self, n3: int, dtype: torch.dtype, result_dtype: torch.dtype, device: torch.device
    ) -> None:
        self.n3, self.dtype, self.result_dtype, self.device = n3, dtype, result_dtype, device
        self.tube_shape: tuple[int, ...] = (n3,)
        self.kept: Sequence[int] = range(n3)
        self.source: Sequence[int] = range(n3)
        self.halved = False

    @property
    def count(self) -> int:
        return len(self.kept)

    @property
    def real_dtype(self) -> torch.dtype:
        return precision.real_of(self.dtype)

    def to_slices(self, A: Tensor) -> Tensor:
        """The kept slices of A ×₃ M."""
        return self._forward(A if A.dtype == self.dtype else A.to(self.dtype))

    def from_slices(self, slices: Tensor) -> Tensor:
        """The tensor with these transformed slices, in the result dtype."""
        A = self._inverse(slices)
        return A if A.dtype == self.result_dtype else A.to(self.result_dtype)

    def to_values(self, tubes: Tensor) -> Tensor:
        """`(..., n3) -> (..., count)`."""
        return self.to_slices(tubes[..., None, None, :])[..., 0, 0]

    def from_values(self, values: Tensor) -> Tensor:
        """`(..., count) -> (..., n3)`."""
        return self.from_slices(values[..., None, None])[..., 0, 0, :]

    def dual_to_slices(self, A: Tensor) -> Tensor:
        """The kept slices of A ×₃ M⁻ᴴ, which pair with those of X to give ⟨A, X⟩."""
        return self.to_slices(A).div_(self.row_norms()[:, None, None] ** 2)

    def dual_from_slices(self, slices: Tensor) -> Tensor:
        """The inverse of `dual_to_slices`: the slices ×₃ Mᴴ."""
        return self.from_slices(slices * self.row_norms()[:, None, None] ** 2)

    def row_norms(self) -> Tensor:
        """The norms d_k of the kept rows of M, without autograd."""
        return torch.ones(self.count, dtype=self.real_dtype, device=self.device)

    def mean_row_norm(self) -> Tensor:
        """The root mean square of the row norms, with autograd."""
        return (self.sum_over_slices(self.row_norms() ** 2) / self.n3).sqrt()

    def is_row_orthogonal(self, tolerance: float | None = None) -> bool:
        """Whether MMᴴ is diagonal, by default to the rounding of M's own dtype."""
        return not self.is_oblique(tolerance)

    def is_oblique(self, tolerance: float | None = None) -> Tensor | bool:
        """The opposite of `is_row_orthogonal`: a tensor where the values of M cannot be read."""
        return False

    def require_row_orthogonal(self, operation: str, reason: str) -> None:
        if not self.is_row_orthogonal():
            raise ValueError(_needs_row_orthogonal(operation, reason))

    def if_row_orthogonal(
        self, slices: Tensor, operation: str, reason: str, tolerance: float
    ) -> Tensor:
        """`slices`, past a `require_row_orthogonal` that also holds when compiled or mapped."""
        oblique = self.is_oblique(tolerance)
        if isinstance(oblique, Tensor):
            return refuse(
                slices, oblique & self.is_oblique(), _needs_row_orthogonal(operation, reason)
            )
        if oblique:
            self.require_row_orthogonal(operation, reason)
        return slices

    def multiplicity(self) -> Tensor:
        """How many of the n3 slices each kept slice stands for."""
        if not self.halved:
            return torch.ones(self.count, dtype=self.real_dtype, device=self.device)
        return torch.tensor(self._counts(), dtype=self.real_dtype, device=self.device)

    def sum_over_slices(self, values: Tensor) -> Tensor:
        """Sum real values `(..., count)` over all n3 slices."""
        return (values * self.multiplicity() if self.halved else values).sum(-1)

    def for_all_slices(self, values: Tensor) -> Tensor:
        """Repeat real values `(..., count)` to `(..., n3)`."""
        return values[..., list(self.source)] if self.halved else values

    def real_result(self, values: Tensor) -> Tensor:
        """Real values, such as norms, in the precision of the result."""
        dtype = precision.real_of(self.result_dtype)
        return values if values.dtype == dtype else values.to(dtype)

    def factorise(
        self, routine: Callable[[Tensor], Sequence[Tensor]], slices: Tensor
    ) -> tuple[Tensor, ...]:
        """Run a factorisation whose factors have arbitrary phases, keeping real tensors real.

        A slice that is its own conjugate is factorised as the real matrix that it is.
        """
        if not self.halved:
            return tuple(routine(slices))
        counts = self._counts()
        places = [
            place for wanted in (1, 2) for place in range(self.count) if counts[place] == wanted
        ]
        indices = torch.tensor(places, device=self.device)
        real, paired = indices.tensor_split([counts.count(1)])
        axis, order = slices.ndim - 3, indices.argsort()
        real_factors = routine(slices.index_select(axis, real).real)
        paired_factors = routine(slices.index_select(axis, paired))
        return tuple(
            torch.cat(pair, axis).index_select(axis, order)
            for pair in zip(real_factors, paired_factors, strict=True)
        )

    def _counts(self) -> list[int]:
        counts = [0] * self.count
        for place in self.source:
            counts[place] += 1
        return counts

    def _forward(self, A: Tensor) -> Tensor:
        return A.movedim(-1, -3).clone(memory_format=torch.contiguous_format)

    def _inverse(self, slices: Tensor) -> Tensor:
        return slices.movedim(-3, -1).clone(memory_format=torch.contiguous_format)


def check_invertible(condition: float, epsilon: float, dtype: torch.dtype) -> None:
    if not condition * epsilon < _SINGULAR:
        raise ValueError(
            f"M must be invertible, but it is singular to {dtype} precision "
            f"(condition number {condition if condition > 0 else float('inf'):.1e})"
        )


def _needs_row_orthogonal(operation: str, reason: str) -> str:
    return f"{operation} needs a row-orthogonal M (MMᴴ diagonal), and this M is not: {reason}"


def multiply_to_slices(matrix: Tensor, A: Tensor) -> Tensor:
    """A ×₃ matrix as contiguous slices. The product does the transposition, with no copy."""
    *batch, n1, n2, n3 = A.shape
    tubes = A.reshape(*batch, n1 * n2, n3)
    if tubes.dtype != matrix.dtype:
        tubes = tubes.to(matrix.dtype)
    if batch:  # matmul would fold the batch into one product, and then have to copy
        matrix = matrix.expand(*batch, -1, -1)
    return (matrix @ tubes.mT).reshape(*batch, matrix.shape[-2], n1, n2)


def multiply_from_slices(matrix: Tensor, slices: Tensor) -> Tensor:
    """Slices ×₃ matrix as a contiguous tensor."""
    *batch, count, n1, n2 = slices.shape
    rows = slices.reshape(*batch, count, n1 * n2)
    if rows.dtype != matrix.dtype:
        rows = rows.to(matrix.dtype)
    if batch:
        matrix = matrix.expand(*batch, -1, -1)
    return (rows.mT @ matrix.mT).reshape(*batch, n1, n2, matrix.shape[-2])


def by_rows(routine: Callable[[Tensor], Tensor], A: Tensor, axis: int, least: int = 0) -> Tensor:
    """`routine(A)`, contiguous, a few rows of A at a time. `axis` is where the result has its rows.

    Transforming makes several copies. Those of a large A would need many times its own memory, and
    on the CPU fresh memory is slow. Pieces may be as large as `least` entries.
    """
    return _in_pieces(routine, A, axis, least, lambda fill, pieces, _: list(map(fill, pieces)))


def by_rows_at_once(routine: Callable[[Tensor], Tensor], A: Tensor, axis: int) -> Tensor:
    """`by_rows` on several threads, for a routine through which only A can have a gradient."""
    return _in_pieces(routine, A, axis, 0, threads.parallel_map)


def _in_pieces(
    routine: Callable[[Tensor], Tensor], A: Tensor, axis: int, least: int, each: Callable[..., Any]
) -> Tensor:
    entries, n1 = max(_CPU_PIECE if A.device.type == "cpu" else _DEVICE_PIECE, least), A.shape[-3]
    if torch.compiler.is_compiling() or is_tracked(A) or A.numel() <= entries:
        return routine(A).contiguous()
    whole: list[Tensor] = []
    lock = threading.Lock()

    def fill(rows: slice) -> None:
        part = routine(A[..., rows, :, :])
        with lock:
            if not whole:
                whole.append(part.new_empty(*part.shape[:axis], n1, *part.shape[axis + 1 :]))
        whole[0].narrow(axis, rows.start, part.shape[axis]).copy_(part)

    each(fill, threads.split_evenly(n1, min(-(-A.numel() // entries), n1)), A.device)
    return whole[0]
