"""Read TIFF: plain, BigTIFF, ImageJ and OME. GeoTIFF is recognised here and handed on."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import tifffile
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import choice, record
from bigcp.io.formats import table
from bigcp.io.formats.tiff import labels as tiff_labels
from bigcp.io.formats.tiff import pages as tiff_pages
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.io.raw import Raw
from bigcp.location import Location

NODATA_TAG = 42113
_GEO_TAGS = (33550, 33922, 34264, 34735, 42112, 50844)
_WORLD_FILES = ("tfw", "TFW", "tifw", "wld")
_VITAL_TAGS = "|".join(map(str, (270, 273, 279, 324, 325, 34736, 34737, NODATA_TAG, *_GEO_TAGS)))
_DAMAGE = re.compile(
    r"corrupted|invalid (page )?offset|series (raised|failed)|does not match"
    rf"|TiffTag ({_VITAL_TAGS}) @\d+> invalid value offset"
)


def read(file: Location, variable: str | None) -> xr.DataArray:
    with _damage_noticed(file), tiff_pages.opened(file) as tiff:
        if _is_geotiff(tiff, file):
            tiff_pages.check_whole(file, list(tiff.pages))
            return table.GEOTIFF.load("geotiff").read(file, variable)
        record.check_finished(tiff_labels.stored_record(tiff), file)
        index = _choose(tiff, variable, file)
        series = tiff_pages.series_of(tiff, index)
        volume = _stored(file, series, index).labelled(tiff_labels.dims(tiff, series, index))
        tiff_labels.add_labels(volume, tiff, index)
        if series.is_multifile:
            paths = (page.parent.filehandle.path for page in series if page is not None)
            volume.encoding["files"] = list(dict.fromkeys(paths))
    return volume


def read_record(file: Location) -> Any:
    with tiff_pages.opened(file) as tiff:
        if _is_geotiff(tiff, file):
            return table.GEOTIFF.load("geotiff").read_record(file)
        return tiff_labels.stored_record(tiff)


def plane(file: Location) -> Stored:
    """The image in a file that is one slice among many."""
    with _damage_noticed(file), tiff_pages.opened(file) as tiff:
        return _stored(file, tiff.series[0], 0)


def spans_files(file: Location) -> bool:
    with _damage_noticed(file), tiff_pages.opened(file) as tiff:
        return tiff.is_ome and any(series.is_multifile for series in tiff.series)


def _is_geotiff(tiff: tifffile.TiffFile, file: Location) -> bool:
    if any(tag in tiff.pages.first.tags for tag in _GEO_TAGS):
        return True
    stem = file.name.rpartition(".")[0]
    return file.is_local and any(file.sibling(f"{stem}.{end}").exists() for end in _WORLD_FILES)


def _choose(tiff: tifffile.TiffFile, variable: str | None, file: Location) -> int | None:
    """The series to read; None where each page is a series, as appending to a file leaves them."""
    images = {(series.shape, series.dtype, len(series)) for series in tiff.series}
    if len(tiff.series) > 1 and len(images) == len(tiff.series[0]) == 1 and not tiff.is_ome:
        choice.refuse_variable(variable, file)
        return None
    if len(tiff.series) == 1 and variable is None:
        return 0
    shapes = {str(index): series.shape for index, series in enumerate(tiff.series)}
    named = {series.name: str(index) for index, series in enumerate(tiff.series) if series.name}
    return int(choice.choose(shapes, named.get(variable or "", variable), file))


def _stored(file: Location, series: tifffile.TiffPageSeries, index: int | None) -> Stored:
    first = series.keyframe
    missing = first.tags.valueof(NODATA_TAG)
    packing = Packing.of(series.dtype, missing=[missing])
    if series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(first.parent.byteorder)
        return Raw.packed(file, series.dataoffset, series.shape, dtype).stored(packing)
    return tiff_pages.stored(file, series, index, packing)


@contextmanager
def _damage_noticed(file: Location) -> Iterator[None]:
    """tifffile logs a broken chain of pages and carries on with a shorter stack."""
    thread, found = threading.get_ident(), []

    def note(entry: logging.LogRecord) -> bool:
        if entry.thread == thread and _DAMAGE.search(entry.getMessage()):
            found.append(entry.getMessage().rpartition("> ")[2])
        return entry.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
        if found:
            raise InputError(f"{file} is truncated or damaged ({found[0]}); copy it again")
