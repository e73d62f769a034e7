"""The text of a file, read so that writing it again gives the same bytes."""

import bz2
import codecs
import gzip
import lzma
import zlib
from pathlib import Path
from typing import Any

from torchstarm._memory import check_declared_size, memory_limit

COMPRESSIONS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_OTHER_FORMATS = {b"PK\x03\x04": "a workbook or zip archive", b"\xd0\xcf\x11\xe0": "a workbook"}
# Bytes of memory that a byte of text takes once it is split into cells.
_GROWTH = 30
_CHUNK = 2**22


def read_text(path: Path) -> tuple[str, str]:
    """The text, with its byte-order mark if it has one, and its encoding."""
    content = _content(path)
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"{path} is {kind}, not text; save the table as CSV")
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if text.rstrip("\0").count("\0") <= 1 + len(text) // 400:  # some exports leave a few
            return text, encoding
    raise ValueError(f"{path} is not text, or is cut off within a character")


def write_text(path: Path, text: str, encoding: str) -> None:
    content, compression = text.encode(encoding), COMPRESSIONS.get(path.suffix.lower())
    path.write_bytes(compression.compress(content) if compression else content)


def _content(path: Path) -> bytes:
    compression, content = COMPRESSIONS.get(path.suffix.lower()), bytearray()
    check_declared_size(_GROWTH * path.stat().st_size, f"reading {path}")
    if compression is None:
        return path.read_bytes()
    try:
        with compression.open(path) as file:
            while _GROWTH * len(content) <= memory_limit() and (chunk := file.read(_CHUNK)):
                content += chunk
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"cannot decompress {path}: {error}") from None
    check_declared_size(_GROWTH * len(content), f"reading the start of {path}")
    return bytes(content)


def _encodings(content: bytes) -> list[str]:
    if marked := [name for mark, name in _MARKS.items() if content.startswith(mark)]:
        return marked[:1]
    even, odd = content[:400:2], content[1:400:2]
    if 2 * max(even.count(0), odd.count(0)) > len(even):
        return ["utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"]
    # The last takes any bytes and gives them back, so text in another code page is not harmed.
    return ["utf-8", "cp1252", "latin-1"]
