"""`torchstarm compress`: store a truncated M-SVD."""

from argparse import Namespace
from functools import partial

import torchstarm as ts
from torchstarm.cli import _pictures, _reading, _report, _solving, _streamed, _writing


def run(arguments: Namespace) -> _report.Report:
    outputs = _writing.Outputs.of(arguments)
    if report := _streamed.if_needed(_streamed.compress, arguments):
        return report
    A = _reading.tensor(arguments)
    if A.isnan().any():
        raise _reading.has_missing_values(arguments)

    M = _reading.transform(arguments, A)
    compressed, seconds = _solving.timed(ts.linalg.compress, A, M, error=arguments.error)

    compressed.save(arguments.output, overwrite=arguments.force)
    if outputs.wants_plot:
        X = compressed.reconstruct()
        charts = partial(ts.plot.singular_values, A, M), partial(ts.plot.error_per_slice, X, A)
        outputs.save_plot(_pictures.overview({"input": A, "compressed": X}, *charts))
    return {
        "shape": A.shape,
        **_report.fields(compressed, "error", "ratio"),
        "bytes": arguments.output.stat().st_size,
        "seconds": seconds,
        **outputs.report(),
    }
