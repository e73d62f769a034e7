"""The text header of an ENVI cube."""

import re
import tempfile
from decimal import Decimal
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from torchstarm._files import decode_text
from torchstarm.io._no_data import parse_code
from torchstarm.io._variable import UnreadableError

_COMMENT = re.compile(r";.*|#[^}]*")
_DEFAULTS = {
    "byte order": "0",
    "header offset": "0",
    "file compression": "0",
    "major frame offsets": "0",
    "minor frame offsets": "0",
    "data ignore value": "",
}
_GAINS, _OFFSETS, _DIVISOR = "data gain values", "data offset values", "reflectance scale factor"


class Header:
    """The fields of a header, with errors that name the field."""

    def __init__(self, path: Path, envi: ModuleType) -> None:
        self.path = path
        text = decode_text(path.read_bytes()).replace("−", "-")
        lines = [" ".join(line.split()) for line in text.split("\n")]
        text = "\n".join(line for line in lines if not _COMMENT.fullmatch(line)).strip().lower()
        if not text.startswith("envi"):
            raise UnreadableError(f"{path} is not an ENVI header: it must start with 'ENVI'")
        # A remark after a closing brace would make spectral swallow the fields that follow.
        text = "ENVI" + re.sub(r"(?m)\}[^{}\n]*$", "}", text.removeprefix("envi"))
        # spectral takes only a path, and reads it in the locale's encoding: give it a clean copy.
        with tempfile.TemporaryDirectory() as folder:
            clean = Path(folder, "header")
            clean.write_text(text, encoding="ascii", errors="replace")
            fields = _DEFAULTS | envi.read_envi_header(clean)
        self.fields = {squeezed(field): value for field, value in fields.items()}

    def text(self, field: str) -> str:
        if squeezed(field) not in self.fields:
            raise UnreadableError(f"{self.path} lacks the field '{field}'")
        value = self.fields[squeezed(field)]
        text = value if isinstance(value, str) else ", ".join(value)
        return re.split(r";|\s#", text)[0].strip("\0 \"'")

    def integer(self, field: str) -> int:
        if not self.text(field).isdecimal():
            raise self._wrong(field, "a whole number")
        return int(self.text(field))

    def padding(self, field: str) -> tuple[int, int]:
        """The bytes before and after a frame."""
        if self.text(field) in ("", "0"):
            return 0, 0
        if not (match := re.fullmatch(r"(\d+)[, ]+(\d+)", self.text(field))):
            raise self._wrong(field, "{bytes before, bytes after}")
        return int(match[1]), int(match[2])

    def code(self, field: str) -> Decimal | None:
        code = parse_code(self.text(field))
        if code is None and self.text(field):
            raise self._wrong(field, "a number")
        return code

    def choice(self, field: str, meanings: dict[str, Any]) -> Any:
        if self.text(field) not in meanings:
            raise self._wrong(field, f"one of {', '.join(meanings)}")
        return meanings[self.text(field)]

    @property
    def has_gains(self) -> bool:
        return any(map(self._has, (_GAINS, _OFFSETS, _DIVISOR)))

    def gains(self, bands: int) -> tuple[np.ndarray, np.ndarray]:
        """The factor and the offset of each band."""
        if self._has(_GAINS) or self._has(_OFFSETS):
            return self._per_band(_GAINS, bands, 1), self._per_band(_OFFSETS, bands, 0)
        return 1 / self._per_band(_DIVISOR, bands, 1), np.zeros(bands)

    def _has(self, field: str) -> bool:
        return squeezed(field) in self.fields and bool(self.text(field))

    def _per_band(self, field: str, bands: int, default: float) -> np.ndarray:
        try:
            items = self.text(field).replace(",", " ").split() if self._has(field) else [default]
            return np.broadcast_to(np.array(items, float), bands)
        except ValueError:
            raise self._wrong(field, f"{bands} numbers") from None

    def _wrong(self, field: str, needs: str) -> UnreadableError:
        return UnreadableError(f"{self.path}: '{field}' must be {needs}, got {self.text(field)!r}")


def squeezed(field: str) -> str:
    """Some programs write `headeroffset` or `header_offset`."""
    return re.sub("[ _]", "", field)
