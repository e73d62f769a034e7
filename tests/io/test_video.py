import io
import types
from fractions import Fraction

import numpy as np
import pytest

import torchstarm as ts
from tests.io.helpers import assert_loads_as, levels

av = pytest.importorskip("av")

FRAMES = levels(8, 12, 48, 64)
FRAGMENTS = {"movflags": "frag_keyframe+empty_moov"}
CONTAINERS = {
    "a.mp4": {"format": "mp4", "codec": "libx264", "audio": "aac"},
    "index first.mov": {"format": "mov", "codec": "mpeg4", "options": {"movflags": "faststart"}},
    "live.mp4": {"format": "mp4", "codec": "mpeg4", "options": FRAGMENTS},
    "a.avi": {"format": "avi", "codec": "mpeg4", "audio": "mp2"},
    "live.avi": {"format": "avi", "codec": "ffv1"},
    "a.mkv": {"format": "matroska", "codec": "ffv1", "audio": "aac"},
    "live.webm": {"format": "webm", "codec": "libvpx"},
    "a.mpg": {"format": "mpeg", "codec": "mpeg1video", "audio": "mp2"},
    "dvd.mpg": {"format": "vob", "codec": "mpeg2video"},
    "broadcast.mpg": {"format": "mpegts", "codec": "mpeg2video"},
    "a.wmv": {"format": "asf", "codec": "wmv2", "audio": "wmav2"},
    "live.wmv": {"format": "asf", "codec": "wmv2"},
    "a.y4m": {"format": "yuv4mpegpipe", "codec": "rawvideo"},
}


def write(path, format, codec, audio=None, options=None, frames=FRAMES, start=0):
    """The sound outlasts the picture. A live recording cannot go back to fill in its sizes."""
    pipe = io.BytesIO()
    target = types.SimpleNamespace(write=pipe.write) if "live" in path.name else str(path)
    with av.open(target, "w", format=format, options=options) as container:
        height, width = frames.shape[1:]
        video = container.add_stream(codec, rate=25, height=height, width=width, pix_fmt="yuv420p")
        sound = audio and container.add_stream(audio, rate=48000, layout="mono", bit_rate=32000)
        for number, values in enumerate(frames, start):
            frame = av.VideoFrame.from_ndarray(values, format="gray")
            frame.pts, frame.time_base = number, Fraction(1, 25)
            container.mux(video.encode(frame))
        container.mux(video.encode())
        if sound:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 48000), "i2"), layout="mono")
            silence.sample_rate, silence.pts = 48000, 0
            container.mux(sound.encode(silence) + sound.encode())
    if "live" in path.name:
        path.write_bytes(pipe.getvalue())


def write_planes(path, pixel, planes, codec="ffv1", full_range=False, count=1):
    height, width = planes[0].shape
    frame = av.VideoFrame(width, height, pixel)
    for plane, values in zip(frame.planes, planes, strict=True):
        rows = np.zeros((len(values), plane.line_size // values.itemsize), values.dtype)
        rows[:, : values.shape[1]] = values
        plane.update(rows.tobytes())
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=25, height=height, width=width, pix_fmt=pixel)
        stream.options = {"strict": "experimental"}
        stream.codec_context.color_range = frame.color_range = 1 + full_range
        for number in range(count):
            frame.pts = number
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize(("count", "start"), [(12, 0), (1, 0), (12, 50)])
def test_a_whole_video_raises_no_alarm(tmp_path, name, count, start):
    write(tmp_path / name, **CONTAINERS[name], frames=FRAMES[:count], start=start)
    assert ts.io.load(tmp_path / name).shape == (48, 64, count)


def test_frames_that_an_edit_hides_are_not_missed(tmp_path):
    write(tmp_path / "a.mov", "mov", "mpeg4", start=-5)
    assert ts.io.load(tmp_path / "a.mov").shape == (48, 64, 7)


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_cut_video_is_refused(tmp_path, name):
    write(tmp_path / name, **CONTAINERS[name])
    content = (tmp_path / name).read_bytes()
    for share in (0.13, 0.37, 0.61, 0.83, 0.97):
        (tmp_path / name).write_bytes(content[: int(share * len(content))])
        with pytest.raises(ValueError, match="truncated"):
            ts.io.load(tmp_path / name)


@pytest.mark.parametrize("codec", ["mpeg1video", "mpeg2video"])
def test_an_mpeg_cut_between_sectors_is_reported(tmp_path, codec):
    plain = np.arange(250, dtype="u1")[:, None, None].repeat(16, 1).repeat(32, 2)
    write(tmp_path / "a.mpg", "mpeg", codec, frames=plain)
    content = (tmp_path / "a.mpg").read_bytes()
    assert len(content) > 3 * 2048
    for size in range(2048, len(content), 2048):
        (tmp_path / "a.mpg").write_bytes(content[:size])
        with pytest.raises((ValueError, UserWarning), match="truncated"):
            ts.io.load(tmp_path / "a.mpg")


def test_damage_inside_a_video_is_reported(tmp_path):
    write(tmp_path / "a.mpg", "mpeg2video", "mpeg2video")
    content = (tmp_path / "a.mpg").read_bytes()
    (tmp_path / "a.mpg").write_bytes(content[:500] + content[900:])
    with pytest.warns(UserWarning, match="damaged frames, from frame 0"):
        assert ts.io.load(tmp_path / "a.mpg").shape == (48, 64, 12)


@pytest.mark.parametrize("bits", [9, 10, 12, 14, 16])
def test_deep_video_keeps_its_values(tmp_path, bits):
    path, (red, green, blue) = tmp_path / "a.mkv", levels(bits, 3, 16, 22)
    write_planes(path, f"gray{bits}le", [red])
    assert_loads_as(red, path)
    assert_loads_as(np.dstack([red] * 3), path, colour=True)
    write_planes(path, f"gbrp{bits}le", [green, blue, red])
    assert_loads_as(np.dstack([red, green, blue]), path, colour=True)
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    np.testing.assert_allclose(ts.io.load(path)[..., 0], luma, atol=0.02)


def test_deep_video_loses_only_its_opacity(tmp_path):
    red, green, blue, opacity = levels(10, 4, 16, 22)
    write_planes(tmp_path / "a.mkv", "gbrap10le", [green, blue, red, opacity])
    assert_loads_as(np.dstack([red, green, blue]), tmp_path / "a.mkv", colour=True)
    packed = levels(16, 16, 22, 4)
    write_planes(tmp_path / "a.mov", "rgba64be", [packed.astype(">u2").view("u8")[..., 0]], "png")
    assert_loads_as(packed[..., :3], tmp_path / "a.mov", colour=True)


@pytest.mark.parametrize(("bits", "pixel"), [(8, "yuv444p"), (10, "yuv444p10le")])
def test_luma_runs_from_black_to_white_at_its_own_depth(tmp_path, bits, pixel):
    path, luma, step = tmp_path / "a.mkv", levels(bits, 16, 22), 2 ** (bits - 8)
    planes = [luma, *2 * [np.full_like(luma, 128 * step)]]
    write_planes(path, pixel, planes, full_range=True)
    assert_loads_as(luma, path)
    write_planes(path, pixel, planes)
    shade = ((luma / step - 16) / 219).clip(0, 1) * (2**bits - 1)
    np.testing.assert_allclose(ts.io.load(path)[..., 0], shade, atol=0.6)


@pytest.mark.parametrize("bits", [10, 16])
def test_no_row_spills_into_the_next_when_read(tmp_path, bits):
    """Rows of 360 end inside a vector. Threads would race there, so one frame is not enough."""
    luma, step = levels(bits, 240, 360), 2 ** (bits - 8)
    planes = [luma, *2 * [np.full_like(luma, 128 * step)]]
    write_planes(tmp_path / "a.mkv", f"yuv444p{bits}le", planes, count=20)
    shade = ((luma / step - 16) / 219).clip(0, 1) * (2**bits - 1)
    error = ts.io.load(tmp_path / "a.mkv").numpy() - shade[..., None]
    assert abs(error).max() < step / 4


def test_no_row_spills_into_the_next_when_written(tmp_path):
    shade = np.linspace(20_000, 60_000, 360)[:, None] * np.ones((240, 1, 20))
    ts.io.save(tmp_path / "a.mp4", shade)
    assert abs(ts.io.load(tmp_path / "a.mp4").numpy() / 1023 - shade / 65535).max() < 0.01


def test_floating_video_is_not_clipped(tmp_path):
    red, green, blue = np.random.default_rng(0).normal(0, 50, (3, 16, 22)).astype("<f4")
    write_planes(tmp_path / "a.mkv", "gbrpf32le", [green, blue, red])
    assert_loads_as(np.dstack([red, green, blue]), tmp_path / "a.mkv", colour=True)


def test_one_bit_video_is_boolean(tmp_path):
    white = levels(1, 16, 24)
    with av.open(str(tmp_path / "a.mov"), "w") as container:
        stream = container.add_stream("png", rate=25, height=16, width=24, pix_fmt="monob")
        frame = av.VideoFrame.from_ndarray(255 * white, format="gray")
        container.mux(stream.encode(frame) + stream.encode())
    assert_loads_as(white, tmp_path / "a.mov")
