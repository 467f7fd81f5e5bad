"""GDAL's metadata for each band, to and from coordinates along the bands."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from bigcp.io import alpha, bands, cf

_UNITS = "_units"
_IMAGERY = {"CENTRAL_WAVELENGTH_UM": "wavelength", "FWHM_UM": "fwhm"}
_TAKEN = ("x", "y", "spatial_ref", alpha.NAME, "band_name", "band_scale", "band_offset")
_ARGUMENTS = ("ns", "bidx")  # of rasterio's update_tags


def add_labels(volume: xr.DataArray, raster: Any, indexes: list[int]) -> list[str]:
    """Returns the names of the tags that only some bands have, which become nothing."""
    dim, said = volume.dims[0], [_tags(raster, index) for index in indexes]
    volume.coords[dim] = np.arange(1, len(indexes) + 1)
    if any(names := [raster.descriptions[index - 1] or "" for index in indexes]):
        volume.coords["band_name"] = (dim, np.array(names, dtype=object))
    if any(units := [raster.units[index - 1] or "" for index in indexes]):
        if len(set(units)) == 1:
            volume.attrs["units"] = units[0]
        else:
            volume.coords["band_units"] = (dim, np.array(units, dtype=object))
    whole = {key.lower(): text for key, text in (raster.tags(ns="ENVI") | raster.tags()).items()}
    for key in set(whole) & set(bands.SYNONYMS):  # ENVI's lists, carried over by other programs
        if len(items := whole[key].strip("{} ").split(",")) == len(indexes):
            said = [
                {bands.SYNONYMS[key]: item} | own for item, own in zip(items, said, strict=True)
            ]
            volume.attrs.pop(key, None)
    if any("bbl" in own for own in said):  # only the bad bands may be marked
        said = [{"bbl": "1"} | own for own in said]
    keys = list(dict.fromkeys(key for own in said for key in own))
    keys = [key for key in keys if key.removesuffix(_UNITS) not in set(keys) - {key}]
    common = [key for key in keys if key not in _TAKEN and all(key in own for own in said)]
    for key in common:
        own_unit = said[0].get(key + _UNITS)
        shared = said[0].get("wavelength_units", whole.get("wavelength_units"))
        unit = own_unit or (shared if key in ("wavelength", "fwhm") else None)
        values = _parsed([own[key] for own in said])
        volume.coords[key] = (dim, values, {"units": unit} if unit else {})
    return [key for key in keys if key not in common]


def _tags(raster: Any, index: int) -> dict[str, str]:
    """Statistics describe values that are about to change."""
    said = {key: text for key, text in raster.tags(index).items() if "STATISTICS_" not in key}
    known = {**bands.SYNONYMS, "wavelength_units": "wavelength_units"}
    tags = {known.get(key.lower(), key): text for key, text in said.items()}
    for key, text in raster.tags(index, ns="IMAGERY").items():
        if (name := _IMAGERY.get(key)) and name not in tags:
            tags |= {name: text, name + _UNITS: "Micrometers"}
    return tags


def _parsed(texts: list[str]) -> np.ndarray:
    try:
        return np.array(texts, dtype=float)
    except ValueError:
        return np.array(texts, dtype=object)


def tagged(raster: xr.DataArray) -> dict[Hashable, np.ndarray]:
    """The coordinates that become a tag of each band."""
    found = {name: bands.per_band(raster, name) for name in raster.coords}
    first, counts = raster.dims[0], np.arange(1, len(raster) + 1)
    return {
        name: values
        for name, values in found.items()
        if values is not None
        and name not in (*_TAKEN, *_ARGUMENTS, "band_units")
        and not cf.is_grid_mapping(raster[name])
        and not (name == first and (values.dtype.kind not in "iuf" or (values == counts).all()))
    }


def write_labels(output: Any, raster: xr.DataArray) -> None:
    columns = {
        str(name): (v, raster[name].attrs.get("units")) for name, v in tagged(raster).items()
    }
    if found := bands.wavelengths(raster):
        columns["wavelength"] = found
    for name, (values, unit) in columns.items():
        shown = values.astype(int) if name == "bbl" else values
        for index, value in enumerate(cf.jsonable(shown), start=1):
            output.update_tags(index, **{name: value}, **{name + _UNITS: unit} if unit else {})
    for index, name in enumerate(bands.band_names(raster) or (), start=1):
        output.set_band_description(index, name)
    units = bands.per_band(raster, "band_units")
    for index, unit in enumerate(
        [raster.attrs.get("units")] * len(raster) if units is None else units, 1
    ):
        output.set_band_unit(index, str(unit or ""))
