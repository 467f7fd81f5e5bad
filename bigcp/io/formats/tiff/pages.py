"""A region of a TIFF series, through tifffile's zarr store: just the strips or tiles touched."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile
import zarr

from bigcp.chunked.regions import Region
from bigcp.errors import InputError
from bigcp.io import claims, handles
from bigcp.io.formats import table
from bigcp.io.lazy import GROUP_BYTES, Stored, segment_groups
from bigcp.io.packing import Packing
from bigcp.location import Location

_BUILT_IN = (1, 8, 32946)  # none and deflate
_MOST_GAIN = {1: 1, 5: claims.LZW, 8: claims.DEFLATE, 32946: claims.DEFLATE}
_MOST_GAIN |= {32773: claims.RUN_LENGTH, 50000: claims.ZSTD}
_USUAL_GAIN = 16


@contextmanager
def opened(file: Location) -> Iterator[tifffile.TiffFile]:
    if file.is_local:  # by its path, so that an OME-TIFF finds its companions
        with tifffile.TiffFile(file.url) as tiff:
            yield tiff
    else:
        with file.open() as source, tifffile.TiffFile(source, name=file.name) as tiff:
            yield tiff


def series_of(tiff: tifffile.TiffFile, index: int | None) -> tifffile.TiffPageSeries:
    """A series by its number, or for None all pages as one."""
    if index is not None:
        return tiff.series[index]
    pages, first = [series.keyframe for series in tiff.series], tiff.pages.first
    shape = (len(pages), *first.shape)
    return tifffile.TiffPageSeries(pages, shape, first.dtype, "I" + first.axes, parent=tiff)


def check_whole(file: Location, pages: Sequence[Any]) -> None:
    for number, page in enumerate(pages):
        if page is None:
            raise InputError(
                f"{file} lacks plane {number} of {len(pages)}: it is truncated, or part of a "
                "set whose other files must lie beside it, on a disk"
            )
        if len(page.dataoffsets) < math.prod(page.keyframe.chunked) and not page.is_contiguous:
            raise InputError(f"{file} is truncated: page {number} lacks its table of strips")
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)), default=0)
        if end > (size := page.parent.filehandle.size):
            raise InputError(f"{file} is truncated: page {number} ends at byte {end:,} of {size:,}")
        if page is page.keyframe:
            _check_first_segment(file, page)


def _check_first_segment(file: Location, page: Any) -> None:
    """A page whose strips or tiles are too short for its size. An empty one stands for no data."""
    if not all(page.databytecounts) or page.is_subsampled or not page.size:
        return
    bits = np.mean(page.bitspersample) if page.dtype else 0
    held, needed = page.databytecounts[0], int(math.prod(page.chunks) * bits) // 8
    if page.compression == 1:  # writers misstate the lengths, which readers then pass over
        held, needed = page.parent.filehandle.size, int(page.size * bits) // 8
    if needed > held * _MOST_GAIN.get(page.compression, math.inf):
        raise claims.too_much(file, page.shape, f"{held:,} bytes where {needed:,} belong")
    if needed > held * _USUAL_GAIN and (unpacked := _unpacked_bytes(page)) < needed:
        raise claims.too_much(file, page.shape, f"{unpacked:,} bytes where {needed:,} belong")


def _unpacked_bytes(page: Any) -> float:
    """Of the first strip or tile; infinite where only the reading itself can tell."""
    handle = page.parent.filehandle
    handle.seek(page.dataoffsets[0])
    data = handle.read(page.databytecounts[0])
    try:
        if page.compression == 7:
            return tifffile.TIFF.DECOMPRESSORS[7](data, tables=page.jpegtables).nbytes
        return memoryview(tifffile.TIFF.DECOMPRESSORS[page.compression](data)).nbytes
    except Exception:  # each codec fails in its own way, and some need to be told the size
        return math.inf


def stored(
    file: Location, series: tifffile.TiffPageSeries, index: int | None, packing: Packing
) -> Stored:
    first = series.keyframe
    check_whole(file, list(series))
    if len(series) * first.size < series.size:
        raise claims.too_much(file, series.shape, f"{len(series):,} pages of {first.shape}")
    if first.compression not in _BUILT_IN or first.predictor == 3 or first.bitspersample % 8:
        table.require(f"the compression of {file}", "tiff", ("imagecodecs",))
    with _array(series) as array:
        segment = array.chunks
    # Strips and tiles are grouped within a page.
    limit = min(GROUP_BYTES, math.prod(first.chunked) * math.prod(segment) * series.dtype.itemsize)
    chunks = segment_groups(series.shape, segment, series.dtype.itemsize, limit)
    return Stored(
        file, _Read(file, index, in_part=chunks != segment), series.shape, packing, chunks
    )


@dataclass(frozen=True)
class _Read:
    """tifffile's store cannot be pickled, so each read makes one."""

    file: Location
    index: int | None
    in_part: bool

    def __call__(self, region: Region) -> np.ndarray:
        with (
            handles.borrowed(self.file, opened) as tiff,
            _array(series_of(tiff, self.index)) as array,
        ):
            return np.asarray(array[region])


@contextmanager
def _array(series: tifffile.TiffPageSeries) -> Iterator[zarr.Array]:
    # Two or more workers move the decoding off zarr's one event loop, which all threads share.
    with series.aszarr(level=0, maxworkers=2) as store:
        yield zarr.open_array(store, mode="r")  # v2 or v3, as tifffile's release has it
