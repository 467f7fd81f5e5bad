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
from bigcp.io import handles
from bigcp.io.formats import table
from bigcp.io.lazy import GROUP_BYTES, Stored, segment_groups
from bigcp.io.packing import Packing
from bigcp.location import Location

_BUILT_IN = (1, 8, 32946)  # none and deflate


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


def stored(
    file: Location, series: tifffile.TiffPageSeries, index: int | None, packing: Packing
) -> Stored:
    first = series.keyframe
    check_whole(file, list(series))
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
