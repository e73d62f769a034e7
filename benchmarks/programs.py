"""The programs CSDP and SDPA, run on an SDPA file. A time is that of the whole process."""

import math
import os
import re
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchstarm as ts
from benchmarks.harness import timed

STOPPED_SHORT, CAPPED = "stopped short", "capped"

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


def with_csdp(
    path: Path, tol: float, threads: int, cap: float | None = None
) -> tuple[float, Answer]:
    parameters = "".join(f"{name}={tol:e}\n" for name in ("axtol", "atytol", "objtol"))
    seconds, code, printed = _run(["csdp", str(path.resolve())], parameters, threads, cap)
    value = _field("Primal objective value:", printed) or math.nan
    status = CAPPED if code is None else _CSDP_EXIT_CODES.get(code, STOPPED_SHORT)
    return seconds, Answer(status, float(value))


def with_sdpa(
    path: Path, tol: float, threads: int, cap: float | None = None
) -> tuple[float, Answer]:
    return _with_sdpa(path, tol, threads, cap)[:2]


def sdpa_main_loop(path: Path, tol: float, threads: int) -> tuple[float, Answer]:
    """The time that SDPA reports for its iterations, without reading the file."""
    _, answer, printed = _with_sdpa(path, tol, threads, None)
    return float(_field("main loop time", printed)), answer


def write_sdpa(problem: ts.sdp.BlockProblem, path: Path) -> None:
    """For PSD blocks, with sparse constraints."""
    with path.open("w") as file:
        print(len(problem.b), len(problem.sizes), sep="\n", file=file)
        print(*problem.sizes, file=file)
        print(*problem.b.tolist(), file=file)
        for block, (C, A) in enumerate(zip(problem.C, problem.A, strict=True), 1):
            both = torch.cat([C[None].to_sparse(), A]).coalesce()
            matrix, row, column = both.indices().numpy()
            entries = np.c_[matrix, 0 * matrix + block, row + 1, column + 1, both.values()]
            np.savetxt(file, entries[row <= column], "%d %d %d %d %.17g")


def _with_sdpa(
    path: Path, tol: float, threads: int, cap: float | None
) -> tuple[float, Answer, str]:
    command = ["sdpa", "-ds", str(path.resolve()), "-o", "report", "-p", "param.sdpa"]
    command += ["-numThreads", str(threads)]
    seconds, code, printed = _run(command, _SDPA_PARAMETERS.format(tol=tol), threads, cap)
    phase = _SDPA_PHASES.get(_field("phase.value", printed), STOPPED_SHORT)
    value = float(_field("objValDual", printed) or math.nan)
    return seconds, Answer(CAPPED if code is None else phase, value), printed


def _run(
    command: list[str], parameters: str, threads: int, cap: float | None
) -> tuple[float, int | None, str]:
    """The seconds, the exit code unless it was capped, and what it printed.

    It runs in a new folder that holds the parameters, where the program looks for them.
    """
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, f"param.{command[0]}").write_text(parameters)
        options = {"cwd": folder, "env": os.environ | limits, "capture_output": True, "text": True}
        try:
            seconds, process = timed(partial(subprocess.run, command, timeout=cap, **options))
        except subprocess.TimeoutExpired as expired:
            return expired.timeout, None, ""
    return seconds, process.returncode, process.stdout


def _field(label: str, printed: str) -> str:
    found = re.search(rf"{re.escape(label)}[ =]*(\S+)", printed)
    return found[1] if found else ""
