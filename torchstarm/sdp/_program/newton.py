"""Newton's method on the optimality conditions, which polishes a solution and differentiates it.

Near a solution, X and S stay complementary if dX = −H·dS, where H scales entry (i, j) in their
common eigenbasis by (xᵢ + xⱼ)/(sᵢ + sⱼ). With A·dx and Aᵀdy − ds given, that leaves one m×m system
in A·H·Aᵀ.
"""

import torch
from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.sdp._cones.product import Product, join
from torchstarm.sdp._program.normal import Factor
from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Point, Program

Spectra = list[tuple[Tensor, Tensor]]


def softness_for(dtype: torch.dtype) -> float:
    """H is infinite on the range of X and zero on that of S. It is held within 1/softness of 1."""
    return precision.epsilon(dtype) ** 0.42


def spectra_of(product: Product, z: Tensor) -> Spectra:
    """The eigenvalues and eigenvectors of z = x − s."""
    return [cone.spectrum(part) for cone, part in zip(product.cones, product.split(z), strict=True)]


class Linearised:
    """The operator H, and solves with it. `kept` marks independent constraints."""

    def __init__(self, A: Operator, spectra: Spectra, kept: Tensor, softness: float) -> None:
        self._A, self._factors = A, []
        for values, vectors in spectra:
            x, s = (v[..., None] + v[..., None, :] for v in (values.relu(), (-values).relu()))
            self._factors.append((vectors, ((x + softness * s) / (s + softness * x)).nan_to_num(1)))
        self._normal = Factor(A.weighted_gram(self._factors), kept)

    def __call__(self, x: Tensor) -> Tensor:
        triples = zip(self._A.cone.cones, self._A.cone.split(x), self._factors, strict=True)
        return join([cone.weighted(part, *factors) for cone, part, factors in triples])

    def meet(self, x: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The y for which x − H·Aᵀy meets the constraints with right side `target`; and that x."""
        y = torch.zeros_like(target)
        for _ in range(2):  # the second pass restores the digits that H's range cancels
            change = self._normal.solve(self._A.apply(x) - target)
            x, y = x - self(self._A.adjoint(change)), y + change
        return x, y


def polished(program: Program, point: Point) -> Point:
    """One step. An interior point's X is off by the root of its gap, and this squares that."""
    A, cone, c = program.A, program.cone, program.c
    spectra = spectra_of(cone, point.x - point.s)
    H = Linearised(A, spectra, program.normal.kept, softness_for(c.dtype))
    pairs = zip(cone.cones, spectra, strict=True)
    x = join([part.from_spectrum(values.relu(), Q) for part, (values, Q) in pairs])
    misfit = A.adjoint(point.y) - c - (x - (point.x - point.s))
    x, change = H.meet(x - H(misfit), program.b)
    y = point.y + change
    z = cone.hermitian_part(x - (A.adjoint(y) - c))
    x = cone.project(z)
    return Point(x, y, x - z)
