"""A raster as (band, y, x), and the labels and scales that its bands have one by one."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bigcp.io import axes
from bigcp.io.packing import Packing

# What files call the coordinates that ENVI calls wavelength, fwhm and bbl (1 good, 0 bad).
SYNONYMS = {
    **dict.fromkeys(("wavelength", "wavelengths"), "wavelength"),
    **dict.fromkeys(("fwhm", "fwhms"), "fwhm"),
    **dict.fromkeys(("bbl", "good_wavelengths", "good_bands", "bad_band_multiplier"), "bbl"),
}


def as_bands(volume: xr.DataArray, what: str) -> xr.DataArray:
    """The volume as (band, y, x), whatever its first axis is called."""
    letters = axes.arrange(volume, "ZYX", what)
    ordered = axes.in_order(volume, list(letters.values()))
    return (
        ordered
        if "Z" in letters
        else ordered.drop_vars("band", errors="ignore").expand_dims("band")
    )


def per_band(bands: xr.DataArray, name: Hashable) -> np.ndarray | None:
    """A coordinate with a value for each band. Selecting one band has made it a scalar."""
    if name not in bands.coords or bands.coords[name].dims not in ((), bands.dims[:1]):
        return None
    values = bands.coords[name].values
    return np.ravel(values) if values.size == bands.shape[0] else None


def name_source(bands: xr.DataArray) -> list[Hashable]:
    """The coordinate that names the bands, if there is one."""
    labels = {name: per_band(bands, name) for name in ("band_name", bands.dims[0])}
    return [name for name, v in labels.items() if v is not None and v.dtype.kind in "MOUST"][:1]


def band_names(bands: xr.DataArray) -> list[str] | None:
    for name in name_source(bands):
        labels = np.ravel(bands[name])
        is_dates = labels.dtype.kind == "M"
        return list(map(str, np.datetime_as_string(labels, "s") if is_dates else labels))
    return None


def wavelength_source(bands: xr.DataArray) -> list[Hashable]:
    first = bands.dims[0]
    for name in ("wavelength", "wavelengths", *[first] * (axes.letter_of(bands, first) == "C")):
        values = per_band(bands, name)
        if values is not None and values.dtype.kind in "iuf":
            is_measured = bands[name].attrs.get("units") or values.dtype.kind == "f"
            if str(name).startswith("wave") or is_measured:
                return [name]
    return []


def wavelengths(bands: xr.DataArray) -> tuple[np.ndarray, str | None] | None:
    for name in wavelength_source(bands):
        return np.ravel(bands[name]), bands[name].attrs.get("units")
    return None


def uniform_packing(
    dtype: np.dtype, scales: Sequence[float], offsets: Sequence[float], missing: Any
) -> Packing:
    """The packing that all bands share. `scale_bands` applies scales that differ."""
    if len(set(scales)) > 1 or len(set(offsets)) > 1:
        return Packing.of(dtype, missing=[missing])
    return Packing.of(dtype, scales[0] or None, offsets[0], [missing])


def scale_bands(
    volume: xr.DataArray, scales: Sequence[float], offsets: Sequence[float]
) -> xr.DataArray:
    if len(set(scales)) == len(set(offsets)) == 1:
        return volume
    dtype = np.result_type(volume.dtype, np.float32)
    scale, offset = (np.reshape(terms, (-1, 1, 1)).astype(dtype) for terms in (scales, offsets))
    labels = {"band_scale": scales, "band_offset": offsets}
    scaled = volume.copy(data=volume.data * scale + offset)
    return scaled.assign_coords(
        {key: (volume.dims[0], list(terms)) for key, terms in labels.items()}
    )


def stored_bands(
    bands: xr.DataArray, packing: Packing
) -> tuple[Any, Packing, list[float], list[float]]:
    """The values to write, their packing, and each band's scale and offset."""
    scales, offsets = per_band(bands, "band_scale"), per_band(bands, "band_offset")
    if not packing.by_band or scales is None or offsets is None:
        return bands.data, packing, [packing.scale] * len(bands), [packing.offset] * len(bands)
    values = (bands.chunk().data - offsets[:, None, None]) / scales[:, None, None]
    return values, replace(packing, by_band=False), scales.tolist(), offsets.tolist()
