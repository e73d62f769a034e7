"""Video, at the frame rate and with the sound of its original."""

import contextlib
import heapq
import io
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchstarm._warnings import warn
from torchstarm.io._formats import VIDEOS, suffix_of
from torchstarm.io._source import Source
from torchstarm.io._variable import require, show
from torchstarm.io._video import opened
from torchstarm.io._writers.png import white_of
from torchstarm.io._writers.request import Request, Writer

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
class _Playing:
    """What a video has besides its frames."""

    rate: Fraction = _DEFAULT_RATE
    depth: int | None = None
    aspect: Fraction | None = None
    start: float = 0.0

    @classmethod
    def of(cls, like: Source | None) -> "_Playing":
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


def _write(request: Request, array: np.ndarray, path: Path) -> None:
    playing, frames = _Playing.of(request.like), _frames(request, array)
    frames = abs(frames) if request.is_difference else frames
    white = white_of(frames) if playing.depth is None else 2**playing.depth - 1
    depth = playing.depth or (16 if white > 255 else 8)
    levels = np.rint(frames * np.float32((2**depth - 1) / white))
    if clipped := np.count_nonzero((levels < 0) | (levels >= 2**depth)):
        warn(
            f"{clipped} values outside 0 to {white} were clipped in {request.path}; .tif keeps them"
        )
    pixels = levels.clip(0, 2**depth - 1).astype(np.uint8 if depth == 8 else np.uint16)
    with path.open("wb") as file:
        _encode(request, pixels, depth, playing, file, with_sound=request.like is not None)


def _frames(request: Request, array: np.ndarray) -> np.ndarray:
    """`(frames, height, width, channels)`. Three times the original's slices are its colours."""
    array = np.atleast_3d(array)
    if array.ndim == 3:
        is_colour = request.like and array.shape[2] == 3 * request.like.whole().variable.shape[2]
        array = array.reshape(*array.shape[:2], -1, 3 if is_colour else 1)
    return np.moveaxis(array, 2, 0)


def _encode(
    request: Request,
    pixels: np.ndarray,
    depth: int,
    playing: _Playing,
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
                values = np.ascontiguousarray(values if channels == 3 else values[..., 0])
                frame = av.VideoFrame.from_ndarray(values, format=given[channels == 3])
                if stored.startswith("yuv"):
                    frame = frame.reformat(
                        format=stored, dst_colorspace="ITU601", dst_color_range="MPEG"
                    )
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


def _obstacle(request: Request, array: np.ndarray) -> str | None:
    if array.ndim < 2 or not array.size or array.shape[3:] not in ((), (1,), (3,)):
        return f"a video is (height, width, frames), or that and 3 colours, got {array.shape}"
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        return "a video holds only real, finite values"
    playing = _Playing.of(request.like)
    depth = playing.depth or 8
    trial = np.zeros(_frames(request, array)[:1].shape, np.uint8 if depth == 8 else np.uint16)
    try:  # codecs have their own limits on sizes and rates
        _encode(request, trial, depth, playing, io.BytesIO(), with_sound=False)
    except require("av", request.path).FFmpegError:
        return f"its codec refuses frames of {show(trial.shape[1:3])} at {playing.rate} a second"
    except ValueError as error:
        return str(error)
    return None


def _keeps(like: Source) -> str:
    return f"frame rate ({float(_Playing.of(like).rate):.5g} a second) and any sound"


VIDEO = Writer(VIDEOS, _write, "av", _obstacle, _keeps)
