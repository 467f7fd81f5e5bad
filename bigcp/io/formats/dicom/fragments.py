"""Whether compressed pixels can hold the frames that a header claims, without decoding them."""

import io
import struct
from typing import Any

import pydicom
from pydicom import uid
from pydicom.encaps import parse_basic_offsets, parse_fragments
from pydicom.pixels.utils import get_expected_length

from bigcp.io import claims

_HEAD_BYTES = 2**16
_JPEG_2000 = b"\xff\x4f\xff\x51"
_STARTS_OF_FRAME = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # the last is JPEG-LS's


def shortfall(header: pydicom.Dataset, source: Any, offset: int) -> str | None:
    """What the encapsulated pixels from ``offset`` on hold instead, if that is less."""
    size = source.seek(0, io.SEEK_END)
    is_rle = header.file_meta.TransferSyntaxUID == uid.RLELossless
    if is_rle and get_expected_length(header) > claims.RUN_LENGTH * (size - offset):
        return f"only {size - offset:,} bytes of them"
    source.seek(offset + 4)
    if offset + int.from_bytes(source.read(4), "little") > size:
        return "a table of frames that is longer than the file"
    source.seek(offset)
    parse_basic_offsets(source)
    first = source.tell()
    frames = int(header.get("NumberOfFrames") or 1)
    if frames > 1 and (fragments := parse_fragments(source)[0]) < frames:
        return f"at most {fragments}"
    source.seek(first + 8)
    sides = _sides(source.read(_HEAD_BYTES))
    if sides and min(sides) and sides[0] * sides[1] < header.Rows * header.Columns:
        return f"pictures of {sides[1]}×{sides[0]}"
    return None


def _sides(data: bytes) -> tuple[int, int] | None:
    """The rows and columns that a codestream of the JPEG family states itself."""
    if data.startswith(b"\xff\xd8"):
        at = 2
        while at + 9 <= len(data) and data[at] == 0xFF:
            if data[at + 1] in _STARTS_OF_FRAME:
                return struct.unpack_from(">HH", data, at + 5)
            at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4])
    elif 0 <= (at := data.find(_JPEG_2000, 0, 1024)) <= len(data) - 24:
        right, bottom, left, top = struct.unpack_from(">4I", data, at + 8)
        return bottom - top, right - left
    return None
