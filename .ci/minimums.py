"""Print the minimum versions that pyproject.toml declares, as constraints for pip.

It leaves out torch, which the Makefile pins, and the extras that only developers install.
"""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parent.parent / "pyproject.toml"
FOR_DEVELOPERS = ("test", "dev", "bench")

project = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]
groups = {"": project["dependencies"], **project["optional-dependencies"]}
for extra, requirements in groups.items():
    for requirement in [] if extra in FOR_DEVELOPERS else requirements:
        if requirement.startswith("torchstarm["):
            continue
        if not (match := re.match(r"([\w.-]+)>=([\w.]+)", requirement)):
            raise SystemExit(f"{PYPROJECT.name}: give {requirement!r} a minimum, as name>=version")
        if match[1] != "torch":
            print(f"{match[1]}=={match[2]}")
