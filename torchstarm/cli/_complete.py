"""`torchstarm complete`: fill the holes."""

from argparse import Namespace
from functools import partial
from typing import Any

import torchstarm as ts
from torchstarm.cli import _pictures, _reading, _report, _solving, _streamed, _writing

_MODEL_OPTIONS = ("transform", "smooth", "noise")


def run(arguments: Namespace) -> _report.Report:
    for name in _MODEL_OPTIONS:
        if arguments.auto and getattr(arguments, name) is not None:
            raise ValueError(f"--auto chooses the model itself; leave out --{name}")
    job = arguments.job
    outputs = _writing.Outputs.of(arguments) if job.is_first else _writing.Outputs(force=False)
    if job.group is None and (report := _streamed.if_needed(_streamed.complete, arguments)):
        return report
    Y = _reading.tensor_with_holes(arguments)
    outputs.check_formats(Y)
    observed = _reading.observed_share(Y)
    _reading.warn_if_whole(arguments, observed)

    M = _reading.transform(arguments, Y)
    solve: Any = ts.impute if arguments.auto else partial(ts.complete, M=M, group=job.group)
    result, seconds = _solving.timed(solve, Y, **_solving.options(arguments, "smooth", "noise"))
    if not job.is_first:
        return {}

    outputs.save(output=result.X)
    if outputs.wants_plot:
        charts = [partial(ts.plot.singular_values, result.X, M)]
        if not arguments.auto:
            charts.append(partial(ts.plot.convergence, result))
        outputs.save_plot(_pictures.overview({"observed": Y, "completed": result.X}, *charts))
    if arguments.auto:
        found = _report.fields(result, "settings", "validation_error")
    else:
        found = _report.certificate(result)
    return {"shape": Y.shape, "observed": observed, **found, "seconds": seconds, **outputs.report()}
