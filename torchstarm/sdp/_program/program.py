"""The form that every method solves: max c·x subject to Ax = b, with x in a product of cones.

Its dual is min b·y subject to s = Aᵀy − c in the same cone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem
from torchstarm._iterative.status import INFEASIBLE, STALLED, UNBOUNDED
from torchstarm.sdp._program.normal import Normal
from torchstarm.sdp._program.operator import Operator


class Program(PerItem):
    """A batch of programs: `b` is `(items, m)` and `c` is `(items, size)`.

    Attributes:
        rounding: the epsilon of the type that the user's data came in.
        normal: AAᵀ, once a method has had it factorised.
        start: where the interior-point method goes on, once compiled steps have led there.
    """

    per_item = ("A", "b", "c", "normal", "start")
    normal: Normal = None  # type: ignore[assignment]
    start: "Point | None" = None

    def __init__(self, A: Operator, b: Tensor, c: Tensor, rounding: float) -> None:
        self.A, self.b, self.c, self.rounding, self.cone = A, b, c, rounding, A.cone


class Point(NamedTuple):
    x: Tensor
    y: Tensor
    s: Tensor


class Answer(NamedTuple):
    """The best that is known of each item: a point with x and s in the cone, or a ray.

    Attributes:
        error: the norms of its residuals and its gap, on the program that a method solved.
        proof: the status that it proved there, or `STALLED`.
        retry: whether a reduction knows of another way, should this answer not do.
    """

    x: Tensor
    y: Tensor
    s: Tensor
    error: Tensor
    proof: Tensor
    retry: Tensor

    @staticmethod
    def untested(point: Point) -> "Answer":
        error = point.x.new_full((len(point.x),), math.inf)
        return Answer(*point, error, torch.full_like(error, STALLED, dtype=torch.long), error < 0)

    @property
    def point(self) -> Point:
        return Point(self.x, self.y, self.s)

    @property
    def is_ray(self) -> Tensor:
        return (self.proof == INFEASIBLE) | (self.proof == UNBOUNDED)

    def at(self, point: Point) -> "Answer":
        return Answer(*point, *self[3:])

    def improved(self, where: Tensor, point: Point, error: Tensor, proof: Tensor) -> "Answer":
        x, y, s = (
            new.where(where[:, None], old) for new, old in zip(point, self.point, strict=True)
        )
        proof = proof if proof is self.proof else proof.where(where, self.proof)
        return Answer(x, y, s, error.where(where, self.error), proof, self.retry)
