"""Padded tables, through which all the blocks of a cone are worked on in one call."""

import torch
from torch import Tensor


def tabulate(owner: Tensor, count: int, chosen: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each chosen member's place among its owner's, and the table `(count, width)` of members.

    Padding points one past the last member.
    """
    members = torch.arange(len(owner), device=owner.device)
    members = members if chosen is None else members[chosen]
    members = members[owner[members].argsort(stable=True)]
    sizes = owner[members].bincount(minlength=count)
    slots = torch.zeros_like(owner)
    slots[members] = (
        torch.arange(len(members), device=owner.device) - (sizes.cumsum(0) - sizes)[owner[members]]
    )
    table = torch.full((count, int(sizes.max())), len(owner), device=owner.device)
    table[owner[members], slots[members]] = members
    return slots, table


def padded(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1))


def columns_of(blocks: Tensor, index: Tensor) -> Tensor:
    """The columns `index[block]` of each of the blocks `(items, count, p, q)`."""
    return blocks.gather(3, index[None, :, None].expand(*blocks.shape[:3], -1))


def rows_of(blocks: Tensor, index: Tensor) -> Tensor:
    """The rows `index[block]` of each block."""
    items, count, height, _ = blocks.shape
    first = torch.arange(0, items * count * height, height, device=index.device)
    chosen = (first.view(items, count, 1) + index).flatten()
    return blocks.flatten(0, 2).index_select(0, chosen).unflatten(0, (items, *index.shape))
