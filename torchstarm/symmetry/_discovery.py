"""From matrices to their common blocks and their M, with no group given."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstarm._inputs import TensorLike, as_floating, check_choice, check_finite, check_positive
from torchstarm._memory import require_memory
from torchstarm.kernels import precision
from torchstarm.symmetry._algebra import Simple, simple_parts
from torchstarm.symmetry._averaging import adjoint
from torchstarm.transforms._transform import MatrixTransform, Transform

_ATTEMPTS = 3
# The most error that entries may have, if structure is to be told from it.
_ROUGHEST = 1e-4


class Block(NamedTuple):
    """A diagonal block that `discover` found.

    Attributes:
        size: its number of rows.
        multiplicity: how many equal copies of it there are.
        type: `"real"`, `"complex"` or `"quaternionic"`. A real block of the last two types stands
            for a matrix of such numbers, of a half or a quarter of its size.
    """

    size: int
    multiplicity: int
    type: str


@dataclass(frozen=True, repr=False, eq=False)
class Structure:
    """What `discover` returns.

    Attributes:
        basis: `(N, N)`, orthogonal or unitary. Every basisᴴ·matrix·basis is block diagonal.
        blocks: the distinct blocks, in their order on the diagonal. Copies are adjacent.
        tensors: `(..., n, n, n3)`, whose transformed slices are the diagonal blocks; None unless
            all n3 of those have the same size n.
        transform: the M of `tensors`, or None with them.
    """

    basis: Tensor
    blocks: tuple[Block, ...]
    tensors: Tensor | None
    transform: Transform | None

    @property
    def block_sizes(self) -> tuple[int, ...]:
        """The size of each block on the diagonal, copies included."""
        return tuple(block.size for block in self.blocks for _ in range(block.multiplicity))

    def __repr__(self) -> str:
        words = [f"{copies}×{size} {kind}" for size, copies, kind in self.blocks]
        listed = ", ".join(
            words if len(words) <= 12 else [*words[:10], f"… {len(words) - 10} more"]
        )
        return f"Structure(order={len(self.basis)}, blocks=[{listed}])"


def discover(
    matrices: TensorLike, *, field: str | None = None, tol: float | None = None
) -> Structure:
    """The change of basis that splits symmetric matrices into their smallest common blocks.

    If the blocks are of one size, the matrices are also tensors under an orthogonal M, with the
    same inner products and the same cone. When they are `representative`s of tensors, that M is
    recovered, up to the order and signs of its rows. Otherwise the basis does all the work and M
    is the identity. The result is verified, the same on every call, and has no gradient.

    Args:
        matrices: `(..., N, N)`, or a list of matrices, symmetric or Hermitian.
        field: `"real"` or `"complex"`; by default that of the matrices. Over the complex numbers
            blocks of complex or quaternionic type halve.
        tol: the error of the entries, relative to their matrix's largest; by default their
            dtype's. An entry in the new basis counts as zero below about its square root.

    Examples:
        >>> M = ts.transforms.dct(3)
        >>> A = torch.randn(2, 4, 4, 3, dtype=torch.float64)
        >>> found = ts.symmetry.discover(ts.representative(A + A.transpose(1, 2), M))
        >>> found.block_sizes, tuple(found.tensors.shape)
        ((4, 4, 4), (2, 4, 4, 3))
    """
    given = _checked(matrices)
    if field is not None:
        check_choice(field, "field", ("real", "complex"))
    if field == "real" and given.is_complex():
        raise ValueError("field='real' needs real matrices, but these are complex")
    noise = 4 * precision.epsilon(given.dtype) if tol is None else check_positive(tol, "tol")
    if noise > _ROUGHEST:
        what = f"matrices of {given.dtype} are" if tol is None else f"tol={tol!r} is"
        raise ValueError(f"{what} too rough to show structure: errors must be {_ROUGHEST} at most")
    is_complex, N = given.is_complex() or field == "complex", given.shape[-1]
    wide = given.detach().cpu().to(torch.complex128 if is_complex else torch.float64)
    stack, noise = wide.reshape(-1, N, N).numpy(force=True), max(noise, 1e-15 * N)
    units = _in_own_units(stack, noise)

    rng = np.random.default_rng(0)
    parts, basis = _verified_parts(units, noise, rng)
    blocks = tuple(Block(part.size, part.multiplicity, part.type) for part in parts)

    def as_tensor(array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(np.ascontiguousarray(array))
        return tensor.to(given.device, precision.widest(tensor.dtype, given.device))

    n, *other_sizes = {block.size for block in blocks}
    if other_sizes:
        return Structure(as_tensor(basis), blocks, None, None)
    M = _transform_of_tubes(units, basis, blocks, noise, rng)
    if M is None:
        M = np.eye(N // n)
    else:
        basis = np.einsum("ij,kl->ilkj", np.eye(n), M.conj()).reshape(N, N)
    columns = basis.reshape(N, -1, n).swapaxes(0, 1)
    slices = adjoint(columns) @ (stack @ basis).reshape(len(stack), N, -1, n).swapaxes(1, 2)
    tensors = as_tensor(np.moveaxis(slices, 1, -1) @ M.conj())
    dtype = precision.complex_of(given.dtype) if is_complex else given.dtype
    tensors = tensors.to(dtype).reshape(*given.shape[:-2], n, n, -1)
    return Structure(as_tensor(basis), blocks, tensors, MatrixTransform(as_tensor(M)))


def _checked(matrices: TensorLike) -> Tensor:
    if isinstance(matrices, list | tuple) and any(isinstance(T, Tensor) for T in matrices):
        listed = [as_floating(T, "matrices").to_dense() for T in matrices]
        if len(shapes := {tuple(T.shape) for T in listed}) > 1:
            raise ValueError(f"matrices must all have one shape, got {sorted(shapes)}")
        matrices = torch.stack(listed)
    given = as_floating(matrices, "matrices")
    if given.ndim < 2 or given.shape[-1] != given.shape[-2] or not given.numel():
        raise ValueError(
            f"matrices must have shape (..., N, N) and not be empty, got {tuple(given.shape)}"
        )
    remedy = "Three or four random combinations of the matrices have the same blocks."
    require_memory(48 * given.numel(), torch.device("cpu"), "discover, on dense copies,", remedy)
    check_finite(given := given.to_dense(), "matrices")
    return given


def _in_own_units(stack: np.ndarray, noise: float) -> np.ndarray:
    """Each over its largest entry, and exactly Hermitian."""
    sizes = np.abs(stack).max((1, 2), keepdims=True)
    units = stack / np.where(sizes > 0, sizes, 1)
    skew = np.abs(units - adjoint(units)).max((1, 2))
    if skew.max() > noise**0.5:
        raise ValueError(
            f"matrices must be symmetric or Hermitian, but number {skew.argmax()} differs from its "
            f"adjoint by {skew.max():.1e} of its largest entry"
        )
    return (units + adjoint(units)) / 2


def _verified_parts(
    units: np.ndarray, noise: float, rng: np.random.Generator
) -> tuple[list[Simple], np.ndarray]:
    """The parts, smallest first, and the basis of all their copies."""
    lengths = np.maximum(np.linalg.norm(units, axis=2).max(1), 1)

    def draw() -> np.ndarray:
        weights = rng.uniform(0.5, 1, len(units)) * rng.choice([-1, 1], len(units))
        return np.tensordot(weights / lengths, units, 1)

    for _ in range(_ATTEMPTS):
        if (parts := simple_parts(draw, [units.shape[1]], noise, rng)) is None:
            continue
        copies = [part.copies() for part in parts]
        # By size and multiplicity, and then with the smoothest first, such as constant vectors.
        ranks = [(*each.shape[::-1], -np.linalg.norm(each.sum(1)).round(6)) for each in copies]
        order = sorted(range(len(parts)), key=ranks.__getitem__)
        copies = [copies[index] for index in order]
        basis = np.hstack([copy for each in copies for copy in each])
        if all(_has_blocks(draw(), copies, basis, noise) for _ in range(2)):
            return [parts[index] for index in order], basis
    raise ValueError(
        "matrices are too near to having smaller blocks to tell whether they do. Pass a larger tol "
        "to ignore the difference, or give them in double precision and pass a smaller one"
    )


def _has_blocks(X: np.ndarray, copies: list[np.ndarray], basis: np.ndarray, noise: float) -> bool:
    promised = [copy for each in copies for copy in each @ (adjoint(each[0]) @ (X @ each[0]))]
    error = np.linalg.norm(X @ basis - np.hstack(promised), axis=0).max()
    return bool(error <= 10 * noise**0.5 * np.linalg.norm(X, axis=0).max())


def _transform_of_tubes(
    units: np.ndarray,
    basis: np.ndarray,
    blocks: tuple[Block, ...],
    noise: float,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """The M that makes every n3×n3 tile diagonal, with its rows in the order of the blocks."""
    n, widths = blocks[0].size, np.array([block.size * block.multiplicity for block in blocks])
    n3 = len(basis) // n
    if n == 1:
        return adjoint(basis) * _leading_phases(adjoint(basis))
    tiles = units.reshape(-1, n, n3, n, n3).swapaxes(2, 3).reshape(-1, n3, n3)

    def mixed() -> np.ndarray:
        real, imaginary = rng.standard_normal((2, len(tiles)))
        return np.tensordot(real + 1j * imaginary if np.iscomplexobj(tiles) else real, tiles, 1)

    parts = simple_parts(lambda: (X := mixed()) + adjoint(X), [n3], noise, rng)
    if parts is None or any(len(part.bases) > 1 for part in parts):
        return None
    M = adjoint(np.hstack([part.bases[0] for part in parts]))
    tile = M @ mixed() @ adjoint(M)
    if np.abs(tile - np.diag(tile.diagonal())).max() > 10 * noise**0.5 * np.abs(tile).max():
        return None
    shares = np.add.reduceat(np.abs(M @ basis[:n3]) ** 2, widths.cumsum() - widths, 1)
    M = M[shares.argmax(1).argsort(kind="stable")]
    return M * _leading_phases(M)


def _leading_phases(rows: np.ndarray) -> np.ndarray:
    """What makes the first of the largest entries of each row positive."""
    peaks = np.take_along_axis(rows, np.abs(rows).round(6).argmax(1)[:, None], 1)
    return np.abs(peaks) / peaks
