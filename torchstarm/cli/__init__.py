"""The `torchstarm` command.

Each command is a module with `configure(parser)` and `run(arguments) -> Report`, whose docstring
is its help. It may have its own `as_text(report)` and `DEVICE_OPTION`.
"""

from torchstarm.cli._main import main

__all__ = ["main"]
