"""Whether the chunks of an ND2 hold the frames that its header claims."""

import math
import os
import re
import struct
import zlib
from typing import IO

from nd2 import ND2File

from bigcp.io import claims
from bigcp.location import Location

_FRAME_ENTRY = re.compile(rb"ImageDataSeq\|\d+!(.{8})", re.DOTALL)
_PLANES_ENTRY = re.compile(rb"ImageMetadataSeqLV\|0!(.{8})", re.DOTALL)
_COMPONENTS = re.compile("uiCompCount\0".encode("utf-16le") + b"(.{4})", re.DOTALL)
_STAMP_BYTES = 8  # a frame's time, before its pixels


def check_frames(file: Location, handle: ND2File) -> None:
    """The library reads on into whatever follows a frame, and gives zeros for an absent one."""
    said = handle.attributes
    shape = (said.heightPx, said.widthPx or 1, said.componentCount)
    if handle.is_legacy:  # its frames are JPEG 2000, which states its own size
        if (held := handle.read_frame(0)).size < math.prod(shape):
            raise claims.too_much(file, shape, f"frames of {held.shape}")
        return
    with file.open() as source:
        listed = _map_of_chunks(source)
        for place in _numbers(_PLANES_ENTRY, listed):  # the library makes lists of these lengths
            if (most := max(_numbers(_COMPONENTS, _chunk(source, place)), default=0)) > 4 * shape[
                2
            ]:
                raise claims.too_much(file, f"{most:,} components", f"{shape[2]:,}")
        places = _numbers(_FRAME_ENTRY, listed)
        if len(places) < said.sequenceCount or not places:
            raise claims.too_much(file, f"{said.sequenceCount:,} frames", f"{len(places):,}")
        data = _chunk(source, max(places))[_STAMP_BYTES:]
    size = len(zlib.decompress(data) if said.compressionType == "lossless" else data)
    row = math.prod(shape[1:]) * handle.dtype.itemsize
    if (said.heightPx - 1) * max(row, said.widthBytes or 0) + row > size:
        raise claims.too_much(file, shape, f"frames of {size:,} bytes")


def _map_of_chunks(source: IO[bytes]) -> bytes:
    """The library does not show it. The last bytes say where it is."""
    source.seek(-8, os.SEEK_END)
    return _chunk(source, int.from_bytes(source.read(8), "little"))


def _numbers(pattern: re.Pattern[bytes], data: bytes) -> list[int]:
    return [int.from_bytes(found, "little") for found in pattern.findall(data)]


def _chunk(source: IO[bytes], place: int) -> bytes:
    source.seek(place)
    _, name_bytes, data_bytes = struct.unpack("<IIQ", source.read(16))
    source.seek(name_bytes, os.SEEK_CUR)
    return source.read(data_bytes)
