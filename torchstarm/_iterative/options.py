"""What the user asked of a solver."""

import math
import time
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from torchstarm._inputs import check_choice, check_count, check_positive
from torchstarm._warnings import warn
from torchstarm.kernels.paths import KERNELS
from torchstarm.kernels.threads import stop_if_abandoned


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
        seconds = math.inf
        if time_limit is not None and time_limit != math.inf:
            seconds = check_positive(time_limit, "time_limit", or_zero=True)
        limit = None if max_iter is None else check_count(max_iter, "max_iter")
        return cls(check_positive(tol, "tol"), limit, time.monotonic() + seconds, **others)

    def is_late(self) -> bool:
        stop_if_abandoned()
        return time.monotonic() >= self.deadline

    def has_budget(self, iterations: Tensor) -> Tensor:
        return (iterations < (self.max_iter or math.inf)) & (not self.is_late())

    def warn_unused(self, name: str, reason: str) -> None:
        """Say that the option `name` has no effect, unless it was left at its default."""
        if (value := getattr(self, name)) != getattr(Options, name):
            warn(f"{name}={value!r} has no effect: {reason}")
