"""Several cones side by side. Each operation is that of `Cone`, on the joined vectors."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem
from torchstarm.sdp._cones.cone import Cone


class Product:
    def __init__(self, cones: list[Cone]) -> None:
        self.cones, self.sizes = cones, [cone.size for cone in cones]
        self.orders = [cone.count * cone.order for cone in cones]
        self.order = sum(self.orders)

    def split(self, x: Tensor) -> Sequence[Tensor]:
        return _split(x, self.sizes)

    def blocks(self, x: Tensor) -> list[Tensor]:
        return [cone.blocks(part) for cone, part in zip(self.cones, self.split(x), strict=True)]

    def identity(self, like: Tensor) -> Tensor:
        return self.embed(like.new_ones(len(like), self.order))

    def project(self, z: Tensor, kernel: str = "exact") -> Tensor:
        return self._map(lambda cone, part: cone.project(part, kernel), z, self.sizes)

    def hermitian_part(self, x: Tensor) -> Tensor:
        return self._map(lambda cone, part: cone.hermitian_part(part), x, self.sizes)

    def is_inside(self, x: Tensor) -> Tensor:
        pairs = zip(self.cones, self.split(x), strict=True)
        return reduce(torch.logical_and, [cone.is_inside(part) for cone, part in pairs])

    def diagonal(self, x: Tensor) -> Tensor:
        return self._map(lambda cone, part: cone.diagonal(part), x, self.sizes)

    def times(self, w: Tensor, v: Tensor) -> Tensor:
        triples = zip(self.cones, self.split(w), _split(v, self.orders), strict=True)
        return join([cone.times(*pair) for cone, *pair in triples])

    def line_sums(self, w: Tensor) -> Tensor:
        return self._map(lambda cone, part: cone.line_sums(part), w, self.sizes)

    def embed(self, diagonal: Tensor) -> Tensor:
        return self._map(lambda cone, part: cone.embed(part), diagonal, self.orders)

    def outer(self, v: Tensor) -> Tensor:
        return self._map(lambda cone, part: cone.outer(part), v, self.orders)

    def _map(self, work: Callable[[Cone, Tensor], Tensor], x: Tensor, lengths: list[int]) -> Tensor:
        return join(list(map(work, self.cones, _split(x, lengths))))


class Scalings(PerItem):
    """The `Scaling` of each cone of a product."""

    per_item = ("parts",)

    def __init__(self, product: Product, x: Tensor, s: Tensor) -> None:
        self._split = product.split
        triples = zip(product.cones, self._split(x), self._split(s), strict=True)
        self.parts = [cone.scaling(*pair) for cone, *pair in triples]
        self.failed = reduce(torch.logical_or, [part.failed for part in self.parts])

    def inverse(self) -> Tensor:
        return join([part.inverse for part in self.parts])

    def times_inverse(self, x: Tensor, s: Tensor) -> Tensor:
        triples = zip(self.parts, self._split(x), self._split(s), strict=True)
        return join([part.times_inverse(*pair) for part, *pair in triples])

    def lowest_rates(self, dx: Tensor, ds: Tensor) -> Tensor:
        triples = zip(self.parts, self._split(dx), self._split(ds), strict=True)
        return reduce(torch.minimum, [part.lowest_rates(*pair) for part, *pair in triples])


def _split(x: Tensor, lengths: list[int]) -> Sequence[Tensor]:
    return x.split_with_sizes(lengths, 1) if len(lengths) > 1 else [x]


def join(vectors: list[Tensor]) -> Tensor:
    return vectors[0] if len(vectors) == 1 else torch.cat(vectors, 1)
