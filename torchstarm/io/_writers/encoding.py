"""Frames as a video file: its codec, its timing and its sound."""

import contextlib
import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import IO, Any

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._formats import suffix_of
from torchstarm.io._pixels import converted
from torchstarm.io._source import Source
from torchstarm.io._variable import require
from torchstarm.io._video import opened
from torchstarm.io._writers.request import Request

_DEFAULT_RATE = Fraction(25)
_DEPTHS = (8, 9, 10, 12, 14, 16)
_BT_601, _LIMITED_RANGE = 5, 1  # FFmpeg's codes for how it turns RGB into YUV
_FINE_STEPS = {"qmin": "1", "qmax": "2"}
# The muxer, the codec and its options. Lossy ones are set so fine that the loss cannot be seen.
_H264 = "libx264", {"crf": "10"}
_FORMATS: dict[str, tuple[str, str, dict[str, str]]] = {
    **dict.fromkeys((".mp4", ".m4v"), ("mp4", *_H264)),
    ".mov": ("mov", *_H264),
    ".mkv": ("matroska", "ffv1", {}),
    ".avi": ("avi", "ffv1", {}),
    ".webm": ("webm", "libvpx-vp9", {"crf": "8", "b": "0", "cpu-used": "4"}),
    **dict.fromkeys((".mpg", ".mpeg"), ("mpeg", "mpeg2video", _FINE_STEPS)),
    ".wmv": ("asf", "wmv2", _FINE_STEPS),
    ".y4m": ("yuv4mpegpipe", "rawvideo", {}),
}


@dataclass(frozen=True)
class Playing:
    """What a video has besides its frames."""

    rate: Fraction = _DEFAULT_RATE
    depth: int | None = None
    aspect: Fraction | None = None
    start: float = 0.0

    @classmethod
    def of(cls, like: Source | None) -> "Playing":
        if like is None:
            return cls()
        with opened(like.path) as container:
            stream = container.streams.video[0]
            # The mean is right for uneven frames, but is itself rounded in some containers.
            mean, usual = stream.average_rate, stream.guessed_rate
            is_even = usual and (not mean or abs(mean / usual - 1) < 1e-3)
            bits = 8 if stream.format is None else stream.format.components[0].bits
            is_integer = like.variable.dtype.kind == "u"
            depth = next((depth for depth in _DEPTHS if depth >= bits), 16) if is_integer else None
            aspect, start = stream.sample_aspect_ratio, (stream.start_time or 0) * stream.time_base
            if aspect and round(next(container.decode(stream)).rotation / 90) % 2:
                aspect = 1 / aspect  # frames are read upright
            return cls((usual if is_even else mean) or _DEFAULT_RATE, depth, aspect, float(start))


def encode(
    request: Request,
    pixels: np.ndarray,
    depth: int,
    playing: Playing,
    file: IO[bytes],
    with_sound: bool,
) -> None:
    av = require("av", request.path)
    _, height, width, channels = pixels.shape
    given = ("gray", "rgb24") if depth == 8 else (f"gray{depth}le", f"gbrp{depth}le")
    muxer, codec, options, stored = _encoding(request, given[channels == 3], depth, height, width)
    with contextlib.ExitStack() as stack:
        container = stack.enter_context(av.open(file, "w", format=muxer))
        stream = container.add_stream(codec, playing.rate, options)
        stream.height, stream.width, stream.pix_fmt = height, width, stored
        if playing.aspect:
            stream.codec_context.sample_aspect_ratio = playing.aspect
        if stored.startswith("yuv"):
            stream.codec_context.colorspace = _BT_601
            stream.codec_context.color_range = _LIMITED_RANGE

        def pictures() -> Iterator[Any]:
            for number, values in enumerate(pixels):
                frame = _frame(av, values, given[channels == 3], stored)
                frame.pts, frame.time_base = number, 1 / playing.rate
                yield from stream.encode(frame)
            yield from stream.encode()

        sound: Iterator[Any] = iter(())
        if with_sound and request.like is not None:
            original = stack.enter_context(opened(request.like.path))
            sound = _sound(request, original, container, playing.start)
        for packet in heapq.merge(
            pictures(), sound, key=lambda one: (one.dts or 0) * one.time_base
        ):
            container.mux(packet)


def _frame(av: Any, values: np.ndarray, given: str, stored: str) -> Any:
    def as_stored(values: np.ndarray) -> Any:
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(values), format=given)
        if not stored.startswith("yuv"):
            return converted(frame, stored)
        return converted(frame, stored, dst_colorspace="ITU601", dst_color_range="MPEG")

    frame = as_stored(values[..., 0] if values.shape[2] == 1 else values)
    if (given, stored) != ("rgb24", "yuv420p"):
        return frame
    # FFmpeg's way back to RGB rounds down, so each reading and writing would darken by a level.
    loss = values.astype(np.int16) - converted(frame, given).to_ndarray()
    return as_stored((values + loss).clip(0, 255).astype(np.uint8))


def _encoding(
    request: Request, given: str, depth: int, height: int, width: int
) -> tuple[str, str, dict[str, str], str]:
    """The muxer, the codec, its options, and the pixel format to store."""
    muxer, codec, options = _FORMATS[suffix_of(request.path)]
    if codec == "ffv1":
        return muxer, codec, options, "bgr0" if given == "rgb24" else given
    if request.exact:
        if codec != "libx264" or depth > 8:
            raise ValueError("it would lose detail, which .mkv and .avi do not")
        return (
            (muxer, "libx264rgb", {"qp": "0"}, given)
            if given == "rgb24"
            else (muxer, codec, {"qp": "0"}, given)
        )
    is_modern = codec in ("libx264", "libvpx-vp9")
    # Players want colour at half the resolution, which H.264 has only for even sizes.
    is_full = codec == "rawvideo" or (is_modern and (height % 2 or width % 2))
    stored = ("yuv444p" if is_full else "yuv420p") + ("10le" if is_modern and depth > 8 else "")
    return muxer, codec, options, "gray" if (codec, given) == ("rawvideo", "gray") else stored


def _sound(request: Request, original: Any, container: Any, start: float) -> Iterator[Any]:
    """Adds the streams of sound at once, and gives their packets as they are asked for."""
    copies = {}
    for stream in original.streams.audio:
        try:
            copies[stream] = container.add_stream_from_template(stream)
        except ValueError:
            warn(f"{request.path} cannot hold the original's sound, which is left out")

    def packets() -> Iterator[Any]:
        for packet in original.demux(*copies) if copies else ():
            if packet.dts is not None and packet.pts is not None:
                shift = round(start / packet.time_base)
                packet.pts, packet.dts = packet.pts - shift, packet.dts - shift
                packet.stream = copies[packet.stream]
                yield packet

    return packets()
