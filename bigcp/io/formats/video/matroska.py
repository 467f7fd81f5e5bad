"""What PyAV cannot tell Matroska: the pixel aspect and the HDR metadata.

A title reserves room in the track's header, and is replaced by these once the file is written.
"""

import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

from bigcp.io.formats.video.colour import CHROMATICITY_UNITS, LUMINANCE_UNITS, Colour

_ROOM = "room for the display size and the mastering display".ljust(200, ".")
_NAME, _VIDEO, _DISPLAY_UNIT, _VOID = b"\x53\x6e", b"\xe0", b"\x54\xb2", b"\xec"
_DISPLAY_SIDES = (b"\x54\xb0", b"\x54\xba")
_COLOUR, _MASTERING, _LIGHT_LEVELS = b"\x55\xb0", b"\x55\xd0", (b"\x55\xbc", b"\x55\xbd")
# Green, blue, red and white, each x and y; then the most and the least luminance.
_MASTERING_PARTS = [bytes([0x55, 0xD0 + part]) for part in (3, 4, 5, 6, 1, 2, 7, 8, 9, 10)]
_HEADER_BYTES = 2**16


def reserve(container: Any, stream: Any) -> None:
    container.container_options["write_crc32"] = "0"
    stream.metadata["title"] = _ROOM


def patch(path: Path, width: int, height: int, aspect: str | None, colour: Colour) -> None:
    title = _element(_NAME, _ROOM.encode())
    with path.open("r+b") as file:
        head = file.read(_HEADER_BYTES)
        at = head.index(title)
        rest = head[at + len(title) :]
        _, body, whole = next(element for element in _elements(rest) if element[0] == _VIDEO)
        children = {key: content for key, content, _ in _elements(body)}
        if aspect:
            children.pop(_DISPLAY_UNIT, None)
            children |= _display_size(Fraction(aspect) * width / height, height)
        if hdr := _hdr(colour):
            children[_COLOUR] = children.get(_COLOUR, b"") + hdr
        video = _element(_VIDEO, b"".join(map(_element, children, children.values())))
        spare = len(title) + len(whole) - len(video) - len(_element(_VOID, b""))
        file.seek(at)
        file.write(rest[: rest.index(whole)] + video + _element(_VOID, bytes(spare)))


def _display_size(shape: Fraction, height: int) -> dict[bytes, bytes]:
    """WebM knows no unit but pixels, so the ratio is scaled up to about the frame's size."""
    times = max(round(height / shape.denominator), 1)
    sides = zip(_DISPLAY_SIDES, shape.as_integer_ratio(), strict=True)
    return {key: (side * times).to_bytes(6) for key, side in sides}


def _hdr(colour: Colour) -> bytes:
    levels = zip(_LIGHT_LEVELS, colour.light_level, strict=False)
    said = b"".join(_element(key, level.to_bytes(5)) for key, level in levels)
    units = [CHROMATICITY_UNITS] * 8 + [LUMINANCE_UNITS] * 2
    parts = zip(_MASTERING_PARTS, colour.mastering, units, strict=False)
    display = b"".join(_element(key, struct.pack(">d", n / unit)) for key, n, unit in parts)
    return said + (_element(_MASTERING, display) if display else b"")


def _element(key: bytes, content: bytes) -> bytes:
    size = bytes([0x80 | len(content)]) if len(content) < 127 and key != _VOID else None
    return key + (size or (0x4000 | len(content)).to_bytes(2)) + content


def _elements(data: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    """The name, the content and all the bytes of each EBML element."""
    while data:
        size_at = 9 - data[0].bit_length()
        width = 9 - data[size_at].bit_length()
        start = size_at + width
        end = start + int.from_bytes(data[size_at:start]) % 128**width
        yield data[:size_at], data[start:end], data[:end]
        data = data[end:]
