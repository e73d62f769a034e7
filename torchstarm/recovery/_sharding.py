"""Share a batch among the ranks of a group. Each ends with the run that one process would have."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstarm._iterative.loop import BestT, Run
from torchstarm._iterative.options import Options
from torchstarm.recovery._layout import Batch, Layout
from torchstarm.recovery._processes import Processes
from torchstarm.transforms._basis import Basis, ShardedBasis, Shards
from torchstarm.transforms._packing import pack


def meet_ranks(Y: Tensor, observed: Tensor, layout: Layout, options: Options) -> Shards:
    """The ranks of `options.group`, once they are known to have the same problem."""
    if options.group is None:
        return Shards()
    ranks = Processes(options.group, Y.device)
    asked = layout.model, options.tol, options.max_iter, options.kernel, options.warm_start is None
    ranks.check_same(Y=Y, mask=observed, M=list(pack(layout.M)), options=(*asked, options.polish))
    return ranks


def own_part(batch: Batch, layout: Layout, ranks: Shards) -> Batch:
    """This rank's problems if they go round, and else its share of each."""

    def sharded(dtype: torch.dtype) -> Basis:
        return ShardedBasis(batch.basis(dtype).domain, ranks, batch.Y.shape[1])

    if not _is_dealt(batch, layout, ranks):
        return batch if ranks.count == 1 else replace(batch, basis=sharded)
    if ranks.rank >= len(batch.Y):  # one step of any problem shows this rank what it is to receive
        return replace(batch, slack=batch.slack + torch.inf).select(slice(1))
    # Neighbouring slices are about equally hard, so they are dealt out in turn.
    return batch.select(slice(ranks.rank, None, ranks.count))


def whole_run(run: Run[BestT], batch: Batch, layout: Layout, ranks: Shards) -> Run[BestT]:
    """The run of the whole `batch`, from that of `own_part`."""
    if not _is_dealt(batch, layout, ranks):
        return run
    index = torch.arange(len(batch.Y), device=batch.Y.device)[ranks.rank :: ranks.count]
    order = ranks.join(index, 0).argsort()
    whole = run.map(lambda values: ranks.join(values[: len(index)], 0)[order])
    checks = ranks.join(batch.slack.new_tensor(run.checks if len(index) else []).reshape(-1, 2), 0)
    return replace(whole, checks=[(int(count), error) for count, error in checks.tolist()])


def _is_dealt(batch: Batch, layout: Layout, ranks: Shards) -> bool:
    return ranks.count > 1 and (layout.by_slices or len(batch.Y) >= ranks.count)
