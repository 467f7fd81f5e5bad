"""The CF conventions that NetCDF files and xarray's zarr stores share."""

import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bigcp.io import record, stream
from bigcp.io.packing import CF_KEYS, Packing

_REFERENCES = ("bounds", "climatology", "coordinates", "grid_mapping")
RANGES = ("valid_min", "valid_max", "valid_range")
_OPPOSITE = dict(zip(RANGES, ("valid_max", "valid_min", "valid_range"), strict=True))


def helper_names(all_attrs: Iterable[Mapping[str, Any]]) -> set[str]:
    """The variables that serve others, as coordinates, cell bounds or a CRS."""
    return {word for attrs in all_attrs for word in _words(attrs, _REFERENCES)}


def plain_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that still hold once the values are decoded."""
    hidden = (*CF_KEYS, *_REFERENCES[2:], record.KEY)
    return {key: value for key, value in attrs.items() if key not in hidden}


def with_labels(
    volume: xr.DataArray,
    name: str,
    attrs: Mapping[str, Any],
    shared: Mapping[str, Any],
    find: Callable[[str], xr.Variable | None],
) -> xr.DataArray:
    """Label a variable from its own attributes, the file's, and its undecoded neighbours."""
    named = [*_words(attrs, _REFERENCES[2:]), *_words(shared, ("coordinates",))]
    for key in dict.fromkeys([*map(str, volume.dims), *named]):
        found = find(key) if key != name else None
        if found is not None and found.sizes.items() <= volume.sizes.items():
            volume.coords[key] = coordinate(key, found)
    volume.name, volume.attrs = name, plain_attrs(attrs)
    if "grid_mapping" in attrs:
        volume.encoding["grid_mapping"] = attrs["grid_mapping"]
    volume.encoding["global_attrs"] = plain_attrs(shared)
    return volume


def decoded(volume: xr.DataArray) -> xr.DataArray:
    """Apply a scale or no-data value that is still among the attributes, as rioxarray leaves it."""
    if volume.dtype.kind not in "iuf" or not set(CF_KEYS) & set(volume.attrs):
        return volume
    packing, result = Packing.from_cf(volume.dtype, volume.attrs), volume.copy(deep=False)
    result.attrs = {key: value for key, value in volume.attrs.items() if key not in CF_KEYS}
    if packing != Packing.of(volume.dtype):
        meta = np.empty((0,) * volume.ndim, packing.value_dtype)
        result.data = stream.as_dask(volume.data).map_blocks(packing.decode, meta=meta)
        result.encoding |= packing.encoding()
    return result


def with_text(dims: tuple[str, ...], values: np.ndarray, attrs: dict[str, Any]) -> xr.Variable:
    """A variable whose bytes, or rows of characters along the last axis, have become text."""
    if values.dtype == "S1" and values.ndim:
        dims, values = dims[:-1], values.view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind in "OS":
        values = np.array(jsonable(values), dtype=object)
        attrs = {key: value for key, value in attrs.items() if key != "_Encoding"}
    return xr.Variable(dims, values, attrs)


def stored_name(volume: xr.DataArray) -> str:
    name = "volume" if volume.name in (None, "") else str(volume.name).replace("/", "_")
    return f"{name}_values" if name in volume.coords or name in volume.dims else name


def coordinates(volume: xr.DataArray) -> xr.Dataset:
    """The coordinates alone, without the chunks and codecs of the store they came from."""
    indexes = [dim for dim in volume.dims if dim in volume.xindexes]
    stacked = [dim for dim in indexes if volume.xindexes.is_multi(dim)]
    coords = volume.reset_index(stacked).coords if stacked else volume.coords
    dataset = xr.Dataset()
    for name, coord in coords.items():
        kept = {key: coord.encoding[key] for key in ("units", "calendar") if key in coord.encoding}
        if coord.dtype.kind == "f":
            kept["_FillValue"] = None
        attrs = {key: value for key, value in coord.attrs.items() if key not in _REFERENCES}
        dataset[name] = xr.Variable(coord.dims, coord.values, attrs, kept)
    return dataset


def variable_attrs(volume: xr.DataArray, packing: Packing) -> dict[str, Any]:
    """The attributes of the stored variable, but for ``_FillValue``."""
    attrs = {key: value for key, value in volume.attrs.items() if key not in CF_KEYS}
    source = Packing.from_cf(volume.encoding.get("dtype", volume.dtype), volume.encoding)
    attrs |= {key: unsigned(attrs[key], source.dtype) for key in RANGES if key in attrs}
    if source.is_scaled and not packing.is_scaled:
        attrs.update(_unpacked_ranges(attrs, source))
    if packing.is_scaled:
        attrs.update(scale_factor=packing.scale, add_offset=packing.offset)
    mappings = [str(name) for name, coord in volume.coords.items() if is_grid_mapping(coord)]
    if mappings:
        attrs["grid_mapping"] = mappings[0]
    if others := [str(name) for name in volume.coords if name not in volume.dims]:
        attrs["coordinates"] = " ".join(others)
    return attrs


def unsigned(limits: Any, dtype: np.dtype) -> Any:
    """Beside ``_Unsigned``, a limit is written with a sign too: -6 stands for 65530."""
    said = np.asarray(limits)
    is_wrapped = dtype.kind == "u" and said.dtype.kind == "i" and (said.ravel()[-1:] < 0).any()
    return said.astype(dtype)[()] if is_wrapped else limits


def is_grid_mapping(coord: xr.DataArray) -> bool:
    keys = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
    return coord.ndim == 0 and bool(keys & set(coord.attrs))


def jsonable(value: Any) -> Any:
    """``value`` in JSON's types; what has none becomes its text."""
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.astype(str).tolist() if value.dtype.kind in "mM" else value.tolist())
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, str | int | float) else str(value)


def as_text(value: Any) -> str:
    plain = jsonable(value)
    return plain if isinstance(plain, str) else json.dumps(plain)


def _words(attrs: Mapping[str, Any], keys: Iterable[str]) -> list[str]:
    return " ".join(str(attrs.get(key, "")) for key in keys).replace(":", " ").split()


def coordinate(name: Any, variable: xr.Variable) -> xr.Variable:
    variable = variable.to_base_variable().copy(deep=False)
    variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _REFERENCES}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            found = xr.decode_cf(xr.Dataset({name: variable})).variables[name]
        except (ValueError, OverflowError, ImportError):
            # Such as "months since 1960": the numbers and their units still mark the axis as time.
            dataset = xr.decode_cf(xr.Dataset({name: variable}), decode_times=False)
            found = dataset.variables[name]
    found = found if found.chunks else found.compute()
    found.encoding = {k: v for k, v in found.encoding.items() if k in ("units", "calendar")}
    return found


def _unpacked_ranges(attrs: Mapping[str, Any], source: Packing) -> dict[str, Any]:
    """Valid ranges count packed steps; left so, readers would mask every unpacked value."""
    ranges = {}
    for key in RANGES:
        if key in attrs and np.asarray(attrs[key]).dtype.kind in "iu":
            limits = (np.asarray(attrs[key]) * source.scale + source.offset).astype(np.float32)
            ranges[key] = limits[()]
    if source.scale < 0:  # the least stored value is the greatest
        ranges = {_OPPOSITE[key]: np.flip(limits)[()] for key, limits in ranges.items()}
    return ranges
