"""Read NetCDF-4, through h5netcdf."""

import math
from collections.abc import Iterator
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from bigcp.io import cf, choice, record
from bigcp.io.formats import hdf5
from bigcp.io.formats.netcdf import neighbours
from bigcp.io.formats.netcdf.validity import packing_of
from bigcp.io.packing import Packing
from bigcp.location import Location

_LARGEST_IN_MEMORY = 2**22  # values of a coordinate


def read(file: Location, variable: str | None) -> xr.DataArray:
    with hdf5.opened(file) as handle, h5netcdf.File(handle, "r", phony_dims="sort") as root:
        marker = record.check_finished(root.attrs.get(record.KEY), file)
        path = choice.choose(dict(_shapes(root, variable)), variable, file)
        parent, _, name = path.rpartition("/")
        group = root[parent] if parent else root
        attrs, dataset = _attrs(group[name]), handle[path]
        dims = [None if dim.startswith("phony_dim_") else dim for dim in group[name].dimensions]
        packing = packing_of(dataset.dtype, attrs, is_ours=bool(marker))
        volume = hdf5.stored(file, dataset, packing).labelled(dims)

        def load(found: Any) -> xr.Variable | None:
            home = root[folder] if (folder := found.name.rpartition("/")[0]) else root
            if not all(_shares(home, group, dim) for dim in found.dimensions):
                return None
            is_large = found.ndim > 2 or math.prod(found.shape) > _LARGEST_IN_MEMORY
            if is_large and found.ndim > 1 and np.dtype(found.dtype).kind in "iuf":
                lazy = hdf5.stored(file, handle[found.name], Packing.of(found.dtype))
                return xr.Variable(found.dimensions, lazy.to_dask(), _attrs(found))
            return cf.with_text(found.dimensions, np.asarray(found[...]), _attrs(found))

        def find(key: str) -> xr.Variable | None:
            owner = holder(group, key, "variables")
            return None if owner is None else load(owner.variables[key])

        cf.with_labels(volume, name, attrs, _attrs(root), find)
        others = {key: found.dimensions for key, found in _variables(root) if key != path}
        neighbours.add(volume, others, lambda key: load(root[key]))
    return volume


def read_groups(file: Location) -> dict[str, xr.Dataset]:
    """Every variable of every group, as it is stored."""
    with hdf5.opened(file) as handle, h5netcdf.File(handle, "r", phony_dims="sort") as root:

        def load(found: Any) -> xr.Variable:
            dataset, attrs = handle[found.name], _attrs(found)
            if found.ndim > 1 and dataset.dtype.kind in "iuf" and dataset.size:
                lazy = hdf5.stored(file, dataset, Packing.of(dataset.dtype))
                return xr.Variable(found.dimensions, lazy.to_dask(), attrs)
            return cf.with_text(found.dimensions, np.asarray(found[...]), attrs)

        return {
            group.name.strip("/"): xr.Dataset(
                {name: load(found) for name, found in group.variables.items()},
                attrs={key: value for key, value in _attrs(group).items() if key != record.KEY},
            )
            for group in _groups(root)
        }


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def read_record(file: Location) -> Any:
    with hdf5.opened(file) as handle:
        return handle.attrs.get(record.KEY)


def holder(group: Any, key: str, kind: str) -> Any:
    """The nearest group, from this one up, that has ``key`` among its variables or dimensions."""
    while group is not None and key not in getattr(group, kind):
        group = group.parent
    return group


def _shares(other: Any, group: Any, dim: str) -> bool:
    """Two groups may each define a dimension of one name."""
    theirs, ours = (holder(start, dim, "dimensions") for start in (other, group))
    return ours is None or theirs is None or ours.name == theirs.name


def _variables(group: Any) -> Iterator[tuple[str, Any]]:
    for own in _groups(group):
        yield from ((found.name.strip("/"), found) for found in own.variables.values())


def _shapes(group: Any, wanted: str | None) -> Iterator[tuple[str, tuple[int, ...]]]:
    helpers = cf.helper_names([group.attrs, *(found.attrs for found in group.variables.values())])
    for name, found in group.variables.items():
        if np.dtype(found.dtype).kind in "iufc" and (name not in helpers or name == wanted):
            yield found.name.strip("/"), found.shape
    for child in group.groups.values():
        yield from _shapes(child, wanted)


def _attrs(node: Any) -> dict[str, Any]:
    return {
        key: value.decode(errors="replace") if isinstance(value, bytes) else value
        for key, value in node.attrs.items()
    }
