"""`torchstarm solve`: an SDPA file."""

import dataclasses
from argparse import Namespace

import torchstarm as ts
from torchstarm.cli import _reading, _report, _solving

_FIELDS = ("status", "value", "gap", "primal_residual", "dual_residual", "iterations", "reductions")


def run(arguments: Namespace) -> _report.Report:
    device = _reading.device(arguments)
    problem = ts.sdp.read_sdpa(arguments.input)
    problem = dataclasses.replace(
        problem,
        C=tuple(_reading.on_device(block, device) for block in problem.C),
        A=tuple(_reading.on_device(block, device) for block in problem.A),
        b=_reading.on_device(problem.b, device),
    )
    options = _solving.options(arguments, "method", "reduce")
    result, seconds = _solving.timed(ts.sdp.solve_blocks, problem, **options)
    return {**_report.fields(result, *_FIELDS), "seconds": seconds}
