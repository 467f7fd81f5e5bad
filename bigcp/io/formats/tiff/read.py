"""Read TIFF: plain, BigTIFF, ImageJ and OME. GeoTIFF is recognised here and handed on."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import tifffile
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import alpha, choice, claims, record, world_files
from bigcp.io.formats import table
from bigcp.io.formats.tiff import extras, imagej, ome
from bigcp.io.formats.tiff import labels as tiff_labels
from bigcp.io.formats.tiff import pages as tiff_pages
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.io.raw import Raw
from bigcp.location import Location

NODATA_TAG = 42113
IMAGES = "images"  # in the record: the name and length of each dimension that they run along
_GDAL_TAG = 42112
_GEO_TAGS = (33550, 33922, 34264, 34735, _GDAL_TAG, 50844)
_RPC_FILES = (".rpb", "_rpc.txt")
_PLACED = re.compile(rb'<(SRS|GeoTransform|GCPList)|domain="RPC"')
_PREMULTIPLIED = 1
_LEAST_PAGE_BYTES = 16  # for each sample of a pixel: its tags alone take 100
_MANY_PLANES = 2**16
_VITAL_TAGS = "|".join(map(str, (270, 273, 279, 324, 325, 34736, 34737, NODATA_TAG, *_GEO_TAGS)))
_DAMAGE = re.compile(
    r"corrupted|invalid (page )?offset|series (raised|failed)|does not match"
    rf"|TiffTag ({_VITAL_TAGS}) @\d+> invalid value offset"
)


def read(file: Location, variable: str | None) -> xr.DataArray:
    with _opened(file) as tiff:
        if is_geotiff := _is_geotiff(tiff, file):
            tiff_pages.check_whole(file, list(tiff.pages))
            geotiff = table.GEOTIFF.load("geotiff")
            if variable is not None or not _is_stack_of_maps(tiff):
                return geotiff.read(file, variable)
        marker = record.check_finished(tiff_labels.stored_record(tiff), file)
        apart = _images_of_one_volume(tiff, marker) if variable is None else {}
        index = 0 if apart else _choose(tiff, variable, file)
        series = tiff_pages.series_of(tiff, index)
        stored = _stored(file, series, index, tuple(apart.values()))
        volume = _samples(stored, [*apart, *tiff_labels.dims(tiff, series, index)], series, marker)
        tiff_labels.add_labels(volume, tiff, index)
        if apart:
            volume.name = marker.get("variable")
        extras.add(volume, marker.get(extras.KEY, {}))
        if series.is_multifile:
            paths = (page.parent.filehandle.path for page in series if page is not None)
            volume.encoding["files"] = list(dict.fromkeys(paths))
    if is_geotiff:
        first = geotiff.read(file, "0")
        volume.coords.update(first.isel(band=0, drop=True).coords)
        volume.attrs |= first.attrs
    return volume


def read_record(file: Location) -> Any:
    with tiff_pages.opened(file) as tiff:
        if _is_geotiff(tiff, file):
            return table.GEOTIFF.load("geotiff").read_record(file)
        return tiff_labels.stored_record(tiff)


def plane(file: Location) -> Stored:
    """The image in a file that is one slice among many."""
    with _opened(file) as tiff:
        return _stored(file, tiff.series[0], 0)


def spans_files(file: Location) -> bool:
    with _opened(file) as tiff:
        return tiff.is_ome and any(series.is_multifile for series in tiff.series)


def _is_geotiff(tiff: tifffile.TiffFile, file: Location) -> bool:
    if any(tag in tiff.pages.first.tags for tag in _GEO_TAGS) or world_files.beside(file):
        return True
    if not file.is_local:
        return False
    stem, pam = file.name.rpartition(".")[0], file.sibling(f"{file.name}.aux.xml")
    sides = (file.sibling(stem + end) for ending in _RPC_FILES for end in (ending, ending.upper()))
    return any(side.exists() for side in sides) or (
        pam.exists() and bool(_PLACED.search(pam.head(2**16)))
    )


def _is_stack_of_maps(tiff: tifffile.TiffFile) -> bool:
    """Pages of one band on one grid, with nothing of their own. GDAL would open just the first."""
    first, series = tiff.pages.first, tiff.series
    if first.ndim > 2 or len(series) > 1 or series[0].size == first.size:
        return False
    if 'role="' in str(first.tags.valueof(_GDAL_TAG)):  # a scale, an offset or a name
        return False
    pages = (page.aspage().tags for page in series[0] if page is not None)
    return all(
        tag not in own or own.valueof(tag) == first.tags.valueof(tag)
        for own in pages
        for tag in (*_GEO_TAGS, NODATA_TAG)
    )


def _images_of_one_volume(tiff: tifffile.TiffFile, marker: record.Record) -> dict[str, int]:
    """The dimensions that bigcp has stored as images, unless they have been rewritten since."""
    apart, first = dict(marker.get(IMAGES, ())), tiff.series[0]
    if not apart or first.dataoffset is None:
        return {}
    places = [first.dataoffset + at * first.nbytes for at in range(len(tiff.series))]
    is_whole = len(places) == math.prod(apart.values())
    return apart if is_whole and places == [series.dataoffset for series in tiff.series] else {}


def _samples(stored: Stored, dims: list[Any], series: Any, marker: record.Record) -> xr.DataArray:
    """The volume, with the alpha band apart, and with how its samples are to be shown."""
    page = series.keyframe
    at, axis = _alpha_at(stored, series, marker), series.axes.find("S") + stored.ndim - series.ndim
    volume = stored.labelled(dims) if at is None else alpha.split(stored, dims, axis, at)
    if at is not None and _PREMULTIPLIED in page.extrasamples:
        volume.coords[alpha.NAME].attrs["premultiplied"] = 1
    model = page.photometric
    volume.encoding |= {"min_is_white": True} if model == 0 else {}
    volume.encoding |= {"is_rgb": True} if model == 2 else {}
    unread = {
        "the colour palette": model == 3 and bool((page.colormap != page.colormap[:1]).any()),
        "the colour model": model > 3 and not (model == 6 and page.compression in (6, 7)),
        "the colour profile": "InterColorProfile" in page.tags,
        "the orientation tag": page.tags.valueof("Orientation", 1) != 1,
    }
    volume.encoding["left_out"] = [name for name, is_there in unread.items() if is_there]
    return volume


def _alpha_at(stored: Stored, series: Any, marker: record.Record) -> int | None:
    page, axis = series.keyframe, series.axes.find("S")
    extra = [at for at, kind in enumerate(page.extrasamples) if kind]
    if not extra or axis < 0 or (marker and not marker.get(alpha.MARK)):
        return None
    at = page.samplesperpixel - len(page.extrasamples) + extra[0]
    if page.planarconfig == 1 or marker:
        return at
    # tifffile has long written any stack of four planes as RGBA, plane by plane.
    plane = (*[0] * axis, at, *[0] * (stored.ndim - axis - 3))
    return at if alpha.is_opacity(stored[plane + alpha.middle(stored.shape[-2:])]) else None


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


def _stored(
    file: Location,
    series: tifffile.TiffPageSeries,
    index: int | None,
    repeats: tuple[int, ...] = (),
) -> Stored:
    """``repeats`` is the shape of alike series that lie one after the other, from this one on."""
    first = series.keyframe
    missing = first.tags.valueof(NODATA_TAG)
    scale, offset = imagej.scaling(first.parent.imagej_metadata or {}, series.dtype) or (1, 0)
    packing = Packing.of(series.dtype, scale, offset, [missing])
    if series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(first.parent.byteorder)
        return Raw.packed(file, series.dataoffset, (*repeats, *series.shape), dtype).stored(packing)
    return tiff_pages.stored(file, series, index, packing)


@contextmanager
def _opened(file: Location) -> Iterator[tifffile.TiffFile]:
    with _damage_noticed(file), tiff_pages.opened(file) as tiff:
        if tiff.is_ome and (planes := ome.most_planes(tiff.ome_metadata or "")) > _MANY_PLANES:
            files = len(set(re.findall(r'FileName="([^"]*)"', tiff.ome_metadata or ""))) or 1
            if planes * _LEAST_PAGE_BYTES > files * tiff.filehandle.size:
                held = f"only {tiff.filehandle.size:,} bytes"
                raise claims.too_much(file, f"{planes:,} planes", held)
        yield tiff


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
