"""The determinant, with its exact gradient at singular matrices too."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstarm.kernels import decompositions
from torchstarm.kernels.elimination import by_lu
from torchstarm.kernels.gradients import Pullback, attach, is_tracked


def det(matrices: Tensor) -> Tensor:
    result = by_lu(torch.linalg.det, matrices.detach())
    if not is_tracked(matrices):
        return result
    return attach(_det_pullback, [_adjugate(matrices.detach())], [matrices], result)[0]


def _det_pullback(adjugate: Tensor) -> Pullback:
    return lambda gradient: [gradient[..., None, None] * adjugate.mH]


def _adjugate(matrices: Tensor) -> Tensor:
    """det(A)·A⁻¹, from the products of all singular values but one, so without dividing."""
    U, values, Vh = decompositions.svd(matrices)
    before = pad(values, (1, 0), value=1).cumprod(-1)[..., :-1]
    after = pad(values.flip(-1), (1, 0), value=1).cumprod(-1)[..., :-1].flip(-1)
    phases = by_lu(torch.linalg.det, U @ Vh)[..., None, None]
    return phases * ((U * (before * after)[..., None, :]) @ Vh).mH
