"""A Dataset's groups as a file is to hold them, for the writers of NetCDF and zarr."""

from typing import Any

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import cf, stream
from bigcp.io.dataset.stack import Variables, path_of
from bigcp.io.formats.netcdf.validity import Span
from bigcp.io.losses import some
from bigcp.io.packing import CF_KEYS, Packing
from bigcp.io.target import Target

_LABELS = ("coordinates", "grid_mapping")
_CF_ENCODING = (*CF_KEYS, *_LABELS, "dtype", "units", "calendar", "bounds")


def check(variables: Variables, target: Target) -> None:
    name, first = target.file.name.lower(), path_of(variables.home, next(iter(variables.volumes)))
    if name.endswith(".ome.zarr") or not (
        name.endswith((".nc", ".nc4", ".zarr")) or "." not in name
    ):
        raise InputError(
            f"{target.file} cannot hold several variables ({some(list(variables.volumes))}); write "
            f".nc or .zarr, or choose one with --variable {first}"
        )


def groups(variables: Variables, volume: xr.DataArray, target: Target) -> dict[str, xr.Dataset]:
    """With the volume's values, packed, in place of its variables. Parents come first."""
    found = {path: _plain(group) for path, group in sorted(variables.groups.items())}
    for name, part in variables.parted(volume).items():
        before = variables.groups[variables.home][name].attrs if variables.is_stored else None
        packed = _packed(part, Packing.for_output(part, target.dtype), before)
        found[variables.home][name] = packed
    found[""].encoding["zarr_format"] = volume.encoding.get("zarr_format", 3)
    return found


def is_large(variable: xr.Variable) -> bool:
    """Whether it is to be written block by block, just as it is."""
    return bool(variable.chunks) and variable.ndim > 1 and variable.dtype.kind in "iuf"


def _plain(group: xr.Dataset) -> xr.Dataset:
    """Without the chunks and codecs of the store that it came from."""
    plain = group.copy(deep=False)
    plain.encoding = {}
    for name, variable in list(plain.variables.items()):
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in _CF_ENCODING}
        if "_FillValue" not in {*variable.attrs, *variable.encoding}:
            variable.encoding["_FillValue"] = None
        if (
            is_large(variable)
            and not set(CF_KEYS) & set(variable.attrs)
            and "dtype" in variable.encoding
        ):
            own = xr.DataArray(variable)
            own.encoding = variable.encoding
            plain[name] = _packed(own, Packing.for_output(own, "same"), variable.encoding, False)
    return plain


def _packed(
    part: xr.DataArray, packing: Packing, before: Any, is_restored: bool = True
) -> xr.Variable:
    """``before`` names the variable's coordinates, if its own are not to be trusted."""
    attrs = cf.variable_attrs(part, packing)
    if before is not None:
        attrs = {key: value for key, value in attrs.items() if key not in _LABELS}
        attrs |= {key: before[key] for key in _LABELS if key in before}
    meta = np.empty((0,) * part.ndim, packing.dtype)
    values = stream.as_dask(part.data).map_blocks(packing.encode, meta=meta)
    if is_restored and (span := Span(attrs, packing)).ends:
        for _, block in stream.blocks(values):
            span.include(block)
        attrs |= span.attrs()
    if packing.fill is not None or packing.dtype.kind == "f":
        attrs["_FillValue"] = packing.dtype.type(np.nan if packing.fill is None else packing.fill)
    return xr.Variable(part.dims, values, attrs)
