"""`Transform`, and the way from any accepted `M` into the transform domain."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor, nn

from torchstarm._inputs import TensorLike, as_array, as_floating, as_tensors, check_finite
from torchstarm.kernels import precision
from torchstarm.transforms._dense import MatrixDomain, conjugate_pairs
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._kronecker import Kronecker, KroneckerDomain
from torchstarm.transforms._named import named_domain
from torchstarm.transforms._state import Anchored, Shareable, converted, joined


class Transform(Shareable):
    """An invertible transform M of tubes, accepted wherever `M` is.

    `T(A)` is Â = A ×₃ M, `T.inverse(Â)` is A, and `T.matrix` is M. For a transform of your own,
    subclass this, call `super().__init__(n3)` and provide `matrix`.

    Examples:
        >>> T = ts.transforms.dct(4)
        >>> T(torch.ones(4)).round(decimals=3).abs()
        tensor([2., 0., 0., 0.])
    """

    matrix: Tensor
    """The n3×n3 matrix M."""

    # Whether training keeps the rows in conjugate pairs, so that real tensors can stay real.
    _stays_paired = False
    # Which rows are conjugate, for when the values of `matrix` cannot be read.
    _pairs: Sequence[int] | None = None

    def __init__(self, n3: int) -> None:
        super().__init__()
        self.n3 = n3

    @precision.without_autocast
    def forward(self, A: TensorLike) -> Tensor:
        """Transform the tubes on the last axis: `(..., n3) -> (..., n3)`."""
        tubes, domain = self._whole_domain(A)
        values = domain.to_slices(tubes.reshape(-1, 1, self.n3))
        return values[..., 0].mT.reshape(tubes.shape).to(domain.result_dtype).contiguous()

    @precision.without_autocast
    def inverse(self, A: TensorLike) -> Tensor:
        """Undo the transform. Under a complex M the result is complex, as with `torch.fft.ifft`."""
        values, domain = self._whole_domain(A)
        return domain.from_slices(values.reshape(-1, self.n3).mT[..., None]).reshape(values.shape)

    def extra_repr(self) -> str:
        return f"n3={self.n3}"

    def _whole_domain(self, A: TensorLike) -> tuple[Tensor, Domain]:
        tubes = torch.atleast_1d(as_floating(A, "A"))
        return tubes, open_domain(self, tubes.shape[-1], tubes.dtype, tubes.device, halve=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(lambda tensor: converted(tensor, fn), recurse)


class PerAxis(nn.Module):
    """A tuple M as a layer holds it, so that the members move, train and save with the layer."""

    def __init__(self, members: Sequence[str | Transform]) -> None:
        super().__init__()
        self._count = len(members)
        for axis, member in enumerate(members):
            setattr(self, f"axis{axis}", member)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, axis: int) -> str | Transform:
        return getattr(self, f"axis{range(self._count)[axis]}")

    def extra_repr(self) -> str:
        members = enumerate(members_of(self))
        return ", ".join(f"axis{axis}={M!r}" for axis, M in members if isinstance(M, str))


# A sequence is a matrix or a tuple of transforms. Users never see a `Kronecker`.
TransformLike: TypeAlias = str | TensorLike | Transform | PerAxis | Kronecker


class NamedTransform(Transform):
    """A transform with a name and a fast algorithm. It stores nothing."""

    _like: Tensor

    def __init__(self, name: str, n3: int) -> None:
        super().__init__(n3)
        self.name = name
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        self.register_buffer("_like", like, persistent=False)

    @property
    def matrix(self) -> Tensor:  # type: ignore[override]
        """M, built when asked for: in double precision on the CPU unless the module was moved."""
        dtype, device = self._like.dtype, self._like.device
        columns = self(torch.eye(self.n3, dtype=precision.reliable(dtype, device), device=device))
        return columns.mT.to(
            precision.complex_of(dtype) if columns.is_complex() else dtype
        ).contiguous()

    def extra_repr(self) -> str:
        return f"{self.name!r}, n3={self.n3}"


class MatrixTransform(Anchored, Transform):
    """A transform that stores its matrix: as a parameter if it was one, otherwise as a buffer."""

    _given = "matrix"

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(len(matrix))
        if isinstance(matrix, nn.Parameter):
            self.matrix = matrix
        else:
            self.register_buffer("matrix", matrix if matrix.requires_grad else matrix.clone())
        self._remember()

    def reset_parameters(self) -> None:
        """Go back to the matrix that was given or loaded."""
        is_computed = self.matrix.requires_grad and not isinstance(self.matrix, nn.Parameter)
        if not is_computed:
            self._restore()

    def _remember(self) -> None:
        super()._remember()
        if self._original is not None and self._original.is_complex():
            self._pairs = conjugate_pairs(self._original)


def is_per_axis(M: Any) -> bool:
    """Whether `M` lists transforms. A tuple of rows of numbers does not: it is a matrix."""
    if isinstance(M, (tuple, list)):  # torch 2.9 cannot compile a union
        return any(_is_whole_transform(member) for member in M)
    return isinstance(M, (PerAxis, nn.ModuleList)) and len(M) > 0


def members_of(M: Any) -> tuple[Any, ...]:
    """The transform of each axis of a tube."""
    if isinstance(M, Kronecker):
        return M.factors
    return tuple([M[axis] for axis in range(len(M))]) if is_per_axis(M) else (M,)


def as_matrix(M: Any) -> Tensor:
    """A user's matrix M as a square floating tensor. Integers are exact, so they become double."""
    if is_per_axis(M):
        raise TypeError(
            "M must be a single transform here, got a tuple of them. One for each axis works in "
            "the algebra, linalg, complete, robust_pca, learn_transform and the layers but SDP"
        )
    try:
        matrix = as_array(M, "M")
    except TypeError:
        raise TypeError(
            f"M must be a name such as 'dct', a matrix or a Transform, got {type(M).__name__}"
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) == 0:
        raise ValueError(f"M must be a square matrix (n3, n3), got shape {tuple(matrix.shape)}")
    if matrix.is_floating_point() or matrix.is_complex():
        return matrix
    return matrix.to(precision.widest(torch.float32, matrix.device))


def name_or_matrix(M: TransformLike) -> str | Tensor:
    """What tells one transform from another, without building a named one's matrix."""
    if isinstance(M, (str, NamedTransform)):
        return M if isinstance(M, str) else M.name
    return as_matrix(M.matrix if isinstance(M, Transform) else M)


def open_domain(
    M: TransformLike,
    n3: int,
    dtype: torch.dtype,
    device: torch.device,
    *,
    working: torch.dtype | None = None,
    halve: bool = True,
) -> Domain:
    """The domain of `M` for tensors of `dtype`, computed in `working` (at least single).

    The result dtype turns complex if M takes real tensors to complex ones.
    """
    working = working or precision.at_least_single(dtype)
    if isinstance(M, str):
        return named_domain(M, n3, working, dtype, device, halve)
    if isinstance(M, Kronecker):

        def open_axis(axis: int, kind: torch.dtype) -> Domain:
            return open_domain(M.factors[axis], M.shape[axis], kind, device, halve=halve)

        return KroneckerDomain(M.shape, open_axis, working, dtype, device)
    if isinstance(M, NamedTransform):
        _check_length(M.n3, n3)
        return named_domain(M.name, n3, working, dtype, device, halve)
    # `functional_call` with a state_dict puts a complex matrix in place as it was saved.
    given = M.matrix if isinstance(M, Transform) else M
    matrix = as_matrix(joined(M.matrix) if isinstance(M, MatrixTransform) else given)
    _check_length(len(matrix), n3)
    if isinstance(M, Transform):
        return MatrixDomain(matrix, working, dtype, device, halve, M._stays_paired, M._pairs)
    return MatrixDomain(matrix, working, dtype, device, halve)


def to_slices(M: TransformLike, **named: TensorLike) -> tuple[Domain, list[Tensor]]:
    """Check tensors for a factorisation or a solve, and give their slices in a reliable precision.

    The keywords are the names that error messages use.
    """
    return slices_of(M, named, as_tensors(**named))


def slices_of(
    M: TransformLike, names: Iterable[str], tensors: Sequence[Tensor]
) -> tuple[Domain, list[Tensor]]:
    """`to_slices` for what has already been through `as_tensors`."""
    for name, tensor in zip(names, tensors, strict=True):
        check_finite(tensor, name)
    first = tensors[0]
    working = precision.reliable(first.dtype, first.device)
    domain = open_domain(M, first.shape[-1], first.dtype, first.device, working=working)
    return domain, [domain.to_slices(tensor) for tensor in tensors]


def _is_whole_transform(member: Any) -> bool:
    if isinstance(member, (tuple, list)):
        return any(
            isinstance(row, (str, tuple, list)) or getattr(row, "ndim", 0) > 0 for row in member
        )
    return isinstance(member, (str, nn.Module)) or getattr(member, "ndim", 0) > 1


def _check_length(length: int, n3: int) -> None:
    if length != n3:
        raise ValueError(f"M is {length}×{length}, but the tubes have length {n3}")
