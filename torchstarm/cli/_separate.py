"""`torchstarm separate`: robust PCA."""

from argparse import Namespace
from functools import partial

import torchstarm as ts
from torchstarm.cli import _pictures, _reading, _report, _solving, _writing


def run(arguments: Namespace) -> _report.Report:
    sparse = arguments.sparse or _writing.beside(arguments.output, "sparse")
    outputs = _writing.Outputs.of(arguments, sparse=sparse)
    Y = _reading.tensor_with_holes(arguments)
    outputs.check_formats(Y)

    M = _reading.transform(arguments, Y)
    options = _solving.options(arguments, "weight")
    result, seconds = _solving.timed(ts.robust_pca, Y, M=M, **options)

    outputs.save(output=result.low_rank, sparse=result.sparse)
    if outputs.wants_plot:
        parts = {"input": Y, "low rank": result.low_rank, "sparse": result.sparse}
        chart = partial(ts.plot.convergence, result)
        outputs.save_plot(_pictures.overview(parts, chart, shared_scale=False))
    return {
        "shape": Y.shape,
        "observed": _reading.observed_share(Y),
        **_report.certificate(result),
        "seconds": seconds,
        **outputs.report(),
    }
