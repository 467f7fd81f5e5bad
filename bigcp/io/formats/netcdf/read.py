"""Read NetCDF-4, through h5netcdf."""

from collections.abc import Iterator
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from bigcp.io import cf, choice, record
from bigcp.io.formats import hdf5
from bigcp.io.packing import Packing
from bigcp.location import Location


def read(file: Location, variable: str | None) -> xr.DataArray:
    with hdf5.opened(file) as handle, h5netcdf.File(handle, "r", phony_dims="sort") as root:
        record.check_finished(root.attrs.get(record.KEY), file)
        path = choice.choose(dict(_shapes(root, variable)), variable, file)
        parent, _, name = path.rpartition("/")
        group = root[parent] if parent else root
        attrs, dataset = _attrs(group[name]), handle[path]
        dims = [None if dim.startswith("phony_dim_") else dim for dim in group[name].dimensions]
        volume = hdf5.stored(file, dataset, Packing.from_cf(dataset.dtype, attrs)).labelled(dims)

        def find(key: str) -> xr.Variable | None:
            holder = group
            while holder is not None and key not in holder.variables:
                holder = holder.parent
            if holder is None:
                return None
            found = holder.variables[key]
            if found.ndim > 2 and np.dtype(found.dtype).kind in "iuf":
                lazy = hdf5.stored(file, handle[found.name], Packing.of(found.dtype))
                return xr.Variable(found.dimensions, lazy.to_dask(), _attrs(found))
            return cf.with_text(found.dimensions, np.asarray(found[...]), _attrs(found))

        return cf.with_labels(volume, name, attrs, _attrs(root), find)


def read_record(file: Location) -> Any:
    with hdf5.opened(file) as handle:
        return handle.attrs.get(record.KEY)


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
