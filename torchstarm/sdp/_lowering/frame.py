"""The blocks that stand for a tensor: one per transformed slice, or per group of tied slices."""

from typing import Any

import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.transforms._basis import Basis
from torchstarm.transforms._transform import TransformLike, open_domain

# The rounding of a transformed tube, in epsilons of its norm.
_NOISE = 64


class Frame:
    """An isometry from blocks `(..., count, n, n)` onto the tensors that X ranges over."""

    def __init__(
        self, M: TransformLike, n3: int, dtype: torch.dtype, device: torch.device, symmetry: Any
    ) -> None:
        wide = precision.widest(dtype, device)
        domain = open_domain(M, n3, wide, device)
        reason = "the M-PSD cone is a product of matrix cones only then"
        domain.require_row_orthogonal("an M-SDP", reason)
        self._ties: Tensor | None = None
        self._is_real = not domain.dtype.is_complex
        if symmetry is not None:
            from torchstarm.symmetry._equivariance import tied_slices

            labels = tied_slices(symmetry, M)
            if max(labels) + 1 < n3:
                self._is_real &= _ties_conjugates_alike(labels, list(domain.source))
                domain = open_domain(M, n3, wide, device, halve=False)
                members = torch.nn.functional.one_hot(torch.tensor(labels, device=device))
                ties = members / domain.row_norms()[:, None]
                self._ties = ties / torch.linalg.vector_norm(ties, dim=0)
        self._basis = Basis(domain)
        self.dtype = dtype if self._is_real else precision.complex_of(dtype)
        ends = torch.zeros(2, 1, 1, n3, dtype=wide, device=device)
        ends[0, ..., 0] = ends[1, ..., -1] = 1
        self._rounds = bool(self._basis.inverse_adjoint(ends).count_nonzero() > 2)

    def reduce(self, A: Tensor, tol: float) -> Tensor:
        """The blocks B with ⟨B, blocks⟩ = ⟨A, X⟩.

        A transform turns zeros into rounding, which would pass for small coefficients that tie the
        blocks together. So what is that small beside its tube, and well below `tol`, becomes zero.
        """
        slices = self._basis.inverse_adjoint(A)
        blocks = slices if self._ties is None else self._mix(self._ties.mT, slices)
        if not self._rounds:
            return blocks
        given, wide = (_NOISE * precision.epsilon(T.dtype) for T in (A, blocks))
        noise = max(min(given, tol / 4), wide) * torch.linalg.vector_norm(A.detach(), dim=-1)
        is_noise = blocks.detach().abs() < noise[..., None, :, :]
        return torch.where(
            is_noise, blocks - blocks.detach() if blocks.requires_grad else 0, blocks
        )

    def expand(self, blocks: Tensor, is_dual: bool) -> Tensor:
        slices = blocks if self._ties is None else self._mix(self._ties, blocks)
        X = self._basis.adjoint(slices) if is_dual else self._basis.inverse(slices)
        return (X.real if self._is_real else X).to(self.dtype)

    def _mix(self, matrix: Tensor, slices: Tensor) -> Tensor:
        return (matrix.to(slices.dtype) @ slices.flatten(-2)).unflatten(-1, slices.shape[-2:])


def _ties_conjugates_alike(labels: list[int], source: list[int]) -> bool:
    """Whether conjugating the slices maps tied groups to tied groups, so that X can be real."""
    pairs: dict[int, list[int]] = {}
    for label, kept in zip(labels, source, strict=True):
        pairs.setdefault(kept, []).append(label)
    links = {link for pair in pairs.values() for link in ((pair[0], pair[-1]), (pair[-1], pair[0]))}
    return len(links) == len(set(labels))
