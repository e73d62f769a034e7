"""How a solve ended, and how results report it."""

from collections import Counter
from enum import StrEnum
from typing import Any, TypeAlias

from torch import Tensor

from torchstarm._warnings import warn


class Status(StrEnum):
    """Why a solver stopped. Members compare equal to their strings: `status == "optimal"`."""

    optimal = "optimal"
    """The returned numbers meet the tolerance."""
    infeasible = "infeasible"
    """No point meets the constraints; the result holds a certificate."""
    unbounded = "unbounded"
    """The objective improves without limit; the result holds a certificate."""
    max_iter = "max_iter"
    """`max_iter` or `time_limit` ran out. Raise it, and pass the result as `warm_start`."""
    stalled = "stalled"
    """The solver stopped improving, usually at the limit of the precision. Raise `tol`."""

    def __repr__(self) -> str:
        return repr(self.value)


class ConvergenceWarning(UserWarning):
    """A solver, or its backward pass, stopped short of its tolerance."""


Statuses: TypeAlias = Status | list[Any]

# Inside a solver a status is an integer, so that it can stay on the device.
OPTIMAL, INFEASIBLE, UNBOUNDED, MAX_ITER, STALLED = range(len(Status))
_BY_CODE = tuple(Status)


def decode(codes: Tensor) -> Statuses:
    """One `Status` for a 0-d tensor of codes, nested lists of them for a batch."""

    def convert(entry: int | list[Any]) -> Statuses:
        return [convert(item) for item in entry] if isinstance(entry, list) else _BY_CODE[entry]

    return convert(codes.tolist())


def warn_if_short(solver: str, codes: Tensor, error: Tensor, tol: float, if_stalled: str) -> None:
    """Warn once for each way in which items stopped short, and say what to try."""
    if_out_of_budget = "Raise max_iter or time_limit, and pass this result as warm_start."
    for code, cause, advice in (
        (MAX_ITER, "ran out of iterations or time", if_out_of_budget),
        (STALLED, "stalled", if_stalled),
    ):
        short = codes == code
        if short.any():
            items = f" on {int(short.sum())} of {codes.numel()} items" if codes.ndim else ""
            reached = f"at a relative error of {float(error[short].max()):.1e} (tol={tol:g})"
            warn(f"{solver} {cause}{items} {reached}. {advice}", ConvergenceWarning)


def warn_if_no_solution(statuses: list[Any]) -> None:
    """For the SDP layer, whose caller sees X and no status."""
    if failed := sum(status in (Status.infeasible, Status.unbounded) for status in statuses):
        warn(
            f"SDP: {failed} of {len(statuses)} problems are infeasible or unbounded, so their X "
            "is no solution and has no gradient. ts.sdp.solve tells which and why.",
            ConvergenceWarning,
        )


def summary(title: str, status: Statuses, **fields: Tensor) -> str:
    """A one-line `repr`: numbers as they are, a batch by its range, the rest by its shape."""

    def flatten(entry: Statuses) -> list[Status]:
        return [s for item in entry for s in flatten(item)] if isinstance(entry, list) else [entry]

    def show(name: str, value: Tensor) -> str:
        value = value.detach()
        if name[0].isupper() or value.numel() == 0:
            return f"{name}={tuple(value.shape)}"
        low, high = float(value.min()), float(value.max())
        return f"{name}={low:.6g}" if low == high else f"{name}={low:.6g}..{high:.6g}"

    counts = ", ".join(f"{count} {name}" for name, count in Counter(flatten(status)).items())
    shown = f"[{counts}]" if isinstance(status, list) else repr(status)
    return f"{title}(status={shown}, {', '.join(show(*field) for field in fields.items())})"
