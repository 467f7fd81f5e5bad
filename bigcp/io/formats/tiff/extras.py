"""Labels that no dialect of TIFF has a place for, such as wavelengths. They go in the record."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bigcp.io import axes, cf

KEY = "labels"
_LONGEST = 2**16


def storable(volume: xr.DataArray) -> list[Hashable]:
    return [
        name
        for name, coord in volume.coords.items()
        if coord.ndim <= 1
        and not cf.is_grid_mapping(coord)
        and (coord.size <= _LONGEST or _even(volume, name))
        and (coord.dtype.kind in "biufmMUT" or all(isinstance(v, str) for v in coord.values.flat))
    ]


def describe(volume: xr.DataArray, names: Mapping[Hashable, str]) -> dict[str, Any]:
    """``names`` says what the dimensions are called when the file is read."""
    coords = {}
    for name in storable(volume):
        coord = volume.coords[name]
        said = {"attrs": coord.attrs, "size": coord.size}
        said["dim"] = names.get(coord.dims[0]) if coord.ndim else None
        if even := _even(volume, name):
            said |= {"start": even.start, "step": even.step}
        else:
            is_time = coord.dtype.kind in "mM"
            values = coord.values.astype("int64") if is_time else coord.values
            said |= {
                "values": values,
                "dtype": "O" if coord.dtype.kind in "UT" else coord.dtype.str,
            }
        coords[names.get(name, str(name))] = said
    return dict(cf.jsonable({"coords": coords, "attrs": cf.plain_attrs(volume.attrs)}))


def add(volume: xr.DataArray, described: Mapping[str, Any]) -> None:
    """Another program may have cropped or calibrated the file since; then it is right."""
    volume.attrs = {**described.get("attrs", {}), **volume.attrs}
    for name, said in described.get("coords", {}).items():
        dims = (said["dim"],) if said["dim"] in volume.dims else ()
        if said["size"] != (volume.sizes[dims[0]] if dims else 1):
            continue
        if "step" not in said:
            values = np.array(said["values"], said["dtype"])
        elif _agrees(axes.spacing_of(volume, name), said):
            values = said["start"] + said["step"] * np.arange(said["size"])
        else:
            continue
        own = volume[name].attrs if name in volume.coords and "step" in said else {}
        is_same_unit = own.get("units") == axes.unit_name(said["attrs"].get("units"))
        attrs = said["attrs"] | ({**own, "step": said["step"]} if own and is_same_unit else {})
        volume.coords[name] = (dims, values.reshape([-1] * len(dims)), attrs)


def _even(volume: xr.DataArray, name: Hashable) -> axes.Spacing | None:
    """Only where the figures give the very values back."""
    coord = volume.coords[name]
    spacing = (
        axes.spacing_of(volume, name) if name in volume.dims and coord.dtype.kind == "f" else None
    )
    if spacing is None:
        return None
    values = spacing.coordinate(name, coord.size).values
    return spacing if np.allclose(values, coord, rtol=0, atol=1e-6 * abs(spacing.step)) else None


def _agrees(own: axes.Spacing | None, said: Mapping[str, Any]) -> bool:
    unit = axes.unit_name(said["attrs"].get("units"))
    same = own and (own.to(unit or "") or own)
    return not same or bool(np.isclose(abs(same.step), abs(said["step"]), rtol=1e-5, atol=0))
