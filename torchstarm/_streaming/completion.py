"""Completion under a mask of whole tubes, where each transformed slice is a problem of its own."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchstarm._iterative import status
from torchstarm._iterative.budget import Budget
from torchstarm._iterative.progress import Progress
from torchstarm._streaming.mapped import Source, Target
from torchstarm._streaming.store import SliceStore, counted, slice_dtype
from torchstarm._streaming.survey import Survey
from torchstarm._streaming.workspace import open_workspace
from torchstarm.kernels import precision
from torchstarm.linalg._compression import snapshot
from torchstarm.recovery._coverage import check_coverage
from torchstarm.recovery._layout import BySlices, aim, domain_of
from torchstarm.recovery._model import Model
from torchstarm.recovery._recover import judge, size_of
from torchstarm.transforms._transform import TransformLike

# Copies of its state, in double, that the solver holds at its peak; 16 are the acceleration's.
_SOLVER_COPIES = 48


@dataclass(frozen=True)
class Streamed:
    """The certificate of `ts.complete`, and how many of the chunks an earlier run had finished."""

    status: status.Statuses
    objective: Tensor
    lower_bound: Tensor
    gap: Tensor
    iterations: Tensor
    chunks: int
    resumed: int


@torch.no_grad()
def complete(
    source: Source,
    found: Survey,
    M: TransformLike,
    smooth: tuple[int, ...],
    budget: Budget,
    output: Path,
    overwrite: bool,
    progress: bool | None,
) -> Streamed:
    grid, model, device = source.grid, Model(smooth), source.device
    observed = grid.fold(found.observed)[None, ..., None]
    check_coverage(observed[0], model.smooth, M)
    # One tube stands in for the tensor, so that every slice is set up as it is in memory.
    tube = torch.zeros(1, 1, 1, grid.shape[-1], dtype=source.dtype, device=device)
    domain, target = domain_of(tube, M), aim(budget.tol, source.dtype)
    layout = BySlices(tube, observed[:, :1, :1], M, domain)
    template = replace(layout.batch(model, target), order=min(grid.shape[:2]))
    state = grid.tubes * precision.widest(slice_dtype(domain), device).itemsize
    chunks = source.allowance.chunks(domain.count, _SOLVER_COPIES * (len(smooth) + 1) * state)
    settings = {
        "command": "complete",
        "holes": found.observed,
        "transform": snapshot(M, domain.n3),
        "smooth": smooth,
        "tol": budget.tol,
        "max-iter": budget.max_iter,
        "precision": str(domain.dtype),
        "memory": chunks[0].stop,
    }

    with open_workspace(output, source.path, settings, overwrite) as work:
        given, solved = (SliceStore(work, name, grid, domain, chunks) for name in ("in", "out"))
        stores = 1 if budget.deadline == math.inf else 2
        result_bytes = grid.shape.numel() * domain.result_dtype.itemsize
        work.require_space(stores * given.nbytes + result_bytes)
        peaks = given.fill(source, found.observed, progress)
        slack = layout.slack(replace(template, Y=peaks[:, None, None, None]), target)

        def solve(chunk: slice, bar: Progress) -> dict[str, Tensor]:
            Y = given.read(chunk)[..., None]
            batch = replace(template, Y=Y, observed=observed.expand(len(Y), -1, -1, -1))
            solution = batch.solve(slack[chunk], replace(budget, tol=target), "auto", None, bar)
            solved.write(chunk, solution.X[..., 0])
            names = ("upper", "lower", "iterations", "codes")
            bounds = {name: getattr(solution, name) for name in names}
            # What the clock cut short is not finished: a later run may have time for it.
            if not budget.is_late():
                work.record(f"out-{chunk.start}", **bounds)
                given.discard(chunk)
            return bounds

        parts, resumed = [], 0
        with Progress("complete", len(chunks), progress) as bar:
            for chunk in chunks:
                if earlier := work.recall(f"out-{chunk.start}", device):
                    resumed += 1
                    bar.advance()
                parts.append(earlier or solve(chunk, bar))

        built = Target(work.folder / "result.npy", grid, domain.result_dtype)
        for block in counted("write", source.blocks, progress):
            kept = found.observed[block, None]
            built.write(block, torch.where(kept, source.read(block), solved.tubes(block)))
        built.close()
        source.check_unchanged()
        work.publish(work.folder / "result.npy", output, overwrite)

    joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    upper, lower = (layout.total(joined[name])[0] for name in ("upper", "lower"))
    size = size_of(upper.new_tensor(found.largest), grid.shape, domain)
    is_out_of_budget = (joined["codes"] == status.MAX_ITER).any()
    gap, codes = judge("complete", upper, lower, size, is_out_of_budget, budget.tol, source.dtype)
    iterations = joined["iterations"].max()
    return Streamed(status.decode(codes), upper, lower, gap, iterations, len(chunks), resumed)
