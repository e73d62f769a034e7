"""Parse the command line, run the command, and turn its outcome into text and an exit code."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence

import torch

from torchstarm import __version__
from torchstarm._iterative.status import ConvergenceWarning
from torchstarm.cli import (
    _check,
    _complete,
    _compress,
    _decompress,
    _demo,
    _report,
    _separate,
    _solve,
)
from torchstarm.cli._job import Job

_COMMANDS = {
    "complete": _complete,
    "separate": _separate,
    "compress": _compress,
    "decompress": _decompress,
    "solve": _solve,
    "demo": _demo,
    "check": _check,
}
_DEVICE_OPTION = {"default": "cpu", "help": "cpu (default), cuda, cuda:1, mps"}
_DONE, _FAILED, _STOPPED_SHORT, _INTERRUPTED = 0, 1, 3, 130  # argparse exits with 2
_EXIT_CODES = """\
exit codes:
  0 done, 1 failed, 2 wrong usage, 3 stopped short of the tolerance, 130 interrupted"""
_ADVICE = {
    r"Raise max_iter or time_limit(.*warm_start)?": "Raise --max-iter or --time-limit",
    r"Raise tol\b": "Raise --tol",
    r"complete\(\.\.\., smooth=\(0, 1\)\)": "complete --smooth 0 1",
}
_MISTAKES = (ValueError, OSError, ImportError, MemoryError, torch.OutOfMemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default that of this process, and return its exit code."""
    arguments = _parser().parse_args(_with_attached_codes(sys.argv[1:] if argv is None else argv))
    command = _COMMANDS[arguments.command]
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchstarm",
        description="Complete, separate and compress tensors, and solve semidefinite programs.",
        epilog=f"See 'torchstarm COMMAND --help', or try 'torchstarm demo'.\n\n{_EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torchstarm {__version__}")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    for name, module in _COMMANDS.items():
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.partition("\n")[0].replace("%", "%%"),
            description=text,
            epilog=_EXIT_CODES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.configure(command)
        command.add_argument("--device", **getattr(module, "DEVICE_OPTION", _DEVICE_OPTION))
        command.add_argument("--json", action="store_true", help="print the report as JSON")
    return parser


def _with_attached_codes(argv: Sequence[str]) -> list[str]:
    """argparse would take the -3.4e38 or -inf after `--missing` for an option."""
    attached: list[str] = []
    for word in argv:
        if attached[-1:] == ["--missing"] and not word.startswith("--"):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or "out of memory"


def _tell(message: str) -> None:
    """One line on standard error, with the library's advice put in terms of options."""
    for advice, options in _ADVICE.items():
        message = re.sub(advice, options, message)
    print("torchstarm:", " ".join(message.splitlines()), file=sys.stderr)
