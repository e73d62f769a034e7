"""The ridge shrink of singular values, from one Cholesky factorisation and three products.

It is a rational function of the Gram matrix, so its gradient is finite at repeated and at zero
singular values. Nothing here waits for the device.
"""

from typing import Any

import torch
from torch import Tensor

from torchstarm.kernels import elimination

# With τ² at least this share of ‖A‖², the factorisation succeeds in single precision.
LEAST = 1e-5


def tail(matrices: Tensor, squared_tau: Tensor) -> Tensor:
    """U·diag(σ·τ²/(σ² + τ²))·Vᴴ, for a `squared_tau` of the batch shape.

    Taking it away leaves A·G(G + τ²I)⁻¹ with G = AᴴA, which is the step of reweighted least squares
    (Mohan and Fazel, JMLR 13, 2012).
    """
    if matrices.shape[-2] < matrices.shape[-1]:
        return tail(matrices.mT, squared_tau).mT
    return _Tail.apply(matrices, squared_tau.reciprocal()[..., None, None])[0]


class _Tail(torch.autograd.Function):
    """A·R and R = (I + weight·AᴴA)⁻¹. R is an output so that the gradient has a gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        unit = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
        lower = elimination.cholesky(torch.addcmul(unit, weight, A.mH @ A), upper=False)[0]
        root = torch.linalg.solve_triangular(lower, unit.expand(lower.shape), upper=False)
        R = root.mH @ root
        return A @ R, R

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], outputs: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*inputs, *outputs)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, by_tail: Tensor | None, by_R: Tensor | None) -> tuple[Tensor, Tensor]:
        A, weight, T, R = ctx.saved_tensors
        direct = torch.zeros_like(A) if by_tail is None else by_tail @ R
        by_gram = T.mH @ direct if by_R is None else T.mH @ direct + R @ by_R @ R
        slope = A @ (by_gram + by_gram.mH)
        by_weight = -0.5 * (A.conj() * slope).real.sum((-2, -1), keepdim=True)
        return torch.addcmul(direct, weight, slope, value=-1), by_weight
