"""`torchstarm compress`: store a truncated M-SVD."""

from argparse import Namespace
from functools import partial

import torchstarm as ts
from torchstarm.cli import _pictures, _reading, _report, _solving, _streamed, _writing
from torchstarm.cli._data import Data


def run(arguments: Namespace) -> _report.Report:
    outputs = _writing.Outputs.of(arguments)
    if report := _streamed.if_needed(_streamed.compress, arguments):
        return report
    data = Data(arguments, holes=False)
    A = data.Y
    if A.isnan().any():
        raise _reading.has_missing_values(arguments)

    M = _reading.transform(arguments, A, data.batch_dims)
    compressed, seconds = _solving.timed(ts.linalg.compress, A, M, error=arguments.error)

    compressed.save(arguments.output, overwrite=arguments.force)
    if outputs.wants_plot:
        A, X, M = (
            data.as_slices(A),
            data.as_slices(compressed.reconstruct()),
            _pictures.for_slices(M),
        )
        charts = partial(ts.plot.singular_values, A, M), partial(ts.plot.error_per_slice, X, A)
        outputs.save_plot(_pictures.overview({"input": A, "compressed": X}, *charts))
    return {
        **data.report(),
        **_report.fields(compressed, "error", "ratio"),
        "bytes": arguments.output.stat().st_size,
        "seconds": seconds,
        **outputs.report(),
    }
