"""The values of a decoded video frame, at the depth that they were stored in."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

_PLANAR_DEPTHS = (9, 10, 12, 14, 16)  # those that FFmpeg has for grey and for RGB
_FLOATING = re.compile(r"f(16|32)[lb]e$")


def converted(frame: Any, format: str, **options: Any) -> Any:
    """The frame in another pixel format.

    FFmpeg's vector code writes past the end of a row. With the rows that PyAV 17 allots, that
    is into the next one, which a second thread may have finished already (PyAV #2431).
    """
    return frame.reformat(format=format, threads=1, **options)


@dataclass(frozen=True)
class Pixels:
    """One of FFmpeg's pixel formats, and the array that a frame in it gives."""

    format: str
    dtype: np.dtype
    channels: int

    @classmethod
    def like(cls, stored: Any, *, colour: bool) -> "Pixels":
        """Between deep grey and deep RGB, FFmpeg would round; that step is left to the caller."""
        bits = 8 if stored is None else stored.components[0].bits
        if bits == 1 and len(stored.components) == 1:
            return cls("gray", np.dtype(bool), 1)
        if bits <= 8:
            return cls("rgb24" if colour else "gray", np.dtype(np.uint8), 3 if colour else 1)
        channels = 3 if stored.is_rgb or (colour and len(stored.components) > 2) else 1
        # Any conversion clips floats to the range from 0 to 1, and some spoil planes of RGB.
        if _FLOATING.search(stored.name):
            return cls(stored.name, np.dtype(np.float32), channels)
        if stored.name.startswith("gbr"):
            return cls(stored.name, np.dtype(np.uint16), channels)
        depth = next((depth for depth in _PLANAR_DEPTHS if depth >= bits), 16)
        return cls(f"{'gbrp' if channels == 3 else 'gray'}{depth}le", np.dtype(np.uint16), channels)

    def of(self, frame: Any, height: int, width: int) -> np.ndarray:
        """`(height, width, channels)`, without opacity."""
        frame = converted(frame, self.format, width=width, height=height)
        if self.dtype.itemsize == 1:
            return np.atleast_3d(frame.to_ndarray()).astype(self.dtype, copy=False)
        floating = _FLOATING.search(self.format)
        order = ">" if frame.format.is_big_endian else "<"
        stored = np.dtype(order + (f"f{int(floating[1]) // 8}" if floating else "u2"))
        samples = len(frame.format.components) // len(frame.planes)
        rows = [np.frombuffer(plane, stored).reshape(height, -1) for plane in frame.planes]
        values = np.dstack([row[:, : width * samples].reshape(height, width, -1) for row in rows])
        channels = [2, 0, 1] if self.format.startswith("gbr") else list(range(self.channels))
        return values[..., channels].astype(self.dtype, copy=False)
