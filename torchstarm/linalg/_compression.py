"""Compression to a given relative error, and its file format."""

import contextlib
import dataclasses
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchstarm._files import PathLike, as_path, atomic_write
from torchstarm._inputs import (
    TensorLike,
    as_array,
    as_tensor,
    check_count,
    check_finite,
    check_positive,
)
from torchstarm._memory import check_declared_size
from torchstarm.kernels import decompositions, precision
from torchstarm.linalg import _truncation
from torchstarm.linalg._checks import require_row_orthogonal
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._kronecker import Kronecker
from torchstarm.transforms._order import bind, flatten, tube_shape, unflatten
from torchstarm.transforms._transform import (
    NamedTransform,
    Transform,
    TransformLike,
    as_matrix,
    members_of,
    open_domain,
    to_slices,
)

# Only a tuple M needs the second, so other files still open in the first release.
_PLAIN_FORMAT, _TUPLE_FORMAT = 1, 2
_DTYPES = ("float16", "bfloat16", "float32", "float64", "complex32", "complex64", "complex128")
# What reading a damaged or foreign archive can raise.
_DAMAGE = (ValueError, TypeError, KeyError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error)

_Snapshot: TypeAlias = str | Tensor | tuple[str | Tensor, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CompressedTensor:
    """A tensor kept as the leading singular triplets of its slices. `compress` makes one.

    Attributes:
        shape: that of the original tensor.
        dtype: that of the original tensor.
        M: the name of the transform, or a copy of its matrix; or a tuple of those.
        multirank: the rank kept in every transformed slice, `(..., n3)`.
        error: the relative Frobenius error of `reconstruct()`, up to rounding, `(...)`.
    """

    shape: torch.Size
    dtype: torch.dtype
    M: _Snapshot
    multirank: Tensor
    error: Tensor
    _factors: Tensor

    @property
    def ratio(self) -> float:
        """Real numbers in the original tensor, over those in the factors and in a stored M."""
        stored = self._factors.numel()
        for M in members_of(self.M):
            if isinstance(M, Tensor):
                stored += M.numel() * (1 + M.is_complex())
        return self.shape.numel() * (1 + self.dtype.is_complex) / stored if stored else math.inf

    @precision.without_autocast
    def reconstruct(self) -> Tensor:
        """The approximation, with the shape of the original tensor."""
        domain = self._domain()
        factors = self._factors.to(domain.real_dtype)
        slices = _truncation.expand_factors(factors, *self._layout(domain))
        return domain.from_slices(slices).reshape(self.shape)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one `.npz` archive to exactly `path`, whole or not at all.

        Raises:
            FileExistsError: if `path` exists, unless `overwrite` is true.
        """
        with atomic_write(path, overwrite=overwrite) as temporary, open(temporary, "wb") as file:
            np.savez(
                file,
                format_version=_TUPLE_FORMAT if isinstance(self.M, tuple) else _PLAIN_FORMAT,
                shape=np.array(self.shape, dtype=np.int64),
                dtype=str(self.dtype).removeprefix("torch."),
                **_to_arrays(self.M),
                multirank=self.multirank.numpy(force=True),
                error=self.error.numpy(force=True),
                factors=self._factors.numpy(force=True),
            )

    @classmethod
    def load(cls, path: PathLike, *, device: torch.device | str = "cpu") -> Self:
        """Read what `save` wrote. Nothing in the file is unpickled.

        Raises:
            ValueError: if the file is damaged, of another kind, or of an unknown format version.
        """
        with open(as_path(path), "rb") as file, loading(path):
            with zipfile.ZipFile(file) as listing:
                check_declared_size(sum(entry.file_size for entry in listing.infolist()), "it")
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                return cls._from_arrays(archive, torch.device(device))

    def __repr__(self) -> str:
        M = ", ".join(repr(M) if isinstance(M, str) else "matrix" for M in members_of(self.M))
        M = f"({M})" if isinstance(self.M, tuple) else M
        return f"CompressedTensor(shape={tuple(self.shape)}, M={M}, ratio={self.ratio:.3g})"

    @classmethod
    def _from_arrays(cls, arrays: Mapping[str, Any], device: torch.device) -> Self:
        version = arrays["format_version"].tolist()
        if version not in (_PLAIN_FORMAT, _TUPLE_FORMAT):
            raise ValueError(
                f"it has format version {version}, and this torchstarm reads up to {_TUPLE_FORMAT}"
            )
        shape, dtype = torch.Size(arrays["shape"].tolist()), str(arrays["dtype"])
        M = _tuple_in(arrays) if version == _TUPLE_FORMAT else _name_or_matrix(arrays["M"])
        axes = len(members_of(M))
        if len(shape) < 2 + axes or min(shape) < 0 or 0 in shape[-axes:] or dtype not in _DTYPES:
            raise ValueError(f"no tensor has shape {tuple(shape)} and dtype {dtype}")
        compressed = cls(
            shape,
            getattr(torch, dtype),
            M,
            *(as_array(arrays[name], name, device) for name in ("multirank", "error", "factors")),
        )
        compressed._check_consistent()
        return compressed

    def _check_consistent(self) -> None:
        (*batch, n1, n2), ranks = self.shape[: -self._axes], self.multirank
        shape = (*batch, *self.shape[-self._axes :])
        if ranks.dtype != torch.int64 or ranks.shape != shape:
            raise ValueError(f"multirank must be int64 of shape {shape}")
        if ((ranks < 0) | (ranks > min(n1, n2))).any():
            raise ValueError(f"multirank must lie between 0 and {min(n1, n2)}")
        size = int(_truncation.stored_sizes(*self._layout(self._domain())).sum())
        if self._factors.shape != (size,) or not self._factors.is_floating_point():
            raise ValueError(f"factors must be {size} real numbers")
        check_finite(self._factors, "factors")

    @property
    def _axes(self) -> int:
        """Those of a tube."""
        return len(members_of(self.M))

    def _domain(self) -> Domain:
        device, tube = self._factors.device, self.shape[-self._axes :]
        working = precision.reliable(self.dtype, device)
        return open_domain(bind(self.M, tube), tube.numel(), self.dtype, device, working=working)

    def _layout(self, domain: Domain) -> tuple[Tensor, Tensor, int, int]:
        ranks = self.multirank.flatten(-self._axes)[..., list(domain.kept)]
        *_, n1, n2 = self.shape[: -self._axes]
        return ranks, _truncation.complex_slices(domain), n1, n2


@precision.without_autocast
def compress(A: TensorLike, M: TransformLike, *, error: float = 0.01) -> CompressedTensor:
    """Keep the largest singular values across all slices, until ‖A − Ã‖ ≤ error·‖A‖.

    This is t-SVDM-II (Kilmer, Horesh, Avron and Newman, 2021). It has no gradient.

    Args:
        A: `(..., n1, n2, n3)`. Each item of a batch meets `error` by itself.
        M: a row-orthogonal transform. Unless it is a named one, its matrix is stored too.
        error: the relative Frobenius error allowed, from 0 up to but not including 1.

    Examples:
        >>> A = torch.ones(20, 20, 4)
        >>> small = ts.linalg.compress(A, "dct", error=0.01)
        >>> small.multirank, small.ratio
        (tensor([1, 0, 0, 0]), 40.0)
        >>> torch.allclose(small.reconstruct(), A)
        True
    """
    error = check_error(error)
    A, M = flatten(A, M)
    A = as_tensor(A, "A").detach()
    frozen = snapshot(M, A.shape[-1])
    domain, (slices,) = to_slices(bind(frozen, tube_shape(M, A.shape[-1])), A=A)
    require_row_orthogonal(domain, "compress")
    ranks, errors = _truncation.choose_ranks(domain, decompositions.svdvals(slices), error)
    factors = _truncation.truncated_factors(slices, ranks, _truncation.complex_slices(domain))
    stored = precision.real_of(precision.at_least_single(A.dtype))
    shape, multirank = unflatten(A, M).shape, unflatten(domain.for_all_slices(ranks), M)
    return CompressedTensor(
        shape, A.dtype, frozen, multirank, errors.to(stored), factors.to(stored)
    )


def check_error(error: float) -> float:
    error = check_positive(error, "error", or_zero=True)
    if error >= 1:
        raise ValueError(f"error is relative and must be below 1, such as 0.05 for 5%; got {error}")
    return error


@contextlib.contextmanager
def loading(path: PathLike) -> Iterator[None]:
    """Put whatever a damaged or foreign archive raises into one line."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"cannot load {path} as a compressed tensor: {error}") from None


def snapshot(M: TransformLike, n3: int) -> _Snapshot:
    """M in a form that can be saved, and that later training cannot change."""
    if isinstance(M, Kronecker):
        return tuple(map(_frozen, M.factors, M.shape))
    return _frozen(M, n3)


def _frozen(M: TransformLike, n3: int) -> str | Tensor:
    if isinstance(M, str):
        return M
    if isinstance(M, NamedTransform) and M.n3 == n3:
        return M.name
    matrix = as_matrix(M.matrix if isinstance(M, Transform) else M).detach()
    return matrix.to(precision.at_least_single(matrix.dtype), copy=True)


def _to_arrays(M: _Snapshot) -> dict[str, Any]:
    def stored(member: str | Tensor) -> Any:
        return member if isinstance(member, str) else member.numpy(force=True)

    if not isinstance(M, tuple):
        return {"M": stored(M)}
    return {"tube_axes": len(M)} | {f"M{axis}": stored(member) for axis, member in enumerate(M)}


def _tuple_in(arrays: Mapping[str, Any]) -> _Snapshot:
    axes = check_count(arrays["tube_axes"].tolist(), "tube_axes", minimum=2)
    return tuple(_name_or_matrix(arrays[f"M{axis}"]) for axis in range(axes))


def _name_or_matrix(array: np.ndarray) -> str | Tensor:
    return str(array) if array.dtype.kind == "U" else as_matrix(array)
