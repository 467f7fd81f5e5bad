"""The sub-blocks of a CZI file, alike from czifile 2019 (Python 3.11) and from its successors."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import czifile
import imagecodecs
import numpy as np

from bigcp.errors import InputError
from bigcp.location import Location

SAMPLES = "0"  # the letter of the colours within a pixel
_PLAIN, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_IS_2019 = czifile.__version__.startswith("2019")


@dataclass(frozen=True)
class Block:
    entry: Any
    scene: int
    tile: int
    spans: dict[str, range]  # by the letter of each axis, in stored order
    dtype: np.dtype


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

    def end(self) -> int:
        """Where the last block's pixels end."""
        last = self._segment(max((b.entry for b in self.blocks), key=lambda e: e.file_position))
        return last.data_offset + last.data_size

    def pixels(self, block: Block) -> np.ndarray:
        """With an axis for each of the block's spans, and colours as RGB."""
        segment, shape = self._segment(block.entry), [len(span) for span in block.spans.values()]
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
