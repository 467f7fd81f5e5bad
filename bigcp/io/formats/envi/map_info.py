"""ENVI's "map info" to and from a CRS and a transform. GDAL does it, on a one-pixel stand-in."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from bigcp.io import control_points, geo
from bigcp.io.control_points import ControlPoints
from bigcp.io.formats import table
from bigcp.io.formats.envi import header as envi_header
from bigcp.io.formats.envi.header import Fields, braced
from bigcp.location import Location

_GRID_KEYS = ("map info", "projection info", "coordinate system string")
_CONTROL_KEYS = ("geo points", "rpc info")
KEYS = (*_GRID_KEYS, *_CONTROL_KEYS)
_PIXEL = {"samples": 1, "lines": 1, "bands": 1, "data type": 1, "interleave": "bsq"}
_RPC_ORDER = [
    *(
        f"{of}_{key}"
        for key in ("OFF", "SCALE")
        for of in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")
    ),
    *(f"{axis}_{part}_COEFF" for axis in ("LINE", "SAMP") for part in ("NUM", "DEN")),
]
_DEGREES = "EPSG:4326"  # of "geo points"


def require() -> None:
    table.require("ENVI with map info", "envi", ("rasterio", "rioxarray"))


def from_fields(fields: Fields) -> geo.Georeference:
    """In two steps, since GDAL passes over RPCs that stand beside map info."""
    return replace(_parsed(fields, _GRID_KEYS), control=_parsed(fields, _CONTROL_KEYS).control)


def passed_over(fields: Fields, found: geo.Georeference) -> list[str]:
    """GDAL says nothing of a field that has too few values."""
    taken = {
        "map info": found.transform,
        "geo points": found.control.points,
        "rpc info": found.control.rpcs,
    }
    unread = [key for key in taken if key in fields and not taken[key]]
    return [f'the header\'s "{key}", which gives no place' for key in unread]


def _parsed(fields: Fields, keys: tuple[str, ...]) -> geo.Georeference:
    with _stand_in() as (rasterio, path):
        path.write_bytes(bytes(2))
        lines = {key: " ".join(fields[key].split()) for key in keys if key in fields}
        path.with_suffix(".hdr").write_text(envi_header.render(_PIXEL | lines), encoding="utf-8")
        with rasterio.open(path, driver="ENVI") as raster:
            rpcs = {key: text for key, text in raster.tags(ns="RPC").items() if key in _RPC_ORDER}
            control = ControlPoints.of_points(raster.gcps[0], rasterio.CRS.from_string(_DEGREES))
            transform = None if raster.transform.is_identity else raster.transform
            return geo.Georeference(raster.crs, transform, replace(control, rpcs=rpcs))


def to_fields(place: geo.Georeference, original: Fields) -> Fields:
    return _grid_fields(replace(place, control=control_points.NONE), original) | _control_fields(
        place.control
    )


def _grid_fields(place: geo.Georeference, original: Fields) -> Fields:
    """The input's own lines, while they still say the same."""
    original = {key: original[key] for key in _GRID_KEYS if key in original}
    if not place or (original and place == _parsed(original, _GRID_KEYS)):
        return original if place else {}
    with _stand_in() as (rasterio, path):
        rasterio.open(path, "w", "ENVI", 1, 1, 1, place.crs, place.transform, "uint8").close()
        fields = envi_header.parse(Location.of(path.with_suffix(".hdr")))
    return {key: fields[key] for key in _GRID_KEYS if key in fields}


def _control_fields(control: ControlPoints) -> Fields:
    from rasterio.warp import transform

    fields = {}
    if control.points:
        rows, columns, xs, ys = list(zip(*control.points, strict=True))[:4]
        points = zip(
            rows, columns, *transform(control.crs or _DEGREES, _DEGREES, xs, ys), strict=True
        )
        listed = [(column + 1, row + 1, lat, lon) for row, column, lon, lat in points]
        fields["geo points"] = braced([number for point in listed for number in point])
    if control.rpcs:
        words = [
            word for key in _RPC_ORDER for word in control.rpcs[key].split() if not word.isalpha()
        ]
        fields["rpc info"] = braced([*words, 0, 0, 0])  # no tile's offset, and no emulation
    return fields


@contextmanager
def _stand_in() -> Iterator[tuple[Any, Path]]:
    require()
    import rasterio

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio, Path(folder, "pixel.img")
