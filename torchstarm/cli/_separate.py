"""`torchstarm separate`: robust PCA."""

from argparse import Namespace
from functools import partial

import torchstarm as ts
from torchstarm.cli import _pictures, _reading, _report, _solving, _tables, _writing
from torchstarm.cli._data import Data


def run(arguments: Namespace) -> _report.Report:
    if _tables.is_table(arguments.input):
        return _tables.separate(arguments)
    sparse = arguments.sparse or _writing.beside(arguments.output, "sparse")
    outputs = _writing.Outputs.of(arguments, sparse=sparse)
    data = Data(arguments, holes=True)
    outputs.prepare(arguments, data.source, data.sample(), data.restored)

    Y, M = data.Y, _reading.transform(arguments, data.Y, data.batch_dims)
    options = _solving.options(arguments, "weight") | data.keywords()
    result, seconds = _solving.timed(ts.robust_pca, Y, M=M, **options)

    outputs.save(output=result.low_rank, sparse=result.sparse)
    if outputs.wants_plot:
        parts = {"input": Y, "low rank": result.low_rank, "sparse": result.sparse}
        parts = {title: data.as_slices(part) for title, part in parts.items()}
        chart = partial(ts.plot.convergence, result)
        outputs.save_plot(_pictures.overview(parts, chart, shared_scale=False))
    return {
        **data.report(),
        "observed": _reading.observed_share(Y),
        **data.left_report(),
        **_report.certificate(result),
        "seconds": seconds,
        **outputs.report(),
    }
