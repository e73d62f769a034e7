"""An M-SDP by the reference back end: its arguments as programs over slices, and back."""

import torch
from torch import Tensor

from torchstarm._inputs import (
    TensorLike,
    as_floating,
    as_tensor,
    broadcast_batches,
    check_finite,
    check_square,
    common_device,
    common_dtype,
)
from torchstarm._iterative.status import warn_if_no_solution
from torchstarm.kernels import decompositions, precision
from torchstarm.nn._cvxpylayers import refinement, scs
from torchstarm.nn._cvxpylayers.program import Program
from torchstarm.nn._cvxpylayers.scs import HOST, Limits
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._transform import TransformLike

# The rounding of a transformed entry, in units of the last place of what was added up.
_ROUNDINGS = 4


@precision.without_autocast
def solve_sdp(
    C: TensorLike,
    A: TensorLike,
    b: TensorLike,
    M: TransformLike,
    G: TensorLike | None,
    h: TensorLike | None,
    sense: str,
    limits: Limits,
) -> Tensor:
    device = common_device(C=C, A=A, b=b, G=G, h=h)
    C = as_tensor(C, "C", device)
    check_square(C, "C")
    check_finite(C, "C")
    (A, b), (G, h) = _constraints(A, b, "Ab", C), _constraints(G, h, "Gh", C)
    batch = broadcast_batches(
        C=C.shape[:-3], A=A.shape[:-4], b=b.shape[:-1], G=G.shape[:-4], h=h.shape[:-1]
    )
    n3, dtype = C.shape[-1], common_dtype(C, A, b, G, h)
    domain = scs.host_domain(M, n3, dtype)
    domain.require_row_orthogonal("SDP", "its M-PSD cone is not that of the transformed slices")

    def stacked(parts: list[Tensor], axes: int) -> Tensor:
        parts = [part.to(HOST).expand(*batch, *part.shape[-axes:]) for part in parts]
        whole = torch.cat(parts, -axes)
        return whole.reshape(batch.numel(), *whole.shape[-axes:])

    noise = _ROUNDINGS * precision.epsilon(precision.at_least_single(dtype))
    tensors = stacked([(C if sense == "max" else -C).unsqueeze(-4), A, G], 4).to(domain.dtype)
    rows, bounds = _rows(tensors, domain, noise), stacked([b, h], 1).to(domain.real_dtype)
    answers = [
        refinement.solve(Program(*item, b.shape[-1], noise), limits)
        for item in zip(rows, bounds, strict=True)
    ]
    statuses = [answer.status for answer in answers]
    scs.warn_if_short("SDP", statuses, limits.tol)
    warn_if_no_solution(statuses)

    nothing = scs.no_solution(rows.shape[2:], [rows, bounds])
    found = [nothing if answer.X is None else answer.X for answer in answers]
    X = torch.stack([*found, nothing])[:-1].reshape(*batch, *nothing.shape)  # a batch may be empty
    return domain.from_slices(X * domain.row_norms()[:, None, None]).to(C.device)


def _rows(tensors: Tensor, domain: Domain, noise: float) -> Tensor:
    """The Hermitian slices that pair with the variables X̂ₖ / dₖ, without the transform's noise."""
    lengths = domain.row_norms()[:, None, None]
    slices = decompositions.hermitian_part(domain.dual_to_slices(tensors))
    with torch.no_grad():
        matrix = domain.to_values(torch.eye(domain.n3, dtype=domain.dtype, device=HOST))
        summed = (tensors.abs() @ matrix.abs()).movedim(-1, -3) / lengths**2
        remnants = slices.where(slices.abs() < noise * summed.maximum(summed.mT), 0)
    return (slices - remnants) * lengths * domain.multiplicity()[:, None, None]


def _constraints(
    tensors: TensorLike | None, bounds: TensorLike | None, names: str, C: Tensor
) -> tuple[Tensor, Tensor]:
    if tensors is None and bounds is None:
        return C.new_zeros(0, *C.shape[-3:]), C.real.new_zeros(0)
    if tensors is None or bounds is None:
        raise ValueError(f"{names[0]} and {names[1]} must be given together")
    left = as_floating(tensors, names[0], C.device).to_dense()
    right = as_floating(bounds, names[1], C.device)
    if right.ndim == 0 or right.is_complex() or left.shape[-4:] != (right.shape[-1], *C.shape[-3:]):
        raise ValueError(
            f"{names[0]} must have shape (..., m, {str(tuple(C.shape[-3:]))[1:]} and {names[1]} be "
            f"real of shape (..., m), got {tuple(left.shape)} and {tuple(right.shape)}"
        )
    check_finite(left, names[0])
    check_finite(right.where(right != torch.inf, 0) if names == "Gh" else right, names[1])
    return left, right
