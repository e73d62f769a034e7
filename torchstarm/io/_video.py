"""Video files."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._containers import check_whole, stops_in_full_flow
from torchstarm.io._pixels import Pixels
from torchstarm.io._variable import UnreadableError, Variable, Variables, pictures, require

_MPEG_SLICE_OR_END = re.compile(rb"[\x01-\xaf].|\xb7", re.DOTALL)  # after a start code
_REORDERED_FRAMES = 4  # the frame that is stored last is shown among the last so many


def open_video(path: Path, *, colour: bool) -> Variables:
    with opened(path) as container:
        demuxer = container.format.name
        check_whole(path, demuxer)
        if not container.streams.video:
            raise UnreadableError(f"{path} is truncated, or has no video stream")
        stream = container.streams.video[0]
        count = _count_frames(path, container, stream)
        size, is_grey = (stream.height, stream.width), _is_grey(stream.format)
        asked, own = (Pixels.like(stream.format, colour=kept) for kept in (colour, not is_grey))

    def read(pixels: Pixels, colour: bool) -> np.ndarray:
        frames, damaged = [], []
        with opened(path) as container:
            for index, frame in enumerate(container.decode(video=0)):
                # A phone stores frames as its sensor saw them, with the angle to turn them by.
                frames.append(np.rot90(pixels.of(frame, *size), round(frame.rotation / 90)))
                if frame.is_corrupt:
                    damaged.append(index)
        _report_damage(path, damaged, len(frames))
        if demuxer == "mpeg" and stops_in_full_flow(path):
            warn(f"{path} stops after {len(frames)} frames with no proper end. Is it truncated?")
        video = np.stack(frames, 2)
        return video.repeat(3, -1) if colour and pixels.channels == 1 else video

    def describe(pixels: Pixels, colour: bool) -> Variable:
        channels = 3 if colour else pixels.channels
        reader = functools.partial(read, pixels, colour)
        return Variable((*size, count, channels), pixels.dtype, reader, colour_frames=channels == 3)

    variable = describe(asked, colour)
    if not variable.colour_frames:
        variable = pictures(variable.shape, variable.dtype, variable.read, colour=False)
    return {"": dataclasses.replace(variable, whole=describe(own, False))}


def _is_grey(stored: Any) -> bool:
    return stored is not None and len(stored.components) < 3 and not stored.has_palette


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    # Given a name, FFmpeg would read a colon in it as a protocol.
    with path.open("rb") as file, require("av", path).open(file, "r") as container:
        yield container


def _count_frames(path: Path, container: Any, stream: Any) -> int:
    """Count without decoding, and refuse a file that ends inside a frame."""
    count, last = 0, None
    for packet in container.demux(stream):
        if packet.size:
            count, last = count + 1, packet
    if last is None:
        raise UnreadableError(f"{path} is truncated, or has no frames")
    if last.is_corrupt or _ends_in_a_dropped_frame(path, container.format.name, last):
        raise UnreadableError(f"{path} is truncated: it ends inside a frame")
    return count


def _ends_in_a_dropped_frame(path: Path, demuxer: str, last: Any) -> bool:
    """FFmpeg passes over part of a raw frame, and over MPEG headers that no picture follows."""
    if demuxer == "yuv4mpegpipe":
        return path.stat().st_size > last.pos + last.size
    if demuxer.startswith("mpeg") and last.stream.name in ("mpeg1video", "mpeg2video"):
        return not _MPEG_SLICE_OR_END.match(bytes(last).rpartition(b"\0\0\1")[2])
    return False


def _report_damage(path: Path, damaged: list[int], count: int) -> None:
    """A decoder paints over what is missing from a frame."""
    if damaged and damaged[-1] >= count - _REORDERED_FRAMES:
        raise UnreadableError(f"{path} is truncated or damaged: frame {damaged[-1]} is not whole")
    if damaged:
        warn(f"{path} has {len(damaged)} damaged frames, from frame {damaged[0]} on")
