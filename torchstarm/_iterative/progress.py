"""A progress bar for long runs in a terminal or a notebook, and silence elsewhere."""

import math
import sys
import threading
import time
from typing import Any, Self

_QUIET_SECONDS = 1.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


def check_progress(show: Any) -> None:
    if show is not None and not isinstance(show, bool):
        raise TypeError(f"progress must be True, False or None, got {show!r}")


class Progress:
    """Counts work up to `total`, from any thread.

    `show=None` draws a bar once the run has proved long, if a person is watching.
    """

    def __init__(self, label: str, total: float, show: bool | None) -> None:
        check_progress(show)
        self._label, self._total, self._done = label, total, 0.0
        delay = 0 if show else _QUIET_SECONDS if show is None and _is_watched() else math.inf
        self._appears = time.monotonic() + delay
        self._keep = bool(show)
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self.advance(0)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: float = 1, note: str = "") -> None:
        with self._lock:
            self._done = min(self._done + amount, self._total)
            if time.monotonic() < self._appears:
                return
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(
                    desc=self._label,
                    total=self._total,
                    initial=self._done,
                    leave=self._keep,
                    bar_format=_FORMAT,
                )
            if note:
                self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(self._done - self._bar.n)


class Approach:
    """Advances a bar by `share` in all, as an error falls to `tol` on a logarithmic scale."""

    def __init__(self, bar: Progress, share: float, tol: float) -> None:
        self._bar, self._share, self._tol, self._fraction = bar, share, min(tol, 0.5), 0.0

    def report(self, error: float) -> None:
        if 0 < error < 1:
            self._reach(math.log(error) / math.log(self._tol), f"error {error:.1e}")

    def finish(self) -> None:
        self._reach(1, "")

    def _reach(self, fraction: float, note: str) -> None:
        gain = max(min(fraction, 1) - self._fraction, 0)
        self._fraction += gain
        self._bar.advance(gain * self._share, note)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
