"""How a player is to show the frames: turned, mirrored, and with pixels that are not square."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from bigcp.errors import InputError

ASPECT, ROTATION, MIRRORED = "pixel_aspect_ratio", "rotation", "mirrored"
_ROOM = "room for the display size"
_NAME, _VIDEO, _DISPLAY_UNIT, _VOID = b"\x53\x6e", b"\xe0", b"\x54\xb2", b"\xec"
_DISPLAY_SIDES = (b"\x54\xb0", b"\x54\xba")
_HEADER_BYTES = 2**16


def attrs_of(stream: Any, frame: Any) -> dict[str, Any]:
    """A player turns the frame counter-clockwise by ``rotation``, and then mirrors it."""
    aspect = stream.sample_aspect_ratio
    attrs: dict[str, Any] = {ASPECT: str(aspect)} if aspect and aspect != 1 else {}
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is not None:
        a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5].tolist()
        is_mirrored = a * d < b * c
        rotation = round(math.degrees(math.atan2(-b, -a if is_mirrored else a)))
        attrs |= {ROTATION: rotation} if rotation else {}
        attrs |= {MIRRORED: 1} if is_mirrored else {}
    return attrs


def wanted(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Without a frame rate, a volume is no video, and its "rotation" means something else."""
    keys = (ASPECT, ROTATION, MIRRORED) if "frame_rate" in attrs else (ASPECT,)
    kinds = {ASPECT: _ratio, ROTATION: float, MIRRORED: int}
    try:
        return {key: kinds[key](attrs[key]) for key in keys if attrs.get(key)}  # type: ignore[operator]
    except (ValueError, TypeError, ZeroDivisionError):
        raise InputError(
            f'the attributes must be like {ASPECT}="4/3", {ROTATION}=90 and {MIRRORED}=1'
        ) from None


def describe(stream: Any, shown: Mapping[str, Any]) -> None:
    if ASPECT in shown:
        stream.codec_context.sample_aspect_ratio = Fraction(shown[ASPECT])
    if ROTATION in shown or MIRRORED in shown:
        stream.set_display_rotation(shown.get(ROTATION, 0), hflip=bool(shown.get(MIRRORED)))


def reserve_aspect(container: Any, stream: Any) -> None:
    """PyAV cannot tell Matroska the aspect, so `patch_aspect` puts it in the place of a title."""
    container.container_options["write_crc32"] = "0"
    stream.metadata["title"] = _ROOM


def patch_aspect(path: Path, width: int, height: int, aspect: str) -> None:
    shape = Fraction(aspect) * width / height
    title = _NAME + bytes([0x80 | len(_ROOM)]) + _ROOM.encode()
    with path.open("r+b") as file:
        head = file.read(_HEADER_BYTES)
        at = head.index(title)
        rest = head[at + len(title) :]
        _, body, whole = next(element for element in _elements(rest) if element[0] == _VIDEO)
        between = rest[: rest.index(whole)]
        body = b"".join(child for key, _, child in _elements(body) if key != _DISPLAY_UNIT)
        # WebM knows no unit but pixels, so the ratio is scaled up to about the frame's size.
        times = max(round(height / shape.denominator), 1)
        for key, side in zip(_DISPLAY_SIDES, shape.as_integer_ratio(), strict=True):
            body += key + b"\x86" + (side * times).to_bytes(6)
        video = _VIDEO + (0x4000 | len(body)).to_bytes(2) + body
        spare = len(title) + len(whole) - len(video) - 2
        file.seek(at)
        file.write(between + video + _VOID + bytes([0x80 | spare]) + bytes(spare))


def _elements(data: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    """The name, the content and all the bytes of each EBML element."""
    while data:
        size_at = 9 - data[0].bit_length()
        width = 9 - data[size_at].bit_length()
        start = size_at + width
        end = start + int.from_bytes(data[size_at:start]) % 128**width
        yield data[:size_at], data[start:end], data[:end]
        data = data[end:]


def _ratio(text: object) -> str:
    ratio = Fraction(str(text).replace(":", "/")).limit_denominator(2**16)
    if ratio <= 0:
        raise ValueError(text)
    return str(ratio)
