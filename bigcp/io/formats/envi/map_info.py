"""ENVI's "map info" to and from a CRS and a transform. GDAL does it, on a one-pixel stand-in."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bigcp.io import geo
from bigcp.io.formats import table
from bigcp.io.formats.envi import header as envi_header
from bigcp.io.formats.envi.header import Fields
from bigcp.location import Location

KEYS = ("map info", "projection info", "coordinate system string")
_PIXEL = {"samples": 1, "lines": 1, "bands": 1, "data type": 1, "interleave": "bsq"}


def require() -> None:
    table.require("ENVI with map info", "envi", ("rasterio",))


def from_fields(fields: Fields) -> tuple[Any, geo.Transform | None]:
    with _stand_in() as (rasterio, path):
        path.write_bytes(bytes(2))
        header = _PIXEL | {key: fields[key].replace("\n", " ") for key in KEYS if key in fields}
        path.with_suffix(".hdr").write_text(envi_header.render(header), encoding="utf-8")
        with rasterio.open(path, driver="ENVI") as raster:
            return raster.crs, None if raster.transform.is_identity else raster.transform.to_gdal()


def to_fields(place: geo.Georeference, original: Fields) -> Fields:
    """The input's own lines, while they still say the same."""
    if original:
        crs, transform = from_fields(original)
        if place == geo.Georeference(crs.to_wkt() if crs else None, transform):
            return original
    with _stand_in() as (rasterio, path):
        affine = rasterio.Affine.from_gdal(*place.transform) if place.transform else None
        rasterio.open(path, "w", "ENVI", 1, 1, 1, place.crs, affine, "uint8").close()
        fields = envi_header.parse(Location.of(path.with_suffix(".hdr")))
    return {key: fields[key] for key in KEYS if key in fields}


@contextmanager
def _stand_in() -> Iterator[tuple[Any, Path]]:
    require()
    import rasterio

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio, Path(folder, "pixel.img")
