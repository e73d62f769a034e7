"""Compression and its inverse. Only the choice of ranks looks at all slices at once."""

import math
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from torchstarm._inputs import as_array, check_finite
from torchstarm._memory import check_declared_size
from torchstarm._streaming.mapped import Grid, Source, Target, create_array
from torchstarm._streaming.plan import Allowance, CannotStreamError
from torchstarm._streaming.store import SliceStore, counted, slice_dtype
from torchstarm._streaming.workspace import Workspace, open_workspace
from torchstarm.io._arrays import read_header, to_numpy
from torchstarm.kernels import decompositions, precision
from torchstarm.linalg import _truncation
from torchstarm.linalg._checks import require_row_orthogonal
from torchstarm.linalg._compression import CompressedTensor, check_error, loading, snapshot
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._transform import TransformLike, open_domain

# Copies of a chunk while it is factorised or expanded, among them the indices of a masked copy.
_CHUNK_COPIES = 32
# Bytes for each singular value while all of them are sorted and summed.
_BYTES_PER_VALUE = 64
_FACTORS = "factors.npy"


@dataclass(frozen=True)
class Streamed:
    """The figures of a `CompressedTensor`, and how many chunks an earlier run had finished."""

    shape: torch.Size
    error: Tensor
    ratio: float
    chunks: int
    resumed: int


@torch.no_grad()
def compress(
    source: Source,
    M: TransformLike,
    error: float,
    output: Path,
    overwrite: bool,
    progress: bool | None,
) -> Streamed:
    error, grid, device = check_error(error), source.grid, source.device
    n1, n2, n3 = grid.shape
    M = snapshot(M, n3)
    working = precision.reliable(source.dtype, device)
    domain = open_domain(M, n3, source.dtype, device, working=working)
    require_row_orthogonal(domain, "compress")
    chunks = _chunks(source.allowance, grid, domain)
    source.allowance.require(_BYTES_PER_VALUE * domain.count * min(n1, n2), "choosing the ranks")
    settings = {"command": "compress", "transform": M, "error": error}
    settings |= {"precision": str(working), "memory": chunks[0].stop}

    with open_workspace(output, source.path, settings, overwrite) as work:
        store = SliceStore(work, "in", grid, domain, chunks)
        work.require_space(store.nbytes)
        store.fill(source, None, progress)
        resumed = sum(work.has(f"values-{chunk.start}") for chunk in chunks)
        ranks, errors = _truncation.choose_ranks(
            domain, _singular_values(work, store, chunks, device, progress), error
        )
        is_complex, stored = _truncation.complex_slices(domain), precision.real_of(source.dtype)
        places = list(_places(_truncation.stored_sizes(ranks, is_complex, n1, n2), chunks))
        size = places[-1].stop
        work.require_space(store.nbytes + 2 * size * stored.itemsize)

        path = work.folder / _FACTORS
        is_begun = work.has("factors-0")
        factors = np.load(path, "r+") if is_begun else create_array(path, (size,), stored)
        for chunk, place in zip(counted("factorise", chunks, progress), places, strict=True):
            if not work.has(f"factors-{chunk.start}"):
                part = _truncation.truncated_factors(
                    store.read(chunk), ranks[chunk], is_complex[chunk]
                )
                factors[place] = to_numpy(part)
                factors.flush()
                work.record(f"factors-{chunk.start}")

        parts = domain.for_all_slices(ranks), errors.to(stored), torch.from_numpy(factors)
        compressed = CompressedTensor(grid.shape, source.dtype, M, *parts)
        compressed.save(work.folder / "result.npz", overwrite=True)
        streamed = _summary(compressed, chunks, resumed)
        del compressed, parts, factors  # Windows cannot delete a file that is mapped
        work.publish(work.folder / "result.npz", output, overwrite)
    return streamed


@torch.no_grad()
def decompress(
    path: Path,
    memory: int | None,
    device: torch.device,
    output: Path,
    overwrite: bool,
    progress: bool | None,
) -> Streamed:
    compressed = outline(path)
    if len(compressed.shape) > 3 or 0 in compressed.shape:
        raise CannotStreamError(f"{path} holds more than three axes, or an empty tensor")
    grid, (n1, n2, n3) = Grid(compressed.shape), compressed.shape
    dtype, working = compressed.dtype, precision.reliable(compressed.dtype, device)
    domain = open_domain(compressed.M, n3, dtype, device, working=working)
    result_bytes = grid.shape.numel() * precision.at_least_single(domain.result_dtype).itemsize
    allowance = Allowance.of(memory, result_bytes, device)
    blocks, chunks = allowance.blocks(grid.shape, working), _chunks(allowance, grid, domain)
    ranks = compressed.multirank[list(domain.kept)].to(device)
    is_complex = _truncation.complex_slices(domain)
    places = _places(_truncation.stored_sizes(ranks, is_complex, n1, n2), chunks)
    settings = {"command": "decompress", "precision": str(working), "memory": chunks[0].stop}

    with open_workspace(output, path, settings, overwrite) as work:
        store = SliceStore(work, "out", grid, domain, chunks)
        work.require_space(store.nbytes + result_bytes)
        resumed = sum(work.has(f"out-{chunk.start}") for chunk in chunks)
        with loading(path), zipfile.ZipFile(path) as archive, archive.open(_FACTORS) as file:
            stored = read_header(file)[1]
            for chunk, place in zip(counted("expand", chunks, progress), places, strict=True):
                factors = _next_factors(file, place.stop - place.start, stored)
                if not work.has(f"out-{chunk.start}"):
                    factors = factors.to(domain.real_dtype).to(device)
                    layout = ranks[chunk], is_complex[chunk], n1, n2
                    store.write(chunk, _truncation.expand_factors(factors, *layout))
                    work.record(f"out-{chunk.start}")

        built = Target(work.folder / "result.npy", grid, domain.result_dtype)
        for block in counted("write", blocks, progress):
            built.write(block, store.tubes(block))
        built.close()
        work.publish(work.folder / "result.npy", output, overwrite)
    return _summary(compressed, chunks, resumed)


def outline(path: Path) -> CompressedTensor:
    """A compressed file, checked, with one zero standing for all of its factors."""
    with path.open("rb") as file, loading(path), zipfile.ZipFile(file) as archive:
        others = [entry for entry in archive.infolist() if entry.filename != _FACTORS]
        check_declared_size(sum(entry.file_size for entry in others), "it")
        arrays: dict[str, object] = {}
        for entry in others:
            with archive.open(entry) as member:
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member)
        with archive.open(_FACTORS) as member:
            shape, dtype = read_header(member)
        if not 0 <= math.prod(shape) * dtype.itemsize <= archive.getinfo(_FACTORS).file_size:
            raise ValueError("its factors are cut short")
        arrays["factors"] = as_array(np.zeros((), dtype), "factors").expand(shape)
        return CompressedTensor._from_arrays(arrays, torch.device("cpu"))


def _chunks(allowance: Allowance, grid: Grid, domain: Domain) -> list[slice]:
    return allowance.chunks(domain.count, _CHUNK_COPIES * grid.tubes * slice_dtype(domain).itemsize)


def _singular_values(
    work: Workspace,
    store: SliceStore,
    chunks: list[slice],
    device: torch.device,
    progress: bool | None,
) -> Tensor:
    parts = []
    for chunk in counted("singular values", chunks, progress):
        if (part := work.recall(f"values-{chunk.start}", device)) is None:
            part = {"values": decompositions.svdvals(store.read(chunk))}
            work.record(f"values-{chunk.start}", **part)
        parts.append(part["values"])
    return torch.cat(parts)


def _places(sizes: Tensor, chunks: list[slice]) -> Iterator[slice]:
    """Where the factors of each chunk lie in the flat array."""
    starts = [0, *sizes.cumsum(0).tolist()]
    return (slice(starts[chunk.start], starts[chunk.stop]) for chunk in chunks)


def _next_factors(file: IO[bytes], count: int, dtype: np.dtype) -> Tensor:
    factors = as_array(np.frombuffer(file.read(count * dtype.itemsize), dtype, count), "factors")
    check_finite(factors, "factors")
    return factors


def _summary(compressed: CompressedTensor, chunks: list[slice], resumed: int) -> Streamed:
    return Streamed(compressed.shape, compressed.error, compressed.ratio, len(chunks), resumed)
