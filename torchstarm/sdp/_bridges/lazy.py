"""The solvers whose base classes are slow to import, and are missing from older packages."""

import importlib
import re
from importlib import metadata
from typing import Any

# Each one's module is named after the package that it needs, in this version or a later one.
SOLVERS = {"CvxpySolver": ("cvxpy", (1, 9)), "CvxpylayersSolver": ("cvxpylayers", (1, 2))}


def solver_class(name: str) -> Any:
    """The class; or a stand-in that raises when called, so that `import *` works regardless."""
    package, oldest = SOLVERS[name]
    try:
        found = metadata.version(package)
    except metadata.PackageNotFoundError:
        found = "none"
    if tuple(map(int, re.findall(r"\d+", found)[:2])) >= oldest:
        return getattr(importlib.import_module(f"{__package__}.{package}"), name)

    needed = f"{package}>={oldest[0]}.{oldest[1]}"

    class Unavailable:
        def __init__(self, **options: Any) -> None:
            raise ImportError(f"ts.sdp.{name} needs {needed}, and found {found}. Install that.")

    return Unavailable
