"""Completion under a mask of whole tubes, where each transformed slice is a problem of its own."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchstarm._iterative.loop import Run
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Progress
from torchstarm._streaming.mapped import Source, Target
from torchstarm._streaming.store import SliceStore, counted, slice_dtype
from torchstarm._streaming.survey import Survey
from torchstarm._streaming.workspace import open_workspace
from torchstarm.kernels import precision
from torchstarm.linalg._compression import snapshot
from torchstarm.recovery import _pipeline
from torchstarm.recovery._certificate import certify
from torchstarm.recovery._coverage import check_coverage
from torchstarm.recovery._layout import BySlices
from torchstarm.recovery._models import Model
from torchstarm.recovery._results import Certificate
from torchstarm.transforms._transform import TransformLike, open_domain

# Copies of its state, in double, that the solver holds at its peak; 18 are the acceleration's.
_SOLVER_COPIES = 48


@dataclass(frozen=True)
class Streamed:
    """The certificate of `ts.complete`, and how many of the chunks an earlier run had finished."""

    certificate: Certificate
    chunks: int
    resumed: int


class _Record(NamedTuple):
    """How the solve of each slice ended."""

    upper: Tensor
    lower: Tensor
    codes: Tensor
    iterations: Tensor


@torch.no_grad()
def complete(
    source: Source,
    found: Survey,
    M: TransformLike,
    smooth: tuple[int, ...],
    options: Options,
    output: Path,
    overwrite: bool,
) -> Streamed:
    grid, dtype, device, progress = source.grid, source.dtype, source.device, options.progress
    working = precision.reliable(dtype, device)
    domain = open_domain(M, grid.shape[-1], dtype, device, working=working)
    layout = BySlices(M, domain, Model("complete", smooth=smooth), grid.shape, dtype, options.tol)
    observed = grid.fold(found.observed)[..., None]
    check_coverage(observed, smooth, M)
    state = grid.tubes * precision.widest(slice_dtype(domain), device).itemsize
    chunks = source.allowance.chunks(domain.count, _SOLVER_COPIES * (len(smooth) + 1) * state)
    settings = {
        "command": "complete",
        "holes": found.observed,
        "transform": snapshot(M, domain.n3),
        "smooth": smooth,
        "tol": options.tol,
        "max-iter": options.max_iter,
        "precision": str(domain.dtype),
        "memory": chunks[0].stop,
    }

    with open_workspace(output, source.path, settings, overwrite) as work:
        given, solved = (SliceStore(work, name, grid, domain, chunks) for name in ("in", "out"))
        stores = 1 if options.deadline == math.inf else 2
        result_bytes = grid.shape.numel() * domain.result_dtype.itemsize
        work.require_space(stores * given.nbytes + result_bytes)
        peaks = given.fill(source, found.observed, progress)
        slack = layout.slack(peaks[:, None, None, None])

        def solve(chunk: slice, bar: Progress) -> _Record:
            batch = layout.batch(given.read(chunk)[..., None], observed, slack[chunk])
            run = _pipeline.solve(batch, replace(options, tol=layout.aim), bar)
            solved.write(chunk, run.best.X[..., 0])
            record = _Record(run.best.upper, run.best.lower, run.codes, run.iterations)
            # What the clock cut short is not finished: a later run may have time for it.
            if not options.is_late():
                work.record(f"out-{chunk.start}", **record._asdict())
                given.discard(chunk)
            return record

        parts, resumed = [], 0
        with Progress("complete", len(chunks), progress) as bar:
            for chunk in chunks:
                if earlier := work.recall(f"out-{chunk.start}", device):
                    resumed += 1
                    bar.advance()
                parts.append(_Record(**earlier) if earlier else solve(chunk, bar))

        built = Target(work.folder / "result.npy", grid, domain.result_dtype)
        for block in counted("write", source.blocks, progress):
            kept = found.observed[block, None]
            built.write(block, torch.where(kept, source.read(block), solved.tubes(block)))
        built.close()
        source.check_unchanged()
        work.publish(work.folder / "result.npy", output, overwrite)

    whole = _Record(*map(torch.cat, zip(*parts, strict=True)))
    run = Run(whole, whole.codes, whole.iterations)
    certificate = certify(layout, run, whole.upper.new_tensor(found.largest))
    return Streamed(certificate, len(chunks), resumed)
