"""The blocks that stand for a tensor: one per transformed slice, or per group of tied slices."""

from typing import Any

import torch
from torch import Tensor

from torchstarm.kernels import precision, tracing
from torchstarm.transforms._basis import Basis
from torchstarm.transforms._transform import Transform, TransformLike, open_domain

# The rounding of a transformed tube, in epsilons of its norm.
_NOISE = 64


class Frame:
    """An isometry from blocks `(..., count, n, n)` onto the tensors that X ranges over."""

    def __init__(
        self, M: TransformLike, n3: int, dtype: torch.dtype, device: torch.device, symmetry: Any
    ) -> None:
        wide = precision.widest(dtype, device)
        domain = open_domain(M, n3, wide, device)
        self._ties: Tensor | None = None
        self._is_real = not domain.dtype.is_complex
        if symmetry is not None:
            labels = list(_tied_slices(symmetry, M))
            if max(labels) + 1 < n3:
                self._is_real &= _ties_conjugates_alike(labels, list(domain.source))
                domain = open_domain(M, n3, wide, device, halve=False)
                members = torch.eye(max(labels) + 1, device=device)[labels]
                ties = members / domain.row_norms()[:, None]
                self._ties = ties / torch.linalg.vector_norm(ties, dim=0)
        self._basis = Basis(domain)
        self.dtype = dtype if self._is_real else precision.complex_of(dtype)
        # 0 for a transform that only moves entries, since that rounds nothing.
        ends = torch.eye(n3, dtype=wide, device=device)[:: max(n3 - 1, 1), None, None]
        self._rounds = self._basis.inverse_adjoint(ends).detach().count_nonzero() > len(ends)

    def checked(self, blocks: Tensor) -> Tensor:
        """`blocks`, unless M is not row-orthogonal."""
        reason = "the M-PSD cone is a product of matrix cones only then"
        return self._basis.domain.if_row_orthogonal(blocks, "an M-SDP", reason, 0)

    def reduce(self, A: Tensor, tol: float) -> Tensor:
        """The blocks B with ⟨B, blocks⟩ = ⟨A, X⟩.

        A transform turns zeros into rounding, which would pass for small coefficients that tie the
        blocks together. So what is that small beside its tube, and well below `tol`, becomes zero.
        """
        slices = self._basis.inverse_adjoint(A)
        blocks = slices if self._ties is None else self._mix(self._ties.mT, slices)
        given, wide = (_NOISE * precision.epsilon(T.dtype) for T in (A, blocks))
        share, values = max(min(given, tol / 4), wide), blocks.detach()
        sizes = values.abs()
        if tracing.has_values(sizes) and sizes.numel():
            least, most = tracing.to_list(torch.stack(sizes.aminmax()))
            if least > share * most * A.shape[-1] and self._ties is None:
                return blocks
        noise = share * torch.linalg.vector_norm(A.detach(), dim=-1) * self._rounds
        is_noise = sizes < noise[..., None, :, :]
        if tracing.wants_gradient(blocks):
            return torch.where(is_noise, blocks - values, blocks)
        return blocks.masked_fill_(is_noise, 0)

    def expand(self, blocks: Tensor, is_dual: bool) -> Tensor:
        slices = blocks if self._ties is None else self._mix(self._ties, blocks)
        X = self._basis.adjoint(slices) if is_dual else self._basis.inverse(slices)
        return (X.real if self._is_real else X).to(self.dtype)

    def _mix(self, matrix: Tensor, slices: Tensor) -> Tensor:
        return (matrix.to(slices.dtype) @ slices.flatten(-2)).unflatten(-1, slices.shape[-2:])


def _tied_slices(symmetry: Any, M: TransformLike) -> tuple[int, ...]:
    """A compiled graph keeps these, so it must break where they follow from values that change."""
    is_fixed = isinstance(M, str) or (isinstance(M, Transform) and not list(M.parameters()))
    if is_fixed or not torch.compiler.is_compiling():
        return _ties(symmetry, M)
    return torch.compiler.disable(lambda: _ties(symmetry, M))()


@tracing.constant
def _ties(symmetry: Any, M: TransformLike) -> tuple[int, ...]:
    from torchstarm.symmetry._equivariance import tied_slices

    return tuple(tied_slices(symmetry, M))


def _ties_conjugates_alike(labels: list[int], source: list[int]) -> bool:
    """Whether conjugating the slices maps tied groups to tied groups, so that X can be real."""
    pairs: dict[int, list[int]] = {}
    for label, kept in zip(labels, source, strict=True):
        pairs.setdefault(kept, []).append(label)
    links = {link for pair in pairs.values() for link in ((pair[0], pair[-1]), (pair[-1], pair[0]))}
    return len(links) == len(set(labels))
