"""The `torchstarm` command.

Each command has a function in `_usage/commands.py` for its options and help, and a module of its
name with `run(arguments) -> Report`, which may have its own `as_text(report)`.
"""

import sys
from collections.abc import Sequence

from torchstarm.cli import _usage

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default that of this process, and return its exit code."""
    arguments = _usage.parse(sys.argv[1:] if argv is None else argv)
    from torchstarm.cli import _outcome  # only now, because it brings torch

    return _outcome.run(arguments)
