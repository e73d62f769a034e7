"""`torchstarm complete`: fill the holes."""

from argparse import Namespace
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

import torchstarm as ts
from torchstarm.cli import (
    _accuracy,
    _pictures,
    _reading,
    _report,
    _series,
    _solving,
    _streamed,
    _tables,
    _writing,
)
from torchstarm.cli._data import Data
from torchstarm.cli._report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODEL_OPTIONS = ("transform", "smooth", "noise")


def run(arguments: Namespace) -> Report:
    _check_options(arguments)
    if _tables.is_table(arguments.input):
        return _tables.complete(arguments)
    job = arguments.job
    ends = () if arguments.interval is None else ("low", "high")
    bounds = {end: _writing.beside(arguments.output, end) for end in ends}
    outputs = _writing.Outputs.of(arguments, **bounds) if job.is_first else _writing.Outputs(False)
    if job.group is None and (report := _streamed.if_needed(_streamed.complete, arguments)):
        return report
    data = Data(arguments, holes=True)
    outputs.prepare(arguments, data.source, data.sample(), data.restored)
    observed = _reading.observed_share(data.Y)
    _reading.warn_if_whole(arguments, observed)

    M = _reading.transform(arguments, data.Y, data.batch_dims)
    solve = _solver(arguments, data, M)
    series = _series.labelled(data) if arguments.auto else None
    if series is not None:  # its axes are about to change, but not their names
        solve = partial(solve, leave_unobserved=_series.left_along(data))
    result, seconds = _solving.timed(solve, data.Y if series is None else series)
    if not job.is_first:
        return {}

    answers = [result.X, *(result.interval(arguments.interval) if ends else ())]
    if series is not None:
        answers = [_series.unfolded(result, X) for X in answers]
    outputs.save(**dict(zip(("output", *ends), answers, strict=True)))
    if outputs.wants_plot:
        outputs.save_plot(_picture(data, answers[0], result, M))
    found = _findings(arguments, data, result, solve) if series is None else _series.report(result)
    return {
        **data.report(),
        "observed": observed,
        **data.left_report(),
        **found,
        "seconds": seconds,
        **outputs.report(),
    }


def _check_options(arguments: Namespace) -> None:
    for name in _MODEL_OPTIONS:
        if arguments.auto and getattr(arguments, name) is not None:
            raise ValueError(f"--auto chooses the model itself; leave out --{name}")
    if arguments.interval is not None and not arguments.auto:
        raise ValueError("--interval needs --auto")
    if arguments.interval is not None and not 0 < arguments.interval < 1:
        raise ValueError(f"--interval is a share such as 0.9, got {arguments.interval:g}")


def _solver(arguments: Namespace, data: Data, M: Any) -> partial[Any]:
    options = _solving.options(arguments, "noise") | data.keywords()
    if arguments.auto:
        options |= {"batch_dims": data.batch_dims} if data.Y.ndim > 3 else {}
        return partial(ts.impute, **options)
    smooth = [data.axis(name, "--smooth") for name in arguments.smooth or ()]
    return partial(ts.complete, M=M, smooth=smooth, group=arguments.job.group, **options)


def _findings(arguments: Namespace, data: Data, result: Any, solve: partial[Any]) -> Report:
    if arguments.auto:
        found = _report.fields(result, "settings", "validation_error")
        return found | _accuracy.of_imputation(result, data)
    found = _report.certificate(result)
    is_hurried = arguments.time_limit is not None or arguments.max_iter is not None
    if not arguments.estimate or arguments.job.group is not None or not data.Y.isnan().any():
        return found
    is_large = data.Y.numel() > _accuracy.MOST_ENTRIES_UNASKED
    if arguments.estimate != "always" and (is_hurried or is_large):
        return found | {"expected_error": "not estimated; --estimate does so, by a second solve"}
    rough = partial(solve, tol=max(arguments.tol or 0, _accuracy.ROUGH_TOL))
    return found | _accuracy.of_trial(rough, data)


def _picture(data: Data, X: Tensor, result: Any, M: Any) -> "Figure":
    X = data.as_slices(X)
    charts = [partial(ts.plot.singular_values, X.nan_to_num(), _pictures.for_slices(M))]
    if hasattr(result, "history"):
        charts.append(partial(ts.plot.convergence, result))
    return _pictures.overview({"observed": data.as_slices(data.Y), "completed": X}, *charts)
