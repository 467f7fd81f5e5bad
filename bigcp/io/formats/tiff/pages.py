"""A region of a TIFF series, decoded from just the strips or tiles that it touches."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile

from bigcp.chunked.regions import Region, extent
from bigcp.errors import InputError
from bigcp.io import handles
from bigcp.io.formats import table
from bigcp.io.lazy import Stored, slab_chunks
from bigcp.io.packing import Packing
from bigcp.location import Location

_BUILT_IN = (1, 8, 32946)  # none and deflate
_JPEG = (6, 7, 34892, 33007)
_CHUNK_BYTES = 2**22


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
    long = [length for length in series.shape if length > 1]
    within = [length for length in first.shaped if length > 1]
    leading = long[: len(long) - len(within)]
    if long != leading + within or math.prod(leading) != len(series):
        raise InputError(f"{file}: {len(series)} pages of {first.shape} make no {series.shape}")
    full, segment = (*leading, *first.shaped), _segment_shape(first)
    counts = [-(-length // step) for length, step in zip(first.shaped, segment, strict=True)]
    group = slab_chunks(counts, math.prod(segment) * series.dtype.itemsize, _CHUNK_BYTES)
    chunks = [1] * len(leading) + [n * step for n, step in zip(group, segment, strict=True)]
    reader = _Read(file, index, series.shape, full)
    return Stored(file, reader, series.shape, packing, tuple(_moved(chunks, full, series.shape, 1)))


@dataclass(frozen=True)
class _Read:
    """``full`` is ``shape`` with each page as (planar samples, depth, y, x, samples)."""

    file: Location
    index: int | None
    shape: tuple[int, ...]
    full: tuple[int, ...]

    def __call__(self, region: Region) -> np.ndarray:
        spans = tuple(_moved(region, self.shape, self.full, slice(0, 1)))
        leading, within = spans[:-5], spans[-5:]
        with handles.borrowed(self.file, opened) as tiff:
            series = series_of(tiff, self.index)
            values = np.zeros(extent(spans), series.dtype)
            for place in np.ndindex(extent(leading)):
                number = 0
                for at, span, length in zip(place, leading, self.full, strict=False):
                    number = number * length + span.start + at
                page = series[number]
                with _source_of(page):
                    _decode_into(values[place], page, within)
        return values.reshape(extent(region))


@contextmanager
def _source_of(page: Any) -> Iterator[None]:
    """The companion files of an OME-TIFF, which may be thousands, are kept closed."""
    source = page.parent.filehandle
    was_closed = source.closed
    source.open()
    try:
        yield
    finally:
        if was_closed:
            source.close()


def _moved(items: Sequence[Any], old: Sequence[int], new: Sequence[int], filler: Any) -> list[Any]:
    """One item an axis, carried to a shape that differs only in its axes of length one."""
    kept = (item for item, length in zip(items, old, strict=True) if length > 1)
    return [next(kept) if length > 1 else filler for length in new]


def _segment_shape(page: Any) -> tuple[int, ...]:
    if page.is_tiled:
        return (1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[-1])
    return (1, 1, page.rowsperstrip, *page.shaped[-2:])


def _decode_into(target: np.ndarray, page: Any, region: Region) -> None:
    first, segment = page.keyframe, _segment_shape(page.keyframe)
    counts = [-(-length // step) for length, step in zip(first.shaped, segment, strict=True)]
    touched = [range(s.start // n, -(-s.stop // n)) for s, n in zip(region, segment, strict=True)]
    tables = {"jpegtables": page.jpegtables, "jpegheader": first.jpegheader}
    source = page.parent.filehandle
    for place in itertools.product(*touched):
        number = int(np.ravel_multi_index(place, counts))
        if not page.databytecounts[number]:
            continue
        source.seek(page.dataoffsets[number])
        data = source.read(page.databytecounts[number])
        values = first.decode(data, number, **(tables if first.compression in _JPEG else {}))[0]
        starts = [at * step for at, step in zip(place, segment, strict=True)]
        spans = list(zip(region, starts, (1, *values.shape), strict=True))
        common = [(max(s.start, low), min(s.stop, low + n), s.start, low) for s, low, n in spans]
        target[tuple(slice(a - origin, b - origin) for a, b, origin, _ in common)] = values[None][
            tuple(slice(a - low, b - low) for a, b, _, low in common)
        ]
