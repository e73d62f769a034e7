"""What the user asked of a solver."""

import math
import time
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from torchstarm._inputs import check_choice, check_count, check_positive
from torchstarm._iterative.progress import check_progress
from torchstarm._warnings import warn
from torchstarm.kernels.paths import KERNELS
from torchstarm.kernels.threads import stop_if_abandoned

# More iterations than any run takes, and few enough for an operator's integers.
_MOST_ITERATIONS = 2**61


def checked_keywords(
    tol: Any, max_iter: Any, time_limit: Any, progress: Any = None, kernel: Any = "auto"
) -> tuple[float, int | None, float | None, bool | None, str]:
    """The user's keywords as plain values, which an operator can take. This can be traced."""
    seconds = None
    if time_limit is not None and time_limit != math.inf:
        seconds = check_positive(time_limit, "time_limit", or_zero=True)
    limit = None if max_iter is None else min(check_count(max_iter, "max_iter"), _MOST_ITERATIONS)
    check_progress(progress)
    check_choice(kernel, "kernel", KERNELS)
    return check_positive(tol, "tol"), limit, seconds, progress, kernel


@dataclass(frozen=True)
class Options:
    """The solvers' keywords, with `time_limit` as a `deadline` on `time.monotonic`.

    A `max_iter` of None leaves each method its own limit. Only a solver knows what its `method`
    and its `warm_start` may be, so it checks those.
    """

    tol: float
    max_iter: int | None = None
    deadline: float = math.inf
    warm_start: Any = None
    progress: bool | None = None
    kernel: str = "auto"
    method: str = "auto"
    polish: bool | None = None
    group: Any = None

    def __post_init__(self) -> None:
        check_choice(self.kernel, "kernel", KERNELS)

    @classmethod
    def starting_now(
        cls, tol: float, max_iter: int | None, time_limit: float | None, **others: Any
    ) -> Self:
        """Check the user's keywords, and start the clock."""
        tol, max_iter, seconds, *_ = checked_keywords(tol, max_iter, time_limit)
        deadline = math.inf if seconds is None else time.monotonic() + seconds
        return cls(tol, max_iter, deadline, **others)

    def is_late(self) -> bool:
        stop_if_abandoned()
        return time.monotonic() >= self.deadline

    def has_budget(self, iterations: Tensor) -> Tensor:
        return (iterations < (self.max_iter or math.inf)) & (not self.is_late())

    def warn_unused(self, name: str, reason: str) -> None:
        """Say that the option `name` has no effect, unless it was left at its default."""
        if (value := getattr(self, name)) != getattr(Options, name):
            warn(f"{name}={value!r} has no effect: {reason}")
