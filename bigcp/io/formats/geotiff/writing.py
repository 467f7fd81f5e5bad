"""Write GeoTIFF, tiled and deflated."""

import errno
import shutil
from functools import reduce
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.windows import Window

from bigcp.errors import InputError
from bigcp.io import alpha, bands, cf, control_points, geo, inventory, losses, raw, record, stream
from bigcp.io.formats.geotiff import tags
from bigcp.io.formats.geotiff.reading import CACHE_BYTES, quiet
from bigcp.io.packing import CF_KEYS, Packing
from bigcp.io.target import Target

_TILE = 256
_MOST_BANDS = 65535
_NO_TAGS = (*CF_KEYS, *control_points.KEYS, "ns", "bidx")  # the last two are update_tags' own


def check(volume: xr.DataArray, target: Target) -> None:
    raster = bands.as_bands(volume, "GeoTIFF")
    geo.georeference_of(raster)
    allowed = "float32 float64 uint8 uint16 uint32 uint64 int8 int16 int32 int64"
    target.refuse_types("GeoTIFF", allowed)
    if len(raster) > _MOST_BANDS:
        raise InputError(
            f"GeoTIFF holds {_MOST_BANDS} bands, not {len(raster)}; write .zarr or .nc"
        )


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    raster = bands.as_bands(volume, "GeoTIFF")
    kept = [*geo.labels(raster), *tags.tagged(raster), *bands.name_source(raster), "band_units"]
    kept += [*raster.attrs, "global_attrs", "min_is_white", *[alpha.NAME] * _has_alpha(raster)]
    place = geo.georeference_of(raster)
    points = ["control points beside a transform"] * bool(place.transform and place.control.points)
    return losses.cannot_hold("GeoTIFF", [*inventory.all_but(raster, kept), *points])


def write(volume: xr.DataArray, target: Target) -> None:
    raster = bands.as_bands(volume, "GeoTIFF")
    values, packing, scales, offsets = bands.stored_bands(raster, target.packing)
    if has_alpha := _has_alpha(raster):
        values, packing = _with_alpha(raster.copy(data=values), packing)
    with (
        raw.spooled(values, packing, target.path.parent) as spool,
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_TIFF_INTERNAL_MASK=True),
        quiet(),
    ):
        # GDAL only prints a failure to flush as it closes, so the room is checked beforehand.
        if shutil.disk_usage(target.path.parent).free < 1.02 * spool.end + 2**20:
            raise OSError(errno.ENOSPC, "No space left on device")
        with rasterio.open(target.path, "w", **_profile(raster, spool.shape, packing)) as output:
            output.scales, output.offsets = scales + [1] * has_alpha, offsets + [0] * has_alpha
            if has_alpha:
                output.colorinterp = [*output.colorinterp[:-1], ColorInterp.alpha]
            said = {**raster.encoding.get("global_attrs", {}), **raster.attrs}
            texts = {str(k): cf.as_text(value) for k, value in said.items() if k not in _NO_TAGS}
            marker = target.marker({alpha.MARK: has_alpha})
            output.update_tags(**texts | {record.KEY: marker})
            tags.write_labels(output, raster)
            for region in stream.tiles(spool.shape, (1, _TILE, 32 * _TILE)):
                window = Window.from_slices(*region[1:])
                output.write(spool(region)[0], region[0].stop, window=window)
            if has_alpha and not _alpha_is_the_mask(len(values), packing):
                _write_mask(output, spool, packing)


def _alpha_is_the_mask(count: int, packing: Packing) -> bool:
    """Only then does GDAL take it for one."""
    return count in (2, 4) and packing.dtype.name in ("uint8", "uint16") and not packing.missing


def _write_mask(output: Any, spool: raw.Raw, packing: Packing) -> None:
    """A mask outranks the no-data value, so it also hides where no band has a value."""
    for region in stream.tiles(spool.shape[1:], (_TILE, 32 * _TILE)):
        planes = (spool((slice(at, at + 1), *region))[0] for at in range(spool.shape[0])[::-1])
        is_shown = next(planes) > 0
        is_shown &= reduce(np.logical_or, (~np.isnan(packing.decode(p)) for p in planes))
        output.write_mask(is_shown, window=Window.from_slices(*region))


def _has_alpha(raster: xr.DataArray) -> bool:
    return alpha.is_in(raster) and raster.dims[0] not in raster[alpha.NAME].dims


def _with_alpha(raster: xr.DataArray, packing: Packing) -> tuple[Any, Packing]:
    """The band is the mask, so what it hides needs no no-data value."""
    if packing.is_implied:
        packing = packing.as_stated()
        raster = raster.where(raster[alpha.NAME].variable > 0, packing.offset)
    unscaled = (
        raster.copy(data=(raster.data - packing.offset) / packing.scale)
        if packing.is_scaled
        else raster
    )
    joined = alpha.joined(unscaled, raster.dims[0], packing.dtype).data
    return joined, Packing(packing.dtype, missing=packing.missing)


def _profile(raster: xr.DataArray, shape: tuple[int, ...], packing: Packing) -> dict[str, Any]:
    place, is_float = geo.georeference_of(raster), packing.dtype.kind == "f"
    is_colour = raster.dims[0] == "channel" and len(raster) in (3, 4)
    grey = "MINISWHITE" if raster.encoding.get("min_is_white") else "MINISBLACK"
    profile = dict(zip(("count", "height", "width"), shape, strict=True)) | {
        "driver": "GTiff",
        "dtype": packing.dtype.name,
        "crs": place.crs,
        "transform": place.transform,
        "rpcs": place.control.rpcs or None,
        "nodata": np.nan if is_float and packing.fill is None else packing.fill,
        "photometric": "RGB" if is_colour else grey,
        "alpha": "UNSPECIFIED",
        "interleave": "band",
        "tiled": True,
        "compress": "deflate",
        "predictor": 3 if is_float else 2 if packing.dtype.itemsize < 8 else 1,
        "bigtiff": "IF_SAFER",
    }
    if place.control.points and not place.transform:
        points = [GroundControlPoint(*point) for point in place.control.points]
        profile |= {"gcps": points, "crs": place.control.crs or rasterio.CRS()}
    return profile
