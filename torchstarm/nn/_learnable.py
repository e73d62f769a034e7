"""A transform whose matrix is trained, and stays orthogonal, row-orthogonal or invertible."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchstarm._inputs import check_choice, check_count
from torchstarm.kernels import precision
from torchstarm.nn._learning_curve import LearningCurve
from torchstarm.transforms._transform import (
    NamedTransform,
    Transform,
    TransformLike,
    as_matrix,
    open_domain,
)

KINDS = ("orthogonal", "row_orthogonal", "invertible")


class LearnableTransform(Transform):
    """A transform with parameters, accepted wherever `M` is and shareable between layers.

    All parameters start at zero, where `matrix` is exactly the initial M₀, so weight decay pulls
    towards M₀. With Q the Cayley map of `torch.nn.utils.parametrizations.orthogonal`:

    | `kind` | M | M₀ must be |
    |---|---|---|
    | `"orthogonal"` | Q(`mixing`)·M₀ | orthogonal, unitary or the DFT |
    | `"row_orthogonal"` | the same, with rows scaled by exp(`log_weights`) | row-orthogonal |
    | `"invertible"` | exp(`mixing`)·M₀ | invertible |

    From the DFT, or any M₀ whose rows come in conjugate pairs, the learned factor is real and
    acts from the right. The rows then stay paired, and real tensors stay real.

    Args:
        initial: a `Transform`, a matrix, or a name together with `n3`. It is copied, and gives
            the parameters their device and precision.
        kind: the set of matrices to stay in.
        n3: the length of a tube, when `initial` is a name.

    Attributes:
        history: the `LearningCurve`, if `learn_transform` made this transform.

    Examples:
        >>> M = ts.nn.LearnableTransform(ts.transforms.dct(4))
        >>> torch.equal(M.matrix, ts.transforms.dct(4).matrix)
        True
        >>> ts.linalg.nuclear_norm(torch.randn(3, 3, 4), M).backward()
        >>> M.mixing.grad.shape
        torch.Size([4, 4])
    """

    _start: Tensor
    history: LearningCurve | None = None

    def __init__(
        self, initial: TransformLike, kind: str = "orthogonal", *, n3: int | None = None
    ) -> None:
        check_choice(kind, "kind", KINDS)
        start = _initial_matrix(initial, n3)
        n3 = len(start)
        super().__init__(n3)
        domain = open_domain(start, n3, precision.real_of(start.dtype), start.device)
        self.kind, self._stays_paired = kind, domain.halved
        self._weight_of_row = list(domain.source)
        if kind != "invertible":
            domain.require_row_orthogonal(f"kind={kind!r}", "use kind='invertible'")
            self._cayley = _cayley_map(n3)
        self._row_length = _row_length(start, domain.halved) if kind == "orthogonal" else None

        # All state is real: `.float()` skips complex tensors, and `.to(float32)` mutilates them.
        self.register_buffer("_start", torch.view_as_real(start) if start.is_complex() else start)
        # What the parameters mean. It is saved with them, since their shapes do not tell.
        self._layout = [KINDS.index(kind), *self._weight_of_row]
        self.register_buffer("_saved_layout", torch.tensor(self._layout, device=start.device))
        is_free_complex = kind == "invertible" and domain.dtype.is_complex
        self.mixing = nn.Parameter(
            self._start.new_zeros((n3, n3, 2) if is_free_complex else (n3, n3))
        )
        weighted = kind == "row_orthogonal"
        self.log_weights = nn.Parameter(self._start.new_zeros(domain.count)) if weighted else None

    @property
    @precision.without_autocast
    def matrix(self) -> Tensor:  # type: ignore[override]
        """The current M, with gradients to the parameters."""
        stored = _joined(self._start)
        start = stored.to(precision.reliable(stored.dtype, stored.device))
        factor = self._factor(start).to(start)
        if self._stays_paired:
            matrix = start @ factor
        else:
            lengths = torch.linalg.vector_norm(start, dim=1)  # it is the unit rows that mix
            matrix = (factor * (lengths[:, None] / lengths)) @ start
        if self.log_weights is not None:
            matrix = self.log_weights.exp()[self._weight_of_row, None] * matrix
        return matrix.to(stored.dtype)

    def extra_repr(self) -> str:
        return f"n3={self.n3}, kind={self.kind!r}"

    def _factor(self, start: Tensor) -> Tensor:
        mixing = self.mixing.to(precision.real_of(start.dtype))
        if mixing.device.type == "mps":  # it has no matrix exponential, and no gradient of a solve
            mixing = mixing.cpu()
        if self.kind == "invertible":
            return torch.linalg.matrix_exp(_joined(mixing))
        if start.is_complex() and not self._stays_paired:
            # The map reads one triangle, so the other can hold the imaginary parts.
            return self._cayley(torch.complex(mixing, mixing.mT))
        return self._cayley(mixing)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def at_least_single(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            if converted.dtype.itemsize >= 4:
                return converted
            return tensor.to(converted.device, torch.float32)

        before = self._start.dtype
        super()._apply(at_least_single, recurse)
        if self._start.dtype.itemsize > before.itemsize:
            self._refine_start()
        return self

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        saved = state_dict.get(f"{prefix}_saved_layout")
        if saved is not None and saved.tolist() != self._layout:
            raise ValueError(
                f"the saved transform, with n3={len(saved) - 1} and kind={KINDS[int(saved[0])]!r}, "
                f"does not fit {self!r}: n3, the kind and any conjugate pairs of rows must agree"
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if (
            state_dict.get(f"{prefix}_start", self._start).dtype.itemsize
            < self._start.dtype.itemsize
        ):
            self._refine_start()

    @precision.without_autocast
    def _refine_start(self) -> None:
        """Rows that were conjugate or orthogonal in single precision are not yet so in double."""
        start = _joined(self._start)
        if self._stays_paired:
            rows = nn.functional.normalize(start, dim=1)
            partners = (rows @ rows.mT).real.argmax(1)
            start.copy_((start + start[partners].conj()) / 2)
        if self.kind == "invertible":
            return
        lengths = torch.linalg.vector_norm(start, dim=1, keepdim=True)
        rows = start / lengths
        for _ in range(2):  # each Newton–Schulz step squares the error
            rows = 1.5 * rows - 0.5 * rows @ rows.mH @ rows
        start.copy_(rows * (self._row_length or lengths))


def _initial_matrix(initial: TransformLike, n3: int | None) -> Tensor:
    if isinstance(initial, str):
        initial = NamedTransform(initial, tube_length(initial, n3))
    matrix = as_matrix(initial.matrix if isinstance(initial, Transform) else initial).detach()
    tube_length(matrix, n3)
    dtype = precision.at_least_single(matrix.dtype)
    return matrix.to(dtype).resolve_conj().clone(memory_format=torch.contiguous_format)


def tube_length(M: str | Tensor | Transform, n3: int | None) -> int:
    """The n3 that `M` fixes, which for a name has to be given."""
    if isinstance(M, str):
        if n3 is None:
            raise ValueError(
                f"the name {M!r} does not give the length of a tube: pass n3=, or a Transform "
                "such as ts.transforms.dct(n3)"
            )
        return check_count(n3, "n3")
    length = M.n3 if isinstance(M, Transform) else len(M)
    if n3 is not None and n3 != length:
        raise ValueError(f"n3 is {n3}, but the transform is {length}×{length}")
    return length


def _row_length(start: Tensor, is_paired: bool) -> float:
    """The length that all rows of an orthogonal start have: 1, or √n3 for the DFT."""
    lengths = torch.linalg.vector_norm(start, dim=1)
    for length in (1.0, len(start) ** 0.5) if is_paired else (1.0,):
        if (lengths / length - 1).abs().max() <= precision.epsilon(start.dtype) ** 0.5:
            return length
    raise ValueError(
        f"kind='orthogonal' needs an initial M with rows of length 1, got lengths from "
        f"{lengths.min():.6g} to {lengths.max():.6g}; use kind='row_orthogonal'"
    )


def _cayley_map(n3: int) -> nn.Module:
    """Torch's orthogonal parametrisation, taken off its host, which would refuse to be pickled."""
    host: Any = nn.Module()
    host.weight = nn.Parameter(torch.zeros(n3, n3, device="cpu"))
    nn.utils.parametrizations.orthogonal(host, orthogonal_map="cayley", use_trivialization=False)
    return host.parametrizations.weight[0]


def _joined(parts: Tensor) -> Tensor:
    """A matrix from its stored form, in which a third axis holds real and imaginary parts."""
    return torch.view_as_complex(parts) if parts.ndim == 3 else parts
