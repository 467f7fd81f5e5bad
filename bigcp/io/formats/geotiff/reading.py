"""Read GeoTIFF. What its mask or its alpha band hides is missing."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from bigcp.chunked.regions import Region
from bigcp.io import alpha, bands, choice, geo, record, world_files
from bigcp.io.control_points import ControlPoints
from bigcp.io.formats.geotiff import tags
from bigcp.io.lazy import Stored, segment_groups
from bigcp.io.packing import CF_KEYS, IMPLIED, Packing
from bigcp.location import Location

CACHE_BYTES = 2**25  # GDAL's own default is a twentieth of the machine's memory
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


@contextmanager
def _opened(file: Location, page: int = 0) -> Iterator[Any]:
    def opener(path: str, mode: str = "rb") -> Any:
        if path != "raster.tif":  # GDAL asks for side files, each a further request
            raise FileNotFoundError(path)
        # rasterio tells streams apart by equality, and fsspec's are equal for the same file.
        return io.BufferedReader(file.open())  # type: ignore[type-var]

    name, through = (Path(file.url), None) if file.is_local else ("raster.tif", opener)
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES), ExitStack() as stack:
        raster = stack.enter_context(rasterio.open(name, driver="GTiff", opener=through))
        yield stack.enter_context(rasterio.open(raster.subdatasets[page])) if page else raster


@contextmanager
def quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


def read(file: Location, variable: str | None) -> xr.DataArray:
    with quiet():
        page = _choose_page(file, variable)
        with _opened(file, page) as raster:
            return _labelled(file, page, raster)


def read_record(file: Location) -> Any:
    with quiet(), _opened(file) as raster:
        return raster.tags().get(record.KEY)


def _choose_page(file: Location, variable: str | None) -> int:
    with _opened(file) as raster:
        listed = raster.tags(ns="SUBDATASETS")
    if not listed:
        choice.refuse_variable(variable if variable != "0" else None, file)
        return 0
    # GDAL describes a page as "Page 1 (16P x 16L x 1B)".
    texts = [listed[f"SUBDATASET_{page + 1}_DESC"] for page in range(len(listed) // 2)]
    sizes = [re.findall(r"(\d+)[PLB]\b", text)[::-1] for text in texts]
    shapes = {str(page): tuple(map(int, size)) for page, size in enumerate(sizes)}
    return int(choice.choose(shapes, variable, file))


def _labelled(file: Location, page: int, raster: Any) -> xr.DataArray:
    said = raster.tags()
    opacity = _alpha_band(raster, record.check_finished(said.get(record.KEY), file))
    indexes = [index for index in raster.indexes if index != opacity]
    scales, offsets = ([terms[i - 1] for i in indexes] for terms in (raster.scales, raster.offsets))
    dtype = np.dtype(raster.dtypes[0].replace("_int16", "64"))
    packing = bands.uniform_packing(dtype, scales, offsets, raster.nodata)
    is_masked = raster.mask_flag_enums[0] == [MaskFlags.per_dataset]
    reader = _Read(file, page, tuple(indexes), is_masked, opacity)
    volume = _stored(raster, reader, packing).labelled(
        ("channel" if raster.colorinterp[:3] == _RGB else "band", "y", "x")
    )
    if opacity:
        volume.encoding = packing.encoding() | {IMPLIED: 0}
        band = _stored(raster, _Read(file, page, (opacity,)), Packing.of(dtype))
        volume.coords[alpha.NAME] = (("y", "x"), alpha.some(band, 0, 0).to_dask())
    volume.attrs = {key: text for key, text in said.items() if key not in (record.KEY, *CF_KEYS)}
    place, left_out = _with_world_file(place_of(raster), file, raster)
    if place:
        geo.add_georeference(volume, place)
    left_out += [f"the band tag {key}" for key in tags.add_labels(volume, raster, indexes)]
    if raster.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES":
        volume.encoding["min_is_white"] = True
    elif ColorInterp.palette in raster.colorinterp:
        left_out.append("the colour palette")
    volume.encoding["left_out"] = left_out
    return bands.scale_bands(volume, scales, offsets)


def place_of(raster: Any) -> geo.Georeference:
    control = replace(ControlPoints.of_points(*raster.gcps), rpcs=raster.tags(ns="RPC"))
    return geo.Georeference(
        raster.crs, None if raster.transform.is_identity else raster.transform, control
    )


def _with_world_file(
    place: geo.Georeference, file: Location, raster: Any
) -> tuple[geo.Georeference, list[str]]:
    """The place, and what is left out of it. As for GDAL, the file's own tags come first."""
    world = world_files.beside(file)
    if world is None or (place.transform and world.url not in raster.files):
        return place, []
    grid = world_files.transform(world)
    unread = [f"the world file {world.name}, whose six lines give no grid"] * (grid is None)
    return replace(place, transform=grid), unread


def _alpha_band(raster: Any, marker: record.Record) -> int | None:
    if ColorInterp.alpha not in raster.colorinterp[1:]:
        return None
    index = raster.colorinterp.index(ColorInterp.alpha, 1) + 1
    if marker:
        return index if marker.get(alpha.MARK) else None
    if (raster.count, raster.dtypes[0]) != (4, "uint8"):  # then someone has asked for it
        return index
    middle = Window.from_slices(*alpha.middle(raster.shape))
    return index if alpha.is_opacity(raster.read(index, window=middle)) else None


def _stored(raster: Any, reader: "_Read", packing: Packing) -> Stored:
    together = len(reader.indexes) if raster.profile.get("interleave") == "pixel" else 1
    pixel_bytes = packing.dtype.itemsize * together
    chunks = (together, *segment_groups(raster.shape, raster.block_shapes[0], pixel_bytes))
    if reader.is_masked or reader.opacity:
        wide = np.result_type(packing.dtype, np.float32)
        packing = Packing.of(wide, packing.scale, packing.offset, packing.missing)
    reader = replace(reader, in_part=chunks[1:] != tuple(raster.block_shapes[0]))
    return Stored(reader.file, reader, (len(reader.indexes), *raster.shape), packing, chunks)


@dataclass(frozen=True)
class _Read:
    file: Location
    page: int
    indexes: tuple[int, ...]
    is_masked: bool = False
    opacity: int | None = None
    in_part: bool = False

    def __call__(self, region: Region) -> np.ndarray:
        window = Window.from_slices(*region[1:])
        with _opened(self.file, self.page) as raster:
            values = raster.read(list(self.indexes[region[0]]), window=window)
            masks = [raster.read_masks(1, window=window)] if self.is_masked else []
            masks += [raster.read(self.opacity, window=window)] if self.opacity else []
        return np.where(np.all(masks, axis=0), values, np.float32("nan")) if masks else values
