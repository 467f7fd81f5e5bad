"""A raster's place on Earth. rioxarray keeps the CRS and the transform.

What it does not do is done here: crops of a rotated grid, coordinates in other units than the
CRS's, and telling an uneven grid from an even one.
"""

import importlib.util
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import axes, cf, control_points
from bigcp.io.control_points import ControlPoints
from bigcp.labels.units import metres

_DEGREES = ("degrees_east", "degree_east", "degrees_E")
_RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "microradian": 1e-6}
_SAME_UNIT = 1e-4  # as the foot and the US survey foot are, to those who write "ft"


@dataclass(frozen=True)
class Georeference:
    """In rasterio's types."""

    crs: Any = None
    transform: Any = None
    control: ControlPoints = control_points.NONE

    def __bool__(self) -> bool:
        return bool(self.crs or self.transform or self.control)


def require() -> None:
    """Also registers the accessor ``rio``."""
    if missing := [
        name for name in ("rasterio", "rioxarray") if not importlib.util.find_spec(name)
    ]:
        raise InputError(
            'a georeference needs the extra "bigcp[geotiff]": install that, '
            f"or run: pip install {' '.join(missing)}"
        )
    import rioxarray  # noqa: F401


def add_georeference(volume: xr.DataArray, place: Georeference) -> None:
    """Without an upright transform the coordinates count pixels, so that a crop shows in them."""
    require()
    grid, units = place.transform, _units(place.crs)
    if grid is None or _is_rotated(grid):
        grid, units = _affine(1, 0, 0, 0, 1, 0), (None, None)
    if place.transform or place.control:
        axes.calibrate(volume, "x", axes.Spacing(grid.a, grid.c + grid.a / 2, units[0]))
        axes.calibrate(volume, "y", axes.Spacing(grid.e, grid.f + grid.e / 2, units[1]))
    volume.attrs |= place.control.attrs()
    # The accessor ties an array to itself, so it gets one that holds nothing.
    holder = xr.DataArray(0)
    if place.crs and (place.transform or not place.control):
        holder = holder.rio.write_crs(place.crs)
    if place.transform:
        holder = holder.rio.write_transform(place.transform)
    if holder.coords:
        volume.coords["spatial_ref"] = holder.spatial_ref.variable
        volume.encoding["grid_mapping"] = "spatial_ref"


def is_georeferenced(volume: xr.DataArray) -> bool:
    return any(key in volume.attrs for key in control_points.KEYS) or any(
        cf.is_grid_mapping(coord) or (name in volume.dims and _is_longitude(coord))
        for name, coord in volume.coords.items()
    )


def labels(bands: xr.DataArray) -> list[Hashable]:
    """The coordinates and attributes that `georeference_of` has taken in."""
    place = georeference_of(bands)
    mappings = [name for name, coord in bands.coords.items() if cf.is_grid_mapping(coord)]
    return [
        *mappings,
        *control_points.KEYS,
        *bands.dims[1:] * bool(place.transform or place.control),
    ]


def georeference_of(bands: xr.DataArray) -> Georeference:
    """Of a (band, y, x) array. It follows the coordinates, so a crop or a stride is right too."""
    if not is_georeferenced(bands) and not bands.attrs.get("crs"):
        return Georeference()
    require()
    y, x = bands.dims[1:]
    mapping: Any = next((c.attrs for c in bands.coords.values() if cf.is_grid_mapping(c)), {})
    holder = _holder(bands, mapping)
    crs, control = holder.rio.crs, ControlPoints.of(bands.attrs, holder)
    if crs is None and "grid_mapping_name" in mapping:
        raise InputError(f"the grid mapping {mapping['grid_mapping_name']} needs .nc or .zarr")
    noted = None if holder.rio.transform().is_identity else holder.rio.transform()
    grid = _grid(bands[y], bands[x], crs if noted or not control else None, mapping)
    if grid is None:
        return Georeference(crs, noted, control)
    if noted is None:
        is_map = not control or (crs and not control.points and bands[x].attrs.get("units"))
        return (
            Georeference(crs, grid, control)
            if is_map
            else Georeference(control=control.moved(grid))
        )
    found = noted * grid if _is_rotated(noted) else grid
    if noted.almost_equals(found, 1e-7 * math.sqrt(abs(found.determinant))):
        return Georeference(crs, noted, control)
    return Georeference(crs, found, control.moved(~noted * found))


def _holder(bands: xr.DataArray, mapping: dict[Any, Any]) -> xr.DataArray:
    """Just the grid mapping, where rioxarray looks for it."""
    x = bands[bands.dims[2]]
    crs = bands.attrs.get("crs") or ("EPSG:4326" if _is_longitude(x) and not mapping else None)
    # CF counts the false origin in the coordinates' unit, and pyproj in metres.
    size, shifts = metres(x.attrs.get("units")) or 1, {"false_easting", "false_northing"}
    said = mapping | {key: float(np.ravel(mapping[key])[0]) * size for key in shifts & set(mapping)}
    return xr.DataArray(0, {"spatial_ref": ((), 0, said)}, attrs={"crs": crs} if crs else {})


def _grid(y: xr.DataArray, x: xr.DataArray, crs: Any, mapping: dict[Any, Any]) -> Any:
    """From pixels to the coordinates, in the unit of the CRS."""
    down, across = (axes.spacing_of(coord, coord.name) for coord in (y, x))
    if across is None or down is None:
        if min(x.size, y.size) > 1 and x.name in x.coords and y.name in y.coords:
            raise InputError(f"{y.name} and {x.name} are unevenly spaced, which needs .nc or .zarr")
        return None
    wide, high = (_scale(spacing.unit, crs, mapping) for spacing in (across, down))
    left, top = across.start - across.step / 2, down.start - down.step / 2
    return _affine(wide * across.step, 0, wide * left, 0, high * down.step, high * top)


def _scale(unit: str | None, crs: Any, mapping: dict[Any, Any]) -> float:
    if not (crs and crs.is_projected):
        return 1.0
    size = metres(unit)
    if unit in _RADIANS and "perspective_point_height" in mapping:  # a satellite's scan angles
        size = _RADIANS[unit] * float(np.ravel(mapping["perspective_point_height"])[0])
    ratio = size / crs.linear_units_factor[1] if size else 1.0
    return 1.0 if abs(ratio - 1) < _SAME_UNIT else ratio


def _affine(*terms: float) -> Any:
    from rasterio import Affine

    return Affine(*terms)


def _is_longitude(coord: xr.DataArray) -> bool:
    return coord.attrs.get("units") in _DEGREES or coord.attrs.get("standard_name") == "longitude"


def _is_rotated(transform: Any) -> bool:
    return bool(transform.b or transform.d)


def _units(crs: Any) -> tuple[str | None, str | None]:
    if crs and crs.is_geographic:
        return "degrees_east", "degrees_north"
    unit = axes.unit_name(crs.linear_units) if crs else None
    return unit, unit
