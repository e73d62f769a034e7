"""The grammar of the command line. Nothing here imports torch or NumPy, so help comes at once."""

import argparse
import inspect
from collections.abc import Sequence

from torchstarm import __version__
from torchstarm.cli._usage import commands

_EXIT_CODES = """\
exit codes:
  0 done, 1 failed, 2 wrong usage, 3 stopped short of the tolerance, 130 interrupted"""


def parse(argv: Sequence[str]) -> argparse.Namespace:
    return _parser().parse_args(_with_attached_codes(argv))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchstarm",
        description="Complete, separate and compress tensors, and solve semidefinite programs.",
        epilog=f"See 'torchstarm COMMAND --help', or try 'torchstarm demo'.\n\n{_EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torchstarm {__version__}")
    choices = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    for configure in commands.COMMANDS:
        text = inspect.getdoc(configure) or ""
        command = choices.add_parser(
            configure.__name__,
            help=text.partition("\n")[0].replace("%", "%%"),
            description=text,
            epilog=_EXIT_CODES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        configure(command)
        if configure is commands.check:
            command.add_argument(
                "--device", help="check only this one beside the CPU (default: all)"
            )
        else:
            command.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, mps")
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
