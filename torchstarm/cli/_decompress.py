"""`torchstarm decompress`: restore what `compress` stored."""

from argparse import Namespace

import torchstarm as ts
from torchstarm._warnings import warn
from torchstarm.cli import _reading, _report, _streamed, _writing
from torchstarm.io._save import can_imitate
from torchstarm.io._source import Source


def run(arguments: Namespace) -> _report.Report:
    if arguments.like is None and (arguments.key or arguments.gains):
        raise ValueError("--key and --gains describe the file --like, which is not given")
    outputs = _writing.Outputs.of(arguments)
    if report := _streamed.if_needed(_streamed.decompress, arguments):
        return report
    source = None if arguments.like is None else Source.open(arguments.like, arguments.key)
    if source is not None and not can_imitate(arguments.output, source):
        warn(f"{arguments.output} takes nothing from {arguments.like}")
    compressed = ts.linalg.CompressedTensor.load(arguments.input, device=_reading.device(arguments))
    X = compressed.reconstruct()

    outputs.prepare(arguments, source, X)
    outputs.save(output=X)
    if outputs.wants_plot:
        outputs.save_plot(ts.plot.slices({"restored": X.flatten(2)}))
    return {"shape": X.shape, **outputs.report()}
