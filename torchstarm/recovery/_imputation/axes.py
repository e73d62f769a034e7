"""Work along the axes of a tensor of any order."""

from collections.abc import Mapping

from torch import Tensor

from torchstarm.kernels import decompositions, precision

# A batch of products with fewer columns than this is slower than a transpose and one product.
_THIN = 16


def across(axis: int, order: int) -> tuple[int, ...]:
    return tuple(other for other in range(order) if other != axis)


def named(axes: tuple[int, ...]) -> str:
    return f"{'axis' if len(axes) == 1 else 'axes'} {', '.join(map(str, axes))}"


def spread_along(axis: int, values: Tensor, order: int) -> Tensor:
    """A vector in the shape that broadcasts along `axis`."""
    return values.view([-1 if other == axis else 1 for other in range(order)])


def along(matrices: Mapping[int, Tensor], X: Tensor) -> Tensor:
    """Multiply the fibres along each axis by its matrix."""
    for axis, matrix in matrices.items():
        before, after = X.shape[:axis], X.shape[axis + 1 :]
        if after.numel() < min(len(matrix), _THIN) and before.numel() > 1:
            X = (X.movedim(axis, -1) @ matrix.mT).movedim(-1, axis)
        else:  # no copy
            X = (matrix @ X.reshape(before.numel(), X.shape[axis], -1)).view(*before, -1, *after)
    return X


def back_along(unitaries: Mapping[int, Tensor], X: Tensor) -> Tensor:
    return along({axis: matrix.mH for axis, matrix in unitaries.items()}, X)


def principal_axes(X: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The energies of the fibres along `axis`, rising, and the unitary matrix that sorts them."""
    fibres = X.movedim(axis, -1).reshape(-1, X.shape[axis])
    fibres = fibres.to(precision.widest(X.dtype, X.device))
    energies, vectors = decompositions.eigh(fibres.mT @ fibres.conj())
    return energies.clamp_min(0), vectors.mH.resolve_conj()


def power(X: Tensor) -> Tensor:
    """|X|², without the square root of `abs`."""
    return X.real.square().addcmul_(X.imag, X.imag) if X.is_complex() else X.square()
