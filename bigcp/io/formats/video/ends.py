"""Whether a video or one of its pictures is cut. FFmpeg takes a cut file for a shorter one."""

import os
from itertools import pairwise

from bigcp.location import Location

_TAIL_BYTES = 2**17  # longer than any MPEG packet or Ogg page
_TRANSPORT_PACKETS = ((188, 0), (192, 4), (204, 0))  # size, and the place of the byte "G" in it
_PACK, _PROGRAM_END = b"\0\0\1\xba", b"\0\0\1\xb9"


def is_cut(file: Location, container: str, last_packet_end: int) -> bool:
    """``container`` is FFmpeg's name for it."""
    size = file.size()
    with file.open() as source:
        source.seek(-min(size, _TAIL_BYTES), os.SEEK_END)
        tail = source.read()
    match container:
        case "mpegts":
            marks = (tail[at - step :: -step][:3] for step, at in _TRANSPORT_PACKETS)
            return b"GGG" not in marks and any(tail[-188:])  # recorders may pad with zeros
        case "mpeg":
            return _is_cut_program(tail)
        case "gif":
            return b"\0;" not in tail.rstrip(b"\0")[-16:]
        case "ogg":
            page = tail[tail.rfind(b"OggS\0") :]
            return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
        case "yuv4mpegpipe":
            return last_packet_end < size
    return _declared_bytes(file) > size


def lacks_a_packet(file: Location, program_id: int, start: int, stop: int) -> bool:
    """Whether a transport stream's counter skips within a picture, and not between two."""
    with file.open() as source:
        source.seek(start)
        data = source.read(stop - start)
    for step, at in _TRANSPORT_PACKETS:
        if set(data[at::step]) == {ord("G")}:
            heads = (data[n : n + 4] for n in range(at, len(data) - 3, step))
            own = [h for h in heads if int.from_bytes(h[1:3]) & 0x1FFF == program_id and h[3] & 16]
            return any((b[3] - a[3]) % 16 > 1 and not b[1] & 64 for a, b in pairwise(own))
    return False  # a part ends within a packet, so only decoding tells


def _is_cut_program(tail: bytes) -> bool:
    """Walks the packets of the last pack, each of which states its length."""
    at = tail.rfind(_PACK)
    if at < 0 or at + 14 > len(tail):
        return at >= 0
    at += 14 + (tail[at + 13] & 7) if tail[at + 4] >> 6 == 1 else 12  # MPEG-2, or MPEG-1
    while tail[at : at + 3] == _PACK[:3] and tail[at : at + 4] != _PROGRAM_END:
        at += 6 + int.from_bytes(tail[at + 4 : at + 6])
    return at > len(tail)


def _declared_bytes(file: Location) -> int:
    head, size = file.head(128), file.size()
    if head.startswith(b"RIFF"):
        length = int.from_bytes(head[4:8], "little")
        return 0 if length == 2**32 - 1 else length + 8
    if head.startswith(b"\x1a\x45\xdf\xa3") and (at := head.find(b"\x18\x53\x80\x67\x01")) > 0:
        length = int.from_bytes(head[at + 5 : at + 12])
        return 0 if length == 2**56 - 1 else at + 12 + length
    end = 0
    with file.open() as source:
        while head[4:8] == b"ftyp" and end + 8 <= size:
            source.seek(end)
            box = source.read(16)
            length = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4])
            if length < 8 or not box[4:8].isalnum():
                break
            end += length
    return end
