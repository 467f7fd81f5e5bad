"""The sub-blocks of a CZI file, alike from czifile 2019 (Python 3.11) and from its successors."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import czifile
import imagecodecs
import numpy as np

from bigcp.errors import InputError
from bigcp.io import claims
from bigcp.location import Location

SAMPLES = "0"  # the letter of the colours within a pixel
_PLAIN, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_MOST_GAIN = {_PLAIN: 1, _LZW: claims.LZW, _ZSTD: claims.ZSTD, _ZSTD_WITH_HEADER: claims.ZSTD}
_USUAL_GAIN = 16
_IS_2019 = czifile.__version__.startswith("2019")


@dataclass(frozen=True)
class Block:
    entry: Any
    scene: int
    tile: int
    spans: dict[str, range]  # by the letter of each axis, in stored order
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.spans.values()))


class Czi:
    """An open file. ``blocks`` are those at full resolution, in the order that they are drawn."""

    def __init__(self, handle: Any, file: Location) -> None:
        self._handle = handle
        entries = handle.subblock_directory
        if handle.header.file_part or any(entry.file_part for entry in entries):
            raise InputError(f"{file} is one part of a CZI in several files; save it as one in ZEN")
        whole = [_block(entry) for entry in entries if entry.shape == entry.stored_shape]
        self.blocks = sorted(whole, key=lambda block: block.tile)
        if not self.blocks:
            raise InputError(f"{file} holds no image at its own resolution; export one from ZEN")
        known = (_PLAIN, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER)
        unknown = {int(block.entry.compression) for block in self.blocks} - set(known)
        if unknown and _IS_2019:
            raise InputError(
                f"{file} uses the CZI compression {min(unknown)}, which czifile "
                f"{czifile.__version__} cannot decode; save it uncompressed or with zstd in ZEN"
            )

    def xml(self) -> str | None:
        return self._handle.metadata()

    def time_stamps(self) -> list[float]:
        found = [e for e in self._handle.attachment_directory if e.name == "TimeStamps"]
        return list(self._segment(found[0]).data()) if found else []

    def check_whole(self, file: Location) -> None:
        """Each block must fit in the room before the next. The most packed one is tried."""
        in_file = sorted(self.blocks, key=lambda block: block.entry.file_position)
        last = self._segment(in_file[-1].entry)
        if last.data_offset + last.data_size > file.size():
            raise InputError(f"{file} is truncated; copy it again")
        places = [block.entry.file_position for block in in_file]
        rooms = np.diff([*places, last.data_offset + last.data_size]).tolist()
        gains = [
            math.prod(block.shape) * block.dtype.itemsize / room if room else 0
            for block, room in zip(in_file, rooms, strict=True)
        ]
        for block, room, gain in zip(in_file, rooms, gains, strict=True):
            if gain > _MOST_GAIN.get(int(block.entry.compression), math.inf):
                raise claims.too_much(file, _long(block.shape), f"{room:,} bytes for it")
        if max(gains) > _USUAL_GAIN:
            block = in_file[gains.index(max(gains))]
            try:
                self.pixels(block)
            except ValueError:
                raise claims.too_much(file, _long(block.shape), "a smaller block") from None

    def pixels(self, block: Block) -> np.ndarray:
        """With an axis for each of the block's spans, and colours as RGB."""
        segment, shape = self._segment(block.entry), block.shape
        if not _IS_2019:
            return segment.data().reshape(shape)
        data, compression = segment.data(raw=True), block.entry.compression
        if compression in (_JPEG, _JPEG_XR):
            decode = imagecodecs.jpeg8_decode if compression == _JPEG else imagecodecs.jpegxr_decode
            return decode(data).reshape(shape)
        values = np.frombuffer(_unpacked(data, compression), block.dtype, np.prod(shape))
        return values.reshape(shape)[..., [2, 1, 0, 3][: shape[-1]] if shape[-1] > 1 else slice(1)]

    def _segment(self, entry: Any) -> Any:
        return entry.data_segment() if _IS_2019 else entry.read_segment_data(self._handle)


@contextmanager
def opened(file: Location) -> Iterator[Czi]:
    with file.open() as source, czifile.CziFile(source) as handle:
        yield Czi(handle, file)


def _long(shape: tuple[int, ...]) -> list[int]:
    return [side for side in shape if side > 1]


def _block(entry: Any) -> Block:
    letters = [*(entry.axes if _IS_2019 else entry.dims)[:-1], SAMPLES]
    sides = zip(letters, entry.start, entry.shape, strict=True)
    spans = {letter: range(start, start + size) for letter, start, size in sides}
    scene = spans.pop("S", range(1)).start if _IS_2019 else max(entry.scene_index, 0)
    return Block(entry, scene, entry.mosaic_index or 0, spans, np.dtype(entry.dtype).base)


def _unpacked(data: bytes, compression: int) -> Any:
    """czifile 2019 knows no zstd, and decodes LZW with a function that NumPy has dropped."""
    if compression == _PLAIN:
        return data
    if compression == _LZW:
        return imagecodecs.lzw_decode(data)
    header = data[: data[0]] if compression == _ZSTD_WITH_HEADER else b""
    unpacked = imagecodecs.zstd_decode(data[len(header) :])
    if len(header) == 3 and header[2] & 1:  # all low bytes come before all high bytes
        return np.frombuffer(unpacked, np.uint8).reshape(2, -1).T.tobytes()
    return unpacked
