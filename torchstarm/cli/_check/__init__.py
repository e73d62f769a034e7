"""`torchstarm check`: problems with known answers, on every device."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch

from torchstarm._inputs import check_positive
from torchstarm.cli import _reading, _report
from torchstarm.cli._check import machine
from torchstarm.cli._check.cases import CASES
from torchstarm.cli._check.trial import Outcome, attempt, verdict
from torchstarm.cli._check.worker import Worker, WorkerLostError
from torchstarm.kernels import precision

_CPU = torch.device("cpu")
_COLUMNS = {
    **dict.fromkeys(("check", "device", "dtype", "result"), ""),
    **dict.fromkeys(("error", "from_cpu", "limit"), ".0e"),
    "ms": ".1f",
}


def run(arguments: Namespace) -> _report.Report:
    from tqdm import tqdm

    names = [name for name in CASES if arguments.only.lower() in name.lower()]
    if not names:
        raise ValueError(f"no check has {arguments.only!r} in its name: {'; '.join(CASES)}")
    others = machine.accelerators() if arguments.device is None else [_reading.device(arguments)]
    devices = [_CPU, *(device for device in others if device.type != "cpu")]
    with Worker(check_positive(arguments.time_limit, "--time-limit")) as worker:
        shown = tqdm(names, "check", leave=False, disable=None)
        rows = [row for name in shown for row in _rows(name, devices, worker)]
    passed = all(row["result"] == "ok" for row in rows)
    return {"machine": machine.describe(devices), "rows": rows, "passed": passed}


def as_text(report: _report.Report) -> str:
    """Markdown that is also aligned for a terminal."""
    rows = report["rows"]
    table = [[name.replace("_", " ") for name in _COLUMNS]]
    for row in rows:
        table.append(
            ["" if row[name] is None else format(row[name], how) for name, how in _COLUMNS.items()]
        )
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    failed = [row for row in rows if row["result"] != "ok"]
    return "\n".join(
        [
            *(f"- {name}: {value}" for name, value in report["machine"].items()),
            "",
            *(f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in table),
            "",
            f"{len(rows) - len(failed)} of {len(rows)} passed.",
            *("- {check}, {device}, {dtype}: {reason}".format(**row) for row in failed),
        ]
    )


def _rows(name: str, devices: list[torch.device], worker: Worker) -> Iterator[dict[str, Any]]:
    case = CASES[name]
    for dtype in case.dtypes:
        on_cpu = None
        for device in devices[:1] if case.is_cpu_only else devices:
            if dtype == torch.float64 and not precision.has_float64(device):
                continue
            try:
                outcome = worker.call(attempt, case, device, dtype)
            except WorkerLostError as error:
                outcome = Outcome(fault=str(error))
            if not outcome.device_survived:
                worker.stop()
            place = {"check": name, "device": str(device), "dtype": str(dtype).partition(".")[2]}
            row = place | verdict(outcome, on_cpu, case.limit(dtype))
            if device == _CPU and row["result"] == "ok":
                on_cpu = outcome
            yield row
