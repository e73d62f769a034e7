"""`torchstarm decompress`: restore what `compress` stored."""

from argparse import Namespace

import torchstarm as ts
from torchstarm.cli import _reading, _report, _streamed, _writing


def run(arguments: Namespace) -> _report.Report:
    outputs = _writing.Outputs.of(arguments)
    if report := _streamed.if_needed(_streamed.decompress, arguments):
        return report
    compressed = ts.linalg.CompressedTensor.load(arguments.input, device=_reading.device(arguments))
    X = compressed.reconstruct()

    outputs.save(output=X)
    if outputs.wants_plot:
        outputs.save_plot(ts.plot.slices({"restored": X}))
    return {"shape": X.shape, **outputs.report()}
