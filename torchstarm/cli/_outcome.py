"""Run a command, and turn its outcome into text and an exit code."""

import importlib
import re
import sys
import warnings
from argparse import Namespace

import torch

from torchstarm._iterative.status import ConvergenceWarning
from torchstarm.cli import _report
from torchstarm.cli._job import Job

_DONE, _FAILED, _STOPPED_SHORT, _INTERRUPTED = 0, 1, 3, 130  # argparse exits with 2
_ADVICE = {
    r"Raise max_iter or time_limit(.*warm_start)?": "Raise --max-iter or --time-limit",
    r"Raise tol\b": "Raise --tol",
    r"complete\(\.\.\., smooth=\(0, 1\)\)": "complete --smooth 0 1",
}
_MISTAKES = (ValueError, OSError, ImportError, MemoryError, torch.OutOfMemoryError)


def run(arguments: Namespace) -> int:
    command = importlib.import_module(f"torchstarm.cli._{arguments.command}")
    job = arguments.job = Job()
    if not job.is_first:
        arguments.progress = False
    warned: set[type[Warning]] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        warned.add(category)
        _tell(f"warning: {message}")

    try:
        with warnings.catch_warnings(
            action="default" if job.is_first else "ignore", category=UserWarning
        ):
            warnings.showwarning = show
            job.join(arguments)
            report = command.run(arguments)
    except KeyboardInterrupt:
        if job.is_first:
            _tell("interrupted")
        return _INTERRUPTED
    except Exception as error:
        if job.is_first_to_fail():
            if not isinstance(error, _MISTAKES):
                raise
            _tell(f"error: {_describe(error)}")
        return _FAILED
    job.leave()
    if not job.is_first:
        return _DONE
    as_text = getattr(command, "as_text", _report.as_text)
    _report.write(_report.as_json(report) if arguments.json else as_text(report))
    if not report.get("passed", True):
        return _FAILED
    return _STOPPED_SHORT if ConvergenceWarning in warned else _DONE


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or "out of memory"


def _tell(message: str) -> None:
    """One line on standard error, with the library's advice put in terms of options."""
    for advice, options in _ADVICE.items():
        message = re.sub(advice, options, message)
    print("torchstarm:", " ".join(message.splitlines()), file=sys.stderr)
