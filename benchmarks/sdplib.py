"""SDPLIB at one tolerance, beside CSDP, SDPA and SCS."""

import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import torch

import torchstarm as ts
from benchmarks import limit
from benchmarks.conic import conic, with_scs
from benchmarks.harness import best_in_turn, data_path, print_table, ratio, timed
from benchmarks.programs import STOPPED_SHORT, Answer, with_csdp, with_sdpa

TOLERANCE, AGREEMENT, SCS_CAP, ROUNDS = 1e-5, 1e-4, 10.0, 3

# From SDPLIB 1.2 (Borchers, 1999), with its digits. Its primal is our dual.
PUBLISHED = {
    "arch0": "5.66517e-01",
    "control1": "1.778463e+01",
    "control2": "8.300000e+00",
    "gpp100": "-4.49435e+01",
    "gpp124-1": "-7.3431e+00",
    "hinf1": "2.0326e+00",
    "infd1": "infeasible",
    "infp1": "unbounded",
    "mcp100": "2.261574e+02",
    "mcp124-1": "1.419905e+02",
    "mcp250-1": "3.172643e+02",
    "qap5": "-4.360e+02",
    "qap6": "-3.8144e+02",
    "theta1": "2.300000e+01",
    "theta2": "3.287917e+01",
    "truss1": "-8.999996e+00",
    "truss2": "-1.233804e+02",
    "truss5": "-1.326357e+02",
    "truss8": "-1.331146e+02",
}

_PROGRAMS = {"CSDP": with_csdp, "SDPA": with_sdpa}
# SCS is given the dual.
_SCS_STATUSES = {"solved": "optimal", "unbounded": "infeasible", "infeasible": "unbounded"}

Solver = Callable[[Path], tuple[float, Answer]]


class Mark(NamedTuple):
    """A solver's time on one problem, and what is amiss with its answer, if anything."""

    seconds: float
    fault: str

    def __str__(self) -> str:
        return f"{self.seconds:.3g}" + (f", {self.fault}" if self.fault else "")


def run(device: torch.device) -> None:
    problems = {data_path(f"sdplib/{name}.dat-s"): value for name, value in PUBLISHED.items()}
    solvers: dict[str, Solver] = {"Ours": partial(with_torchstarm, device=device)}
    for name, program in _PROGRAMS.items():
        if shutil.which(name.lower()):
            solvers[name] = partial(_at_best_thread_count, program)
        else:
            print(f"\n{name} is skipped: `{name.lower()}` is not installed.")
    print_table(
        f"SDPLIB at {TOLERANCE:g}, in seconds",
        ["Problem", "Published", "Our value", *solvers, f"SCS, capped at {SCS_CAP:g} s"],
        _rows(problems, list(solvers.values()), device),
    )


def fault(answer: Answer, published: str) -> str:
    """Empty for the published verdict, or the published value to `AGREEMENT` or to its digits."""
    expected = published if published.isalpha() else "optimal"
    if answer.status != expected:
        return answer.status
    if expected != "optimal":
        return ""
    error, size = abs(answer.value - float(published)), abs(float(published))
    last_digit = 10.0 ** int(Decimal(published).as_tuple().exponent)
    is_right = error <= max(AGREEMENT * size, last_digit / 2)
    return "" if is_right else f"off by {error / (size or 1):.0e}"


def _rows(
    problems: Mapping[Path, str], solvers: list[Solver], device: torch.device
) -> Iterator[list[object]]:
    table = []
    for path, published in problems.items():
        runs = best_in_turn([partial(solver, path) for solver in solvers], ROUNDS)
        runs.append(_with_scs(path))  # once, since it often runs to its cap
        table.append([Mark(seconds, fault(answer, published)) for seconds, answer in runs])
        ours = runs[0][1]
        found = f"{ours.value:.7g}" if ours.status == "optimal" else ours.status
        yield [path.stem, published, found, *table[-1]]
    columns = list(zip(*table, strict=True))
    right = [sum(not mark.fault for mark in column) for column in columns]
    yield ["Right", "", "", *(f"{count} of {len(table)}" for count in right)]
    yield ["Total", "", "", *(sum(mark.seconds for mark in column) for column in columns)]
    typical = [_mean_ratio(column, columns[0]) for column in columns]
    yield ["Time over ours where both are right, geometric mean", "", "", *typical]
    cells = limit.cells(
        lambda: [with_torchstarm(path, device) for path in problems],
        sum(mark.seconds for mark in columns[0]),
        device,
    )
    for title, cell in zip(limit.HEADER, cells, strict=True):
        yield [f"{title}, in all", "", "", cell, *[""] * len(solvers)]


def _mean_ratio(theirs: tuple[Mark, ...], ours: tuple[Mark, ...]) -> str:
    pairs = zip(theirs, ours, strict=True)
    ratios = [peer.seconds / own.seconds for peer, own in pairs if not (peer.fault or own.fault)]
    return ratio(geometric_mean(ratios), 1) if ratios else ""


def with_torchstarm(
    path: Path, device: torch.device, tol: float = TOLERANCE, cap: float | None = None
) -> tuple[float, Answer]:
    """Reading the file is timed, as it is for the programs."""

    def solve() -> Answer:
        problem = ts.sdp.read_sdpa(path)
        C, A = ([block.to(device) for block in blocks] for blocks in (problem.C, problem.A))
        moved = replace(problem, C=C, A=A, b=problem.b.to(device))
        result = ts.sdp.solve_blocks(moved, tol=tol, time_limit=cap, progress=False)
        return Answer(str(result.status), float(result.value))

    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        return timed(solve, device)


def _at_best_thread_count(
    program: Callable[[Path, float, int], tuple[float, Answer]], path: Path
) -> tuple[float, Answer]:
    """Threads can slow a small problem or spoil its answer, so one is tried as well as ours."""
    runs = [program(path, TOLERANCE, threads) for threads in {1, torch.get_num_threads()}]
    return min(runs, key=lambda run: (bool(fault(run[1], PUBLISHED[path.stem])), run[0]))


def _with_scs(path: Path) -> tuple[float, Answer]:
    seconds, report = with_scs(conic(ts.sdp.read_sdpa(path)), TOLERANCE, SCS_CAP)
    otherwise = "capped" if seconds >= SCS_CAP else STOPPED_SHORT
    return seconds, Answer(_SCS_STATUSES.get(report["status"], otherwise), report["pobj"])
