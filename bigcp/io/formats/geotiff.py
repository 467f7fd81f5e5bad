"""GeoTIFF, through rasterio."""

import errno
import io
import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from bigcp.chunked.regions import Region
from bigcp.errors import InputError
from bigcp.io import cf, choice, geo, raw, record, stream
from bigcp.io.lazy import Stored, slab_chunks
from bigcp.io.packing import CF_KEYS, Packing
from bigcp.io.target import Target
from bigcp.location import Location

_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
_CACHE_BYTES = 2**25  # GDAL's own default is a twentieth of the machine's memory
_TILE = 256
_MOST_BANDS = 65535


@contextmanager
def _opened(file: Location) -> Iterator[Any]:
    def opener(path: str, mode: str = "rb") -> Any:
        if path != "raster.tif":  # GDAL asks for side files, each a further request
            raise FileNotFoundError(path)
        # rasterio tells streams apart by equality, and fsspec's are equal for the same file.
        return io.BufferedReader(file.open())  # type: ignore[type-var]

    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        name, through = (Path(file.url), None) if file.is_local else ("raster.tif", opener)
        with rasterio.open(name, driver="GTiff", opener=through) as raster:
            yield raster


def read(file: Location, variable: str | None) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with _opened(file) as raster:
            tags = raster.tags()
            record.check_finished(tags.get(record.KEY), file)
            volume = _stored(file, raster).labelled(
                ("channel" if raster.colorinterp[:3] == _RGB else "band", "y", "x")
            )
            volume.attrs = {k: v for k, v in tags.items() if k not in (record.KEY, *CF_KEYS)}
            _add_labels(volume, raster)
            return geo.scale_bands(volume, raster.scales, raster.offsets)


def read_record(file: Location) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with _opened(file) as raster:
            return raster.tags().get(record.KEY)


def _stored(file: Location, raster: Any) -> Stored:
    dtype, shape = np.dtype(raster.dtypes[0].replace("_int16", "64")), (raster.count, *raster.shape)
    packing = geo.uniform_packing(dtype, raster.scales, raster.offsets, raster.nodata)
    masked = raster.mask_flag_enums[0] == [MaskFlags.per_dataset]
    if masked:
        packing = Packing.of(np.result_type(dtype, np.float32), packing.scale, packing.offset)
    together = raster.count if raster.profile.get("interleave") == "pixel" else 1
    block = raster.block_shapes[0]
    counts = [-(-side // step) for side, step in zip(raster.shape, block, strict=True)]
    group = slab_chunks(counts, dtype.itemsize * together * block[0] * block[1], 2**22)
    chunks = (together, group[0] * block[0], group[1] * block[1])
    return Stored(file, _Read(file, masked), shape, packing, chunks)


@dataclass(frozen=True)
class _Read:
    file: Location
    masked: bool

    def __call__(self, region: Region) -> np.ndarray:
        bands = list(range(region[0].start + 1, region[0].stop + 1))
        with _opened(self.file) as raster:
            values = raster.read(bands, window=Window.from_slices(*region[1:]), masked=self.masked)
        return values.astype(np.float64).filled(np.nan) if self.masked else values


def _add_labels(volume: xr.DataArray, raster: Any) -> None:
    first, (points, points_crs) = volume.dims[0], raster.gcps
    transform = None if raster.transform.is_identity else raster.transform.to_gdal()
    geo.add_georeference(volume, raster.crs or points_crs, transform)
    if points:
        volume.attrs["gcps"] = json.dumps([[p.row, p.col, p.x, p.y, p.z] for p in points])
    if raster.rpcs:
        volume.attrs["rpcs"] = json.dumps(raster.tags(ns="RPC"))
    volume.coords[first] = np.arange(1, raster.count + 1)
    if any(raster.descriptions):
        names = [name or "" for name in raster.descriptions]
        volume.coords["band_name"] = (first, np.array(names, dtype=object))
    if len(set(raster.units)) == 1 and raster.units[0]:
        volume.attrs["units"] = raster.units[0]
    tags = [raster.tags(band) for band in raster.indexes]
    try:
        waves = [float(band["wavelength"]) for band in tags]
    except (KeyError, ValueError):
        return
    unit = tags[0].get("wavelength_units")
    volume.coords["wavelength"] = (first, waves, {"units": unit} if unit else {})


def check(volume: xr.DataArray, target: Target) -> None:
    bands = geo.as_bands(volume, "GeoTIFF")
    geo.georeference_of(bands, *bands.dims[1:])
    allowed = "float32 float64 uint8 uint16 uint32 uint64 int8 int16 int32 int64"
    target.refuse_types("GeoTIFF", allowed)
    if len(bands) > _MOST_BANDS:
        raise InputError(f"GeoTIFF holds {_MOST_BANDS} bands, not {len(bands)}; write .zarr or .nc")


def write(volume: xr.DataArray, target: Target) -> None:
    bands = geo.as_bands(volume, "GeoTIFF")
    values, packing, scales, offsets = geo.stored_bands(bands, target.packing)
    with (
        raw.spooled(values, packing, target.path.parent) as spool,
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        # GDAL only prints a failure to flush as it closes, so the room is checked beforehand.
        if shutil.disk_usage(target.path.parent).free < 1.02 * spool.end + 2**20:
            raise OSError(errno.ENOSPC, "No space left on device")
        with rasterio.open(target.path, "w", **_profile(bands, packing)) as raster:
            raster.scales, raster.offsets = scales, offsets
            _write_labels(raster, bands, target.marker)
            for region in stream.tiles(bands.shape, (1, _TILE, 32 * _TILE)):
                window = Window.from_slices(*region[1:])
                raster.write(spool(region)[0], region[0].stop, window=window)


def _profile(bands: xr.DataArray, packing: Packing) -> dict[str, Any]:
    place, is_float = geo.georeference_of(bands, *bands.dims[1:]), packing.dtype.kind == "f"
    is_colour = bands.dims[0] == "channel" and len(bands) in (3, 4)
    profile = dict(zip(("count", "height", "width"), bands.shape, strict=True)) | {
        "driver": "GTiff",
        "dtype": packing.dtype.name,
        "crs": place.crs,
        "transform": rasterio.Affine.from_gdal(*place.transform) if place.transform else None,
        "nodata": np.nan if is_float and packing.fill is None else packing.fill,
        "photometric": "RGB" if is_colour else "MINISBLACK",
        "interleave": "band",
        "tiled": True,
        "compress": "deflate",
        "predictor": 3 if is_float else 2 if packing.dtype.itemsize < 8 else 1,
        "bigtiff": "IF_SAFER",
    }
    if "gcps" in bands.attrs and not place.transform:
        profile["gcps"] = [GroundControlPoint(*point) for point in json.loads(bands.attrs["gcps"])]
    return profile


def _write_labels(raster: Any, bands: xr.DataArray, marker: str) -> None:
    hidden = (*CF_KEYS, "gcps", "rpcs", "ns", "bidx")  # the last two are update_tags' own
    tags = {str(key): cf.as_text(value) for key, value in bands.attrs.items() if key not in hidden}
    raster.update_tags(**tags | {record.KEY: marker})
    if "rpcs" in bands.attrs:
        raster.update_tags(ns="RPC", **json.loads(bands.attrs["rpcs"]))
    if names := geo.band_names(bands):
        raster.descriptions = names
    if "units" in tags:
        raster.units = [tags["units"]] * len(bands)
    if found := geo.wavelengths(bands):
        unit = {"wavelength_units": found[1]} if found[1] else {}
        for band, wavelength in enumerate(found[0].tolist(), start=1):
            raster.update_tags(band, wavelength=wavelength, **unit)
