"""The ranks of a `torch.distributed` group, and all that passes between them."""

import zlib
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchstarm.transforms._basis import Shards


def name_of(group: Any) -> str | None:
    """An operator takes a process group by its name."""
    if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            "group must be a process group that this process belongs to, such as "
            f"torch.distributed.group.WORLD after init_process_group, got {group!r}"
        )
    return None if group is None else group.group_name


def group_named(name: Any) -> Any:
    return None if name is None else dist.distributed_c10d._resolve_process_group(name)


class Processes(Shards):
    """Every rank must make the same calls in the same order."""

    def __init__(self, group: Any, device: torch.device) -> None:
        self._group, self._device = group, device
        self.rank, self.count = group.rank(), group.size()

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, dist.ReduceOp.SUM)

    def max(self, values: Tensor) -> Tensor:
        return self._reduce(values, dist.ReduceOp.MAX)

    def gather(self, values: Tensor) -> Tensor:
        return self.join(values, 1)

    def total(self, length: int) -> int:
        return int(self.sum(torch.tensor(length, device=self._device)))

    def share(self, whole: Tensor, axis: int) -> Tensor:
        return whole.tensor_split(self.count, axis)[self.rank]

    def join(self, share: Tensor, axis: int) -> Tensor:
        """Shares of any lengths, in the order of the ranks."""
        own = torch.tensor([share.shape[axis]], device=self._device)
        lengths = torch.cat(self._gather_equal(own)).tolist()
        padded = share.new_zeros(_resized(share.shape, axis, max(lengths)))
        padded.narrow(axis, 0, share.shape[axis]).copy_(share)
        parts = zip(self._gather_equal(padded), lengths, strict=True)
        return torch.cat([part.narrow(axis, 0, length) for part, length in parts], axis)

    def exchange(self, share: Tensor, split: int, join: int, length: int) -> Tensor:
        outgoing = share.tensor_split(self.count, split)
        lengths = [(length + self.count - 1 - rank) // self.count for rank in range(self.count)]
        shapes = [_resized(outgoing[self.rank].shape, join, each) for each in lengths]
        sent_sizes, sizes = [part.numel() for part in outgoing], [each.numel() for each in shapes]
        sent, received = share.new_empty(share.numel()), share.new_empty(sum(sizes))
        for place, part in zip(sent.split(sent_sizes), outgoing, strict=True):
            place.view(part.shape).copy_(part)
        self._call(dist.all_to_all_single, _as_real(received), _as_real(sent), sizes, sent_sizes)
        parts = zip(received.split(sizes), shapes, strict=True)
        return torch.cat([part.view(shape) for part, shape in parts], join)

    def check_same(self, **arguments: Any) -> None:
        """Ranks that were given different problems would mix them up, or wait for each other."""
        own = torch.tensor([_checksum(value) for value in arguments.values()], device=self._device)
        first, *others = (sums.tolist() for sums in self._gather_equal(own))
        for rank, sums in enumerate(others, 1):
            names = [name for name, a, b in zip(arguments, first, sums, strict=True) if a != b]
            if names:
                raise ValueError(
                    f"all ranks of group must pass the same arguments, but ranks 0 and {rank} "
                    f"differ in {' and '.join(names)}. Seed them alike, or broadcast from one."
                )

    def _reduce(self, values: Tensor, operation: Any) -> Tensor:
        result = values.resolve_conj().clone(memory_format=torch.contiguous_format)
        self._call(dist.all_reduce, _as_real(result), operation)
        return result

    def _gather_equal(self, own: Tensor) -> list[Tensor]:
        parts = [torch.empty_like(own) for _ in range(self.count)]
        self._call(dist.all_gather, [_as_real(part) for part in parts], _as_real(own))
        return parts

    def _call(self, collective: Callable[..., Any], *arguments: Any) -> None:
        try:
            collective(*arguments, group=self._group)
        except RuntimeError as error:
            raise RuntimeError(
                f"rank {self.rank} could not reach the other ranks of group. One may have died, "
                f"or be later than the group's timeout allows: {error}"
            ) from error


def _resized(shape: torch.Size, axis: int, length: int) -> torch.Size:
    return torch.Size((*shape[:axis], length, *shape[axis + 1 :]))


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values) if values.is_complex() else values


def _checksum(value: Any) -> int:
    if isinstance(value, list):
        value = [_checksum(part) for part in value]
    if not isinstance(value, Tensor):
        return zlib.crc32(repr(value).encode())
    entries = value.detach().resolve_conj().cpu().clone(memory_format=torch.contiguous_format)
    content = entries.flatten().view(torch.uint8).numpy()
    return zlib.crc32(content.data, _checksum((value.shape, value.dtype)))
