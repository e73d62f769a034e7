"""A process that makes calls for this one, and is replaced if it crashes or hangs."""

import multiprocessing
import os
import signal
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, Self, TypeVar

_Result = TypeVar("_Result")

_STARTING_SECONDS = 300.0  # importing torch from a cold network disk is no fault of a call


class WorkerLostError(Exception):
    """The process died, or did not answer in time."""


class Worker:
    def __init__(self, seconds_per_call: float) -> None:
        self._seconds = seconds_per_call
        self._running: tuple[BaseProcess, Any] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def call(self, function: Callable[..., _Result], *arguments: object) -> _Result:
        """`function(*arguments)`, which must not raise."""
        if self._running is None:
            context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
            pipe, far_end = context.Pipe()
            process = context.Process(target=_serve, args=(far_end,), daemon=True)
            process.start()
            far_end.close()
            self._running = process, pipe
            self._ask(_STARTING_SECONDS, os.getpid, ())
        return self._ask(self._seconds, function, arguments)

    def stop(self) -> None:
        """End the process. The next call starts another."""
        if self._running is not None:
            (process, pipe), self._running = self._running, None
            process.kill()
            process.join()
            pipe.close()

    def _ask(self, seconds: float, function: Callable[..., _Result], arguments: tuple) -> _Result:
        assert self._running is not None
        process, pipe = self._running
        try:
            pipe.send((function, arguments))
            if pipe.poll(seconds):
                return pipe.recv()
            reason = f"no answer in {seconds:g} s; see --time-limit"
        except (EOFError, OSError):
            process.join(seconds)
            code = process.exitcode or 0
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            reason = f"the process died: {cause}"
        self.stop()
        raise WorkerLostError(reason)


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the parent ends this process
    os.dup2(2, 1)  # what a solver prints must stay out of the report
    while True:
        try:
            function, arguments = pipe.recv()
        except EOFError:
            return
        pipe.send(function(*arguments))
