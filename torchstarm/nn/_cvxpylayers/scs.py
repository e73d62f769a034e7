"""One run of SCS through cvxpylayers and diffcp, and how it ended.

Those two report no status: only a warning or an exception, and either stands for a whole batch.
So items run one at a time.
"""

import math
import threading
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchstarm._inputs import check_count, check_positive
from torchstarm._iterative.status import ConvergenceWarning, Status
from torchstarm._warnings import warn
from torchstarm.kernels import precision
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._transform import TransformLike, open_domain

HOST = torch.device("cpu")

# SCS's own default.
_ANDERSON_MEMORY = 10
# At SCS's default of 1e-7, a problem whose solution is merely large passes for infeasible.
_RAY_TOLERANCE = 1e-9
_UNFINISHED_WARNING = "Solved/Inaccurate"

# A run swaps the process's warning filters and its handler of Ctrl-C, so two must not overlap.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Limits:
    """When to stop work on one item."""

    tol: float
    max_iter: int
    seconds: float

    @classmethod
    def from_keywords(
        cls,
        tol: float = 1e-8,
        max_iter: int = 100_000,
        time_limit: float | None = None,
        progress: bool | None = None,
        **others: Any,
    ) -> Self:
        """Check a layer's keywords. The default is tight, as the gradient inherits the error."""
        if others:
            raise ValueError(
                "backend='cvxpylayers' takes only tol, max_iter and time_limit, "
                f"got {', '.join(others)}; use backend='native'"
            )
        seconds = math.inf if time_limit is None else check_positive(time_limit, "time_limit")
        return cls(check_positive(tol, "tol"), check_count(max_iter, "max_iter"), seconds)


class Run(NamedTuple):
    """The layer's variables, if SCS reached a point at all."""

    variables: Sequence[Tensor]
    status: Status
    seconds: float


def host_domain(M: TransformLike, n3: int, dtype: torch.dtype) -> Domain:
    """SCS works in double precision on the CPU, wherever the data are."""
    return open_domain(M, n3, dtype, HOST, working=precision.widest(dtype, HOST))


def run(layer: Any, parameters: Sequence[Tensor], limits: Limits) -> Run:
    """Solve once, for parameters with no batch axis."""
    from diffcp import SolverError

    inputs = [parameter.clone() for parameter in parameters]
    tracked = [tensor for tensor in inputs if tensor.requires_grad]
    arguments: dict[str, Any] = {
        "eps": limits.tol,
        "eps_infeas": _RAY_TOLERANCE,
        "max_iters": limits.max_iter,
        # Unless this is given, diffcp solves again whatever reached a limit.
        "acceleration_lookback": _ANDERSON_MEMORY,
    }
    if limits.seconds < math.inf:
        arguments["time_limit_secs"] = limits.seconds
    if tracked:
        arguments["mode"] = "lsmr"  # the default, LSQR, stops after too few steps

    with _ONE_AT_A_TIME, torch.device(HOST), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _UNFINISHED_WARNING)
        started = time.monotonic()
        try:
            variables, status = layer(*inputs, solver_args=arguments), Status.optimal
        except SolverError as error:
            variables, status = (), _status_of(str(error))
        seconds = time.monotonic() - started
    for note in caught:
        if str(note.message).startswith(_UNFINISHED_WARNING):
            status = Status.max_iter
        else:
            warnings.warn_explicit(note.message, note.category, note.filename, note.lineno)
    if tracked and variables:
        variables = _with_unit_gradient(variables, tracked)
    return Run(variables, status, seconds)


def no_solution(shape: Sequence[int], parameters: Sequence[Tensor]) -> Tensor:
    """Zeros through which a backward pass still runs, and gives the parameters nothing."""
    nothing = sum(parameter.flatten()[:0].sum() for parameter in parameters)
    return parameters[0].new_zeros(shape) + nothing


def warn_if_short(layer: str, statuses: Sequence[Status], tol: float) -> None:
    """Warn once for each way in which items stopped short, and say what to try."""
    for status, cause, advice in (
        (Status.max_iter, "ran out of iterations or time", "Raise max_iter or time_limit"),
        (Status.stalled, "stalled", "Raise tol"),
    ):
        if short := statuses.count(status):
            warn(
                f"{layer}: SCS {cause} on {short} of {len(statuses)} problems, whose X does not "
                f"meet tol={tol:g}. {advice}, or use backend='native'.",
                ConvergenceWarning,
            )


def _status_of(message: str) -> Status:
    """diffcp's error ends in SCS's status. At a limit that is a guess, and proves nothing."""
    verdict = message.partition("status ")[2].strip().lower()
    if "interrupted" in verdict:
        raise KeyboardInterrupt from None  # SCS caught the signal in Python's place
    if verdict in (Status.infeasible, Status.unbounded):
        return Status(verdict)
    return Status.max_iter if "inaccurate" in verdict else Status.stalled


def _with_unit_gradient(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Rescale the gradient on its way through diffcp, which takes a small one for zero."""
    size = 1.0

    def shrink(gradient: Tensor) -> Tensor:
        nonlocal size
        size = float(gradient.abs().max()) or 1.0
        return gradient / size

    joined = torch.cat([output.flatten() for output in outputs])
    joined.register_hook(shrink)
    for tensor in inputs:
        tensor.register_hook(lambda gradient: gradient * size)
    parts = joined.split([output.numel() for output in outputs])
    return [part.reshape(output.shape) for part, output in zip(parts, outputs, strict=True)]
