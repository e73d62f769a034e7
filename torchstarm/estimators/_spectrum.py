"""The principal axes of each transformed slice of a cohort."""

import torch
from torch import Tensor

from torchstarm.kernels import decompositions
from torchstarm.transforms._domain import Domain

# The Gram matrix gives eight digits of a square that is this share of its slice's largest.
_RELIABLE = 1e-8


class Spectrum:
    """The ⋆M SVD of centred data `(subjects, features, times)`, with axes formed only on request.

    Attributes:
        slices: `(slices, subjects, features)`, the transformed data.
        squares: `(slices, rank)`, the squared singular values, falling. Centring takes one rank.
    """

    def __init__(self, centred: Tensor, domain: Domain) -> None:
        self.slices = domain.to_slices(centred)
        self.subjects, self.features = centred.shape[:2]
        self._rank = min(self.subjects - 1, self.features)
        self._by_subjects = self.subjects < self.features
        short = self.slices if self._by_subjects else self.slices.mT
        squares, vectors = decompositions.eigh(short @ short.mT)
        self.squares = squares.flip(-1)[:, : self._rank].clamp_min(0)
        self._vectors = vectors.flip(-1)

    def leading(self, count: int) -> tuple[Tensor, Tensor]:
        """The slice of each of the `count` largest values, and its place in that slice."""
        slices, places = largest(self.squares, count)
        if (self.squares[slices, places] <= _RELIABLE * self.squares[slices, 0]).any():
            _, values, axes = decompositions.svd(self.slices)
            self.squares, self._vectors = values[:, : self._rank] ** 2, axes.mT
            self._by_subjects = False
        return largest(self.squares, count)

    def axes(self, slices: Tensor, places: Tensor) -> Tensor:
        """`(features, len(slices))`: right singular vectors, with positive largest entries."""
        axes = self.slices.new_empty(self.features, len(slices))
        for k in slices.unique():
            vectors = self._vectors[k][:, places[slices == k]]
            axes[:, slices == k] = self.slices[k].mT @ vectors if self._by_subjects else vectors
        signs = axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        return axes.mul_(signs / torch.linalg.vector_norm(axes, dim=0))


def largest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The rows and the columns of a matrix's largest entries."""
    order = values.flatten().argsort(descending=True, stable=True)[:count]
    return order // values.shape[1], order % values.shape[1]
