"""`--memory`: when a command streams its file, and what it reports then."""

import contextlib
import math
import time
from argparse import Namespace
from collections.abc import Callable

import torch

from torchstarm._iterative.options import Options
from torchstarm._memory import available_memory, format_bytes
from torchstarm._streaming import completion, compression
from torchstarm._streaming.mapped import Source
from torchstarm._streaming.plan import CannotStreamError
from torchstarm._streaming.survey import PartialTubeError, Survey, fitted_transform, survey
from torchstarm._warnings import warn
from torchstarm.cli import _reading, _report
from torchstarm.cli._report import Report
from torchstarm.io._formats import open_variables, suffix_of
from torchstarm.recovery._api import as_axes
from torchstarm.recovery._method import MAX_ITER_DEFAULT
from torchstarm.transforms._transform import TransformLike

# What a command takes in memory, in copies of its tensor.
_COPIES_IN_MEMORY = 10


def if_needed(stream: Callable[[Namespace], Report], arguments: Namespace) -> Report | None:
    """The report of `stream`, or None if the command is to work in memory."""
    size, limit = _tensor_bytes(arguments), available_memory(_reading.device(arguments))
    if arguments.memory is None and _COPIES_IN_MEMORY * size <= limit:
        return None
    try:
        return stream(arguments)
    except CannotStreamError as reason:
        if arguments.memory is not None:
            raise ValueError(f"cannot stream under --memory: {reason}") from None
        problem = f"{format_bytes(size)} with {format_bytes(limit)} of memory"
        if size > limit:
            raise ValueError(f"cannot load {problem}, and cannot stream it: {reason}") from None
        warn(f"working on {problem}, which may run out. It cannot be streamed: {reason}")
        return None


def complete(arguments: Namespace) -> Report:
    _refuse(arguments, "auto", "noise", "dims")
    if arguments.leave_unobserved is not False:
        raise CannotStreamError("--leave-unobserved needs the whole tensor in memory")
    if not set(arguments.smooth or ()) <= {0, 1, 2}:
        raise CannotStreamError("--smooth takes the axes 0 and 1")
    _require_npy_output(arguments)
    smooth = as_axes(arguments.smooth or ())
    if 2 in smooth:
        raise CannotStreamError("--smooth 2 ties all slices together")
    start = time.perf_counter()
    tol = 1e-3 if arguments.tol is None else arguments.tol
    max_iter = MAX_ITER_DEFAULT if arguments.max_iter is None else arguments.max_iter
    options = Options.starting_now(tol, max_iter, arguments.time_limit, progress=arguments.progress)
    source = _source(arguments)
    mask, code = _reading.mask(arguments, source.grid.shape), _reading.code(arguments)
    found = survey(source, mask, code, arguments.progress)
    _reading.check_holes(arguments, found.has_code, found.share)
    _reading.warn_if_whole(arguments, found.share)

    M = _transform(arguments, source, found)
    result = completion.complete(
        source, found, M, smooth, options, arguments.output, arguments.force
    )
    figures = {"shape": source.grid.shape, "observed": found.share}
    return figures | _report.certificate(result.certificate) | _ending(arguments, result, start)


def compress(arguments: Namespace) -> Report:
    start, source = time.perf_counter(), _source(arguments)
    found = None
    with contextlib.suppress(PartialTubeError):
        found = survey(source, None, None, None)
    if found is None or found.share < 1:
        raise _reading.has_missing_values(arguments)

    M = _transform(arguments, source, found)
    result = compression.compress(
        source, M, arguments.error, arguments.output, arguments.force, None
    )
    figures = _report.fields(result, "shape", "error", "ratio")
    return figures | {"bytes": arguments.output.stat().st_size} | _ending(arguments, result, start)


def decompress(arguments: Namespace) -> Report:
    _refuse(arguments, "plot")
    _require_npy_output(arguments)
    start, device = time.perf_counter(), _reading.device(arguments)
    result = compression.decompress(
        arguments.input, arguments.memory, device, arguments.output, arguments.force, None
    )
    return {"shape": result.shape} | _ending(arguments, result, start)


def _tensor_bytes(arguments: Namespace) -> int:
    """The size of the tensor in memory, if it is in a file of the kind that streams; else 0."""
    if arguments.command == "decompress":
        compressed = compression.outline(arguments.input)
        return compressed.shape.numel() * max(compressed.dtype.itemsize, torch.float32.itemsize)
    if suffix_of(arguments.input) != ".npy":
        return 0
    arrays = open_variables(arguments.input, colour=False).values()
    return sum(math.prod(a.shape) * max(a.dtype.itemsize, torch.float32.itemsize) for a in arrays)


def _refuse(arguments: Namespace, *options: str) -> None:
    for option in options:
        if getattr(arguments, option):
            raise CannotStreamError(f"--{option} needs the whole tensor in memory")


def _require_npy_output(arguments: Namespace) -> None:
    if suffix_of(arguments.output) != ".npy":
        raise CannotStreamError(f"the output must be a .npy file, got {arguments.output}")


def _source(arguments: Namespace) -> Source:
    _refuse(arguments, "plot", "shape", "key")
    if arguments.batch_dims or len(_reading.transform_names(arguments)) > 1:
        raise CannotStreamError("it takes one tensor of three axes, and one transform")
    if suffix_of(arguments.input) != ".npy" or arguments.input.is_dir():
        raise CannotStreamError(f"the input must be a .npy file, got {arguments.input}")
    return Source(arguments.input, arguments.memory, _reading.device(arguments))


def _transform(arguments: Namespace, source: Source, found: Survey) -> TransformLike:
    progress = getattr(arguments, "progress", None)
    (name,) = _reading.transform_names(arguments)
    return _reading.stated_transform(name, source.device) or fitted_transform(
        source, found, progress
    )


def _ending(arguments: Namespace, result: object, start: float) -> Report:
    seconds, output = time.perf_counter() - start, str(arguments.output)
    return {**_report.fields(result, "chunks", "resumed"), "seconds": seconds, "output": output}
