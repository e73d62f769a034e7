"""Completion by the reference back end."""

import torch
from torch import Tensor

from torchstarm._inputs import TensorLike
from torchstarm._iterative.status import Status
from torchstarm._masks import checked
from torchstarm.kernels import precision
from torchstarm.nn._cvxpylayers import scs
from torchstarm.nn._cvxpylayers.cone_programs import completion_layer
from torchstarm.nn._cvxpylayers.scs import HOST, Limits
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._order import flatten_with_holes, unflatten
from torchstarm.transforms._transform import TransformLike, open_domain


@precision.without_autocast
def complete(Y: TensorLike, mask: TensorLike | None, M: TransformLike, limits: Limits) -> Tensor:
    data, observed, M = flatten_with_holes(Y, mask, M)
    observed = checked(data, observed)
    domain = scs.host_domain(M, data.shape[-1], data.dtype)
    values, seen = data.to(HOST).to(domain.dtype), observed.to(HOST)
    if seen.shape[-1] == 1:  # whole tubes: each slice is a matrix completion of its own
        slices = domain.to_slices(values)[..., None]
        plain = open_domain("identity", 1, slices.dtype, HOST)
        X, statuses = _complete(slices, seen.unsqueeze(-4), plain, limits, domain.count)
        X = domain.from_slices(X[..., 0])
    else:
        X, statuses = _complete(values, seen, domain, limits, 1)
    scs.warn_if_short("Completion", statuses, limits.tol)
    X = X.to(domain.result_dtype).to(data.device)
    return unflatten(torch.where(observed, data.to(X.dtype), X), M)


def _complete(
    Y: Tensor, observed: Tensor, domain: Domain, limits: Limits, per_item: int
) -> tuple[Tensor, list[Status]]:
    """X, and a status for each item of the user's batch, which is `per_item` problems here."""
    *_, n1, n2, n3 = Y.shape
    tubes, seen = Y.reshape(-1, n1 * n2, n3), observed.expand(Y.shape).reshape(-1, n1 * n2, n3)
    units = torch.eye(n3, dtype=Y.dtype, device=HOST)
    if Y.is_complex():
        tubes, seen, units = _side_by_side(tubes), seen.tile(2), torch.cat([units, 1j * units])
    transform = domain.to_values(units) * domain.multiplicity()
    layer = completion_layer(n1, n2, *transform.shape, transform.is_complex())
    transform = _side_by_side(transform / _size(transform))

    solutions, statuses = [], []
    for values, mask in zip(tubes, seen.to(tubes.dtype), strict=True):
        scale = _size(values)
        run = scs.run(layer, [values / scale, mask, transform], limits)
        found = run.variables or [scs.no_solution(values.shape, [values, transform])]
        solutions.append(found[0] * scale)
        statuses.append(run.status)
    X = torch.stack(solutions) if solutions else scs.no_solution(tubes.shape, [tubes, transform])
    X = torch.complex(*X.chunk(2, -1)) if Y.is_complex() else X
    firsts = range(0, len(statuses), per_item)
    return X.reshape(Y.shape), [_worst(statuses[first : first + per_item]) for first in firsts]


def _worst(statuses: list[Status]) -> Status:
    """Every completion has a solution, so a verdict that one has none is SCS's failure."""
    if Status.max_iter in statuses:
        return Status.max_iter
    return Status.optimal if set(statuses) == {Status.optimal} else Status.stalled


def _side_by_side(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], -1) if values.is_complex() else values


def _size(values: Tensor) -> float:
    """A constant to divide by, which makes SCS's absolute tolerance a relative one."""
    return float(torch.linalg.vector_norm(values.detach())) or 1.0
