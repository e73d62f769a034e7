"""For each tube, coordinates that part what moves its observed values from what does not."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem, or_one
from torchstarm.kernels import decompositions, elimination
from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._splittings.metric import constant_tubes


class Frames(PerItem):
    """Orthonormal axes for HX. They follow a tube's holes, so a mask of tubes needs only one set.

    Args:
        inverse: H⁻¹.
        principal: whether to find the axes along which the squared change of the observed values
            is Σ gain·|coordinate|². Otherwise the gains are only 0 or 1.
    """

    per_item = ("_term", "_axes", "gains")
    may_be_shared = ("_axes", "gains")

    def __init__(self, term: Exact, root: Tensor, inverse: Tensor, principal: bool) -> None:
        self._term, self._root, self._inverse = term, root, inverse
        by_tubes = term.seen.shape[-1] == 1
        seen = term.seen.new_ones(1, 1, 1, len(root)) if by_tubes else term.seen
        gains, order = seen.sort(dim=-1, descending=True, stable=True)
        normals = inverse.conj()[order].mT
        if principal:
            self._axes, values, _ = decompositions.svd(normals.mul_(gains[..., None, :]))
            gains = gains * values**2
        else:
            self._axes = decompositions.qr(normals, "reduced")[0]
        self._axes = self._axes.contiguous()
        self.gains = gains * term.seen if by_tubes else gains

    def coordinates(self, X: Tensor) -> Tensor:
        return _times((X @ self._root.mT).conj(), self._axes).conj()

    def tensor(self, coordinates: Tensor) -> Tensor:
        return _times(coordinates, self._axes.mT) @ self._inverse.mT

    def leveller(self, weights: Tensor, axes: tuple[int, ...]) -> Callable[[Tensor], Tensor]:
        """From `weights` times coordinates, to those of the nearest constant along `axes`."""
        term = self._term
        shape = (len(weights), *term.Y.shape[1:])
        weights = weights.expand(shape)
        if max(axes) >= 2:
            return self._tube_leveller(weights, axes)

        if self._axes.shape[:3].numel() == 1:
            normal = (self._axes * term.total(weights, axes)[..., None, :]) @ self._axes.mH
        else:
            frames = self._axes.expand(-1, *shape[1:3], -1, -1)
            kept = "".join(name for axis, name in enumerate("ij") if axis not in axes)
            weighted = frames * weights[..., None, :]
            normal = torch.einsum(f"bijkm,bijlm->b{kept}kl", weighted, frames.conj())
            for axis in axes:
                normal = normal.unsqueeze(axis + 1)
            normal = term.total(normal, axes)
        # Nothing pulls on a level that no observed value has, so any weight on it keeps it at zero.
        unseen = term.total(term.seen.expand(-1, *shape[1:]), axes) == 0
        size = or_one(normal.diagonal(0, -2, -1).real.mean(-1))[..., None, None]
        held = self._root * unseen[..., None, :] / torch.linalg.vector_norm(self._root, dim=0)
        inverse = elimination.inv(normal + size * held @ held.mH)[0]

        def level(pull: Tensor) -> Tensor:
            total = term.total(_times(pull, self._axes.mT), axes)
            return _times(_times(total, inverse.mT).conj(), self._axes).conj()

        return level

    def _tube_leveller(self, weights: Tensor, axes: tuple[int, ...]) -> Callable[[Tensor], Tensor]:
        """`leveller` where tubes are smoothed, with a level for each line that is constant."""
        term, across = self._term, tuple(axis for axis in axes if axis < 2)

        def total(X: Tensor) -> Tensor:
            return term.total(X, across) if across else X

        constants = constant_tubes(axes, term.tube_shape, self._root)
        levels = self._axes.mH @ (self._root @ constants)
        normal = total(levels.mH @ (weights[..., None] * levels))
        unseen = total(term.seen.expand(weights.shape)) @ constants.real == 0
        size = or_one(normal.diagonal(0, -2, -1).real.mean(-1, keepdim=True))
        inverse = elimination.inv(normal + torch.diag_embed(size * unseen))[0]
        return lambda pull: _times(
            _times(total(_times(pull, levels.conj())), inverse.mT), levels.mT
        )


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each tube, as a row, times its matrix. Whatever is shared is not copied."""
    return torch.einsum("bijk,bijkl->bijl", rows, matrices)
