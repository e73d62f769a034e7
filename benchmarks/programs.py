"""The programs CSDP and SDPA, run on an SDPA file. A time is that of the whole process."""

import math
import os
import re
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import timed

STOPPED_SHORT = "stopped short"

_CSDP_EXIT_CODES = {0: "optimal", 1: "infeasible", 2: "unbounded"}
# SDPA's primal is our dual.
_SDPA_PHASES = {
    "pdOPT": "optimal",
    **dict.fromkeys(("pUNBD", "pFEAS_dINF"), "infeasible"),
    **dict.fromkeys(("dUNBD", "pINF_dFEAS"), "unbounded"),
}
# SDPA's defaults, but for the two tolerances and for not writing out the solution.
_SDPA_PARAMETERS = """\
100 maxIteration
{tol:e} epsilonStar
1e2 lambdaStar
2.0 omegaStar
-1e5 lowerBound
1e5 upperBound
0.1 betaStar
0.2 betaBar
0.9 gammaStar
{tol:e} epsilonDash
NOPRINT xPrint
NOPRINT XPrint
NOPRINT YPrint
%+10.16e infPrint
"""


class Answer(NamedTuple):
    """A solver's verdict in our words, and its value."""

    status: str
    value: float


def with_csdp(path: Path, tol: float, threads: int) -> tuple[float, Answer]:
    parameters = "".join(f"{name}={tol:e}\n" for name in ("axtol", "atytol", "objtol"))
    seconds, process = _run(["csdp", str(path.resolve())], parameters, threads)
    value = _field("Primal objective value:", process.stdout) or math.nan
    return seconds, Answer(_CSDP_EXIT_CODES.get(process.returncode, STOPPED_SHORT), float(value))


def with_sdpa(path: Path, tol: float, threads: int) -> tuple[float, Answer]:
    command = ["sdpa", "-ds", str(path.resolve()), "-o", "report", "-p", "param.sdpa"]
    command += ["-numThreads", str(threads)]
    seconds, process = _run(command, _SDPA_PARAMETERS.format(tol=tol), threads)
    status = _SDPA_PHASES.get(_field("phase.value", process.stdout), STOPPED_SHORT)
    return seconds, Answer(status, float(_field("objValDual", process.stdout) or math.nan))


def _run(
    command: list[str], parameters: str, threads: int
) -> tuple[float, subprocess.CompletedProcess[str]]:
    """Run in a new folder that holds the parameters, where the program looks for them."""
    environment = os.environ | dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads)
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, f"param.{command[0]}").write_text(parameters)
        options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
        return timed(partial(subprocess.run, command, **options))


def _field(label: str, printed: str) -> str:
    found = re.search(rf"{re.escape(label)}[ =]*(\S+)", printed)
    return found[1] if found else ""
