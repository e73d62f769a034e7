"""When each constraint touches one block, the blocks are a batch of independent programs."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstarm._iterative.loop import Run
from torchstarm._iterative.status import INFEASIBLE, MAX_ITER, OPTIMAL, STALLED, UNBOUNDED
from torchstarm.sdp._presolve.reduction import Reduced
from torchstarm.sdp._program.operator import Operator
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.tables import tabulate


def decouple(program: Program, tried: Sequence[Answer]) -> Reduced | None:
    A, (items, m), count = program.A, program.b.shape, program.cone.cones[0].count
    if len(A.parts) > 1 or count == 1 or not A.parts[0].cone.is_matrix:
        return None
    constraints, blocks = A.parts[0].touched()
    if len(constraints.unique()) < len(constraints):
        return None
    # (count, width): each block's constraints, padded with m.
    rows = tabulate(blocks.new_zeros(m).index_copy_(0, constraints, blocks), count)[1]

    def of_rows(values: Tensor) -> Tensor:
        return pad(values.expand(items, -1), (0, 1))[:, rows].flatten(0, 1)

    def of_blocks(values: Tensor) -> Tensor:
        return values.expand(items, -1).reshape(items * count, -1)

    def forward(point: Point) -> Point:
        return Point(of_blocks(point.x), of_rows(point.y), of_blocks(point.s))

    def undo(run: Run[Answer]) -> Run[Answer]:
        parts = run.map(lambda values: values.unflatten(0, (items, count)))
        best, proof = parts.best, _joined(parts.best.proof)
        # One block's ray is a ray of the whole, with zeros for the others.
        counts = (best.proof == proof[:, None]) | ~best.is_ray.any(1, keepdim=True)
        x, y, s = ((part * counts[..., None]).flatten(1) for part in best.point)
        y = y.new_zeros(items, m + 1).index_add_(1, rows.flatten(), y)[:, :-1]
        whole = Answer(x, y, s, best.error.where(counts, 0).amax(1), proof, best.retry.any(1))
        return Run(whole, _joined(parts.codes), parts.iterations.amax(1), run.checks)

    part = A.parts[0].by_block(rows)
    if len(part.values) < items * count:
        part = part.select(torch.arange(items * count, device=rows.device) % count)
    split = Operator([part], of_rows(A.rows), None if A.columns is None else of_blocks(A.columns))
    return Reduced(
        Program(split, of_rows(program.b), of_blocks(program.c), program.rounding), forward, undo
    )


def _joined(codes: Tensor) -> Tensor:
    """The status of each whole, from those `(items, count)` of its blocks."""
    joined = torch.full_like(codes[:, 0], OPTIMAL)
    for code in (STALLED, MAX_ITER, UNBOUNDED, INFEASIBLE):
        joined = joined.masked_fill((codes == code).any(1), code)
    return joined
