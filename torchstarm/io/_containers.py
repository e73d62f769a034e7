"""How long a video file should be, by the sizes that its container gives its parts.

FFmpeg ends a cut file as it ends a whole one. Each walk here steps from part to part, and
returns where the last one ends. Bytes that are no part, such as padding, end the walk.
"""

import os
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from torchstarm.io._variable import truncated

_Peek: TypeAlias = Callable[[int, int], bytes]

_ASF_HEADER = bytes.fromhex("3026b2758e66cf11a6d900aa0062ce6c")
_ASF_FILE_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_ASF_BROADCAST, _ASF_DATA_PREAMBLE, _ASF_PACKET_START = 1, 50, b"\x82"
_EBML_SEGMENT = bytes.fromhex("18538067")
_MPEG_START, _MPEG_END, _MPEG_PACK = b"\0\0\1", 0xB9, 0xBA
_MPEG_SECTOR = 2048
_TRANSPORT_PACKET, _TRANSPORT_SYNC = 188, b"G"


def check_whole(path: Path, demuxer: str) -> None:
    """Refuse a file that is shorter than its container says."""
    with path.open("rb") as file:

        def peek(position: int, count: int) -> bytes:
            file.seek(min(position, size))
            return file.read(count)

        size = file.seek(0, os.SEEK_END)
        walk = _WALKS.get(demuxer.partition(",")[0])
        if walk and (declared := walk(peek, size)) > size:
            raise truncated(path, f"at least {declared} bytes", f"{size}")


def stops_in_full_flow(path: Path) -> bool:
    """Whether an MPEG program stream ends with a sector that is full, as only a cut leaves it.

    Such a stream declares no length. But its last sector has padding or an end code, unless the
    data happens to fill it to the byte.
    """
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - _MPEG_SECTOR))
        sector = file.read()
    packet = re.search(rb"\x00\x00\x01[\xbd\xc0-\xef](..)", sector[:64], re.DOTALL)
    if size % _MPEG_SECTOR or not packet or packet.end() + int.from_bytes(packet[1]) != len(sector):
        return False
    body = sector[packet.end() :]
    is_mpeg_2 = body[0] >> 6 == 2
    is_stuffed = body[: 3 + body[2]].endswith(b"\xff\xff") if is_mpeg_2 else body[0] == 0xFF
    return not is_stuffed


def _quicktime(peek: _Peek, size: int) -> int:
    """Boxes, as in ISO/IEC 14496-12."""
    end, kind = 0, b""
    while len(head := peek(end, 16)) >= 8:
        length, kind = struct.unpack_from(">I4s", head)
        length = int.from_bytes(head[8:].ljust(8, b"\xff")) if length == 1 else length
        if length < 8 or (end + length > size and kind not in (b"mdat", b"moov", b"moof")):
            return end
        end += length
    return end + 8 if kind == b"moof" else end  # a fragment's index comes before its frames


def _avi(peek: _Peek, size: int) -> int:
    """RIFF chunks. A file that was written to a pipe leaves the size of its lists open."""
    end = 0
    while len(head := peek(end, 8)) == 8:
        kind, length = struct.unpack("<4sI", head)
        if kind == b"RIFF" or (kind == b"LIST" and length in (0, 2**32 - 1)):
            end += 12
        elif kind in (b"LIST", b"JUNK", b"idx1") or (kind[:2].isdigit() and kind[2:].isalpha()):
            if end + 8 + length >= size:
                return end + 8 + length
            end += 8 + length + length % 2
        else:
            break
    return end


def _matroska(peek: _Peek, size: int) -> int:
    """EBML elements, as in RFC 8794. One of unknown size, in a live recording, is entered."""
    end = 0
    while (head := peek(end, 12)) and head[0] >= 0x10:
        name_bytes = 9 - head[0].bit_length()
        head = head.ljust(12, b"\x80")
        size_bytes = 9 - head[name_bytes].bit_length()
        unknown = 2 ** (7 * size_bytes) - 1
        length = int.from_bytes(head[name_bytes : name_bytes + size_bytes]) & unknown
        end += name_bytes + size_bytes + (0 if length == unknown else length)
        if head.startswith(_EBML_SEGMENT) and length not in (0, unknown):
            break
    return end


def _asf(peek: _Peek, size: int) -> int:
    """The header object, and then the data object. A broadcast only has packets of one size."""
    if peek(0, 16) != _ASF_HEADER:
        return 0
    header = peek(0, min(size, int.from_bytes(peek(16, 8), "little")))
    properties = header.partition(_ASF_FILE_PROPERTIES)[2]
    flags, packet = struct.unpack_from("<II", properties, 72)
    if not flags & _ASF_BROADCAST:
        return len(header) + int.from_bytes(peek(len(header) + 16, 8), "little")
    end = len(header) + _ASF_DATA_PREAMBLE
    while packet and peek(end, 1) == _ASF_PACKET_START:
        end += packet
    return end


def _program_stream(peek: _Peek, size: int) -> int:
    """Packs and packets, as in ISO/IEC 13818-1. Video CDs put zeros between them."""
    end = 0
    while head := peek(end, 14):
        if head.startswith(_MPEG_START):
            head = head.ljust(14, b"\0")
            if head[3] == _MPEG_PACK:
                end += 14 + head[13] % 8 if head[4] >> 6 == 1 else 12
            else:
                end += 4 if head[3] == _MPEG_END else 6 + int.from_bytes(head[4:6])
        elif head[0] == 0:
            end += max(1, len(head) - len(head.lstrip(b"\0")) - 2)
        else:
            break
    return end


def _transport_stream(peek: _Peek, size: int) -> int:
    is_plain = all(peek(index * _TRANSPORT_PACKET, 1) == _TRANSPORT_SYNC for index in range(3))
    return size + -size % _TRANSPORT_PACKET if is_plain else 0


_WALKS: dict[str, Callable[[_Peek, int], int]] = {
    "mov": _quicktime,
    "avi": _avi,
    "matroska": _matroska,
    "asf": _asf,
    "mpeg": _program_stream,
    "mpegts": _transport_stream,
}
