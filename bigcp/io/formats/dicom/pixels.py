"""Where a DICOM file's pixels lie and how they are encoded, so that a task parses no header."""

import io
import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import parse_fragments
from pydicom.pixels import as_pixel_options, get_decoder, iter_pixels
from pydicom.pixels.utils import get_expected_length, pixel_dtype

from bigcp.errors import InputError
from bigcp.io import claims
from bigcp.io.formats.dicom import fragments
from bigcp.location import Location

_KEYWORDS = {0x10: "PixelData", 0x08: "FloatPixelData", 0x09: "DoubleFloatPixelData"}
_END_OF_FRAGMENTS = b"\xfe\xff\xdd\xe0\0\0\0\0"


@dataclass(frozen=True, eq=False)
class Pixels:
    file: Location
    dtype: np.dtype
    offset: int | None  # None in a file that is deflated as a whole
    options: dict[str, Any]

    @classmethod
    def of(cls, file: Location, header: pydicom.Dataset, source: Any) -> "Pixels":
        """``source`` stands after the header. Raises unless the pixels are whole and decodable."""
        syntax = header.file_meta.TransferSyntaxUID
        _check_decoder(syntax, file)
        is_float = "PixelRepresentation" not in header and header.BitsAllocated >= 32
        dtype = pixel_dtype(header, as_float=is_float).newbyteorder("=")
        if get_expected_length(header) <= 0:
            raise _overclaimed(file, header, "no pixels")
        if syntax.is_deflated:
            source.seek(0)
            whole = pydicom.dcmread(source, force=True)
            held = sum(len(whole.get(keyword) or b"") for keyword in _KEYWORDS.values())
            if held < get_expected_length(header):
                raise _overclaimed(file, header, f"only {held:,} bytes of them")
            return cls(file, dtype, None, {})
        is_implicit = header.original_encoding[0]
        element = source.read(8 if is_implicit else 12)
        offset = source.tell()
        if not _is_whole(header, source, offset):
            raise InputError(f"{file} is truncated: its pixels are incomplete; copy it again")
        if syntax.is_encapsulated and (less := fragments.shortfall(header, source, offset)):
            raise _overclaimed(file, header, less)
        number = int.from_bytes(element[2:4], "little" if syntax.is_little_endian else "big")
        options = as_pixel_options(header, transfer_syntax_uid=syntax)
        options["pixel_keyword"] = _KEYWORDS[number]
        if not is_implicit:
            options["pixel_vr"] = element[4:6].decode()
        return cls(file, dtype, offset, options)

    def decoded(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        source: Any
        with self.file.open() as source:
            if self.offset is None:
                yield from iter_pixels(pydicom.dcmread(source), indices=indices)
                return
            source.seek(self.offset)
            decoder = get_decoder(self.options["transfer_syntax_uid"])
            for frame, _ in decoder.iter_array(source, indices=indices, **self.options):
                yield frame


def _overclaimed(file: Location, header: pydicom.Dataset, instead: str) -> InputError:
    claimed = f"{header.get('NumberOfFrames') or 1} frames of {header.Columns}×{header.Rows}"
    return claims.too_much(file, claimed, instead)


def _check_decoder(syntax: uid.UID, file: Location) -> None:
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        raise InputError(f"{file} is stored as {syntax.name}; export it uncompressed") from None
    if not decoder.is_available:
        raise InputError(
            f"{file} is stored as {syntax.name}; export it uncompressed, or install one of these "
            f"decoders: {'; '.join(decoder.missing_dependencies)}"
        )


def _is_whole(header: pydicom.Dataset, source: Any, offset: int) -> bool:
    size = source.seek(0, io.SEEK_END)
    if not header.file_meta.TransferSyntaxUID.is_encapsulated:
        return bool(offset + get_expected_length(header) <= size)
    source.seek(size - len(_END_OF_FRAGMENTS))
    return bool(source.read() == _END_OF_FRAGMENTS or _fragments_end(source, offset) < size)


def _fragments_end(source: Any, offset: int) -> float:
    source.seek(offset)
    try:
        source.seek((last := parse_fragments(source)[1][-1]) + 4)
        return last + 8 + struct.unpack("<I", source.read(4))[0]
    except (ValueError, IndexError, struct.error):
        return math.inf
