"""Write NetCDF-4, through h5netcdf."""

import io
import re
from collections.abc import Mapping
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from bigcp.io import cf, inventory, losses, record, stream
from bigcp.io.dataset.stored import is_large
from bigcp.io.formats.netcdf.read import holder
from bigcp.io.formats.netcdf.validity import Span
from bigcp.io.lazy import slab_chunks
from bigcp.io.packing import Packing
from bigcp.io.target import Target

_RESERVED = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")


class _Sink(io.FileIO):
    """Holds back a failure to write: HDF5 crashes the process if it cannot close a file."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def check(volume: xr.DataArray, target: Target) -> None:
    allowed = "float32 float64 uint8 uint16 uint32 uint64 int8 int16 int32 int64"
    target.refuse_types("NetCDF", allowed)


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    kept = [*volume.coords, *volume.attrs, "global_attrs"]
    return losses.cannot_hold("NetCDF", inventory.all_but(volume, kept))


def write(volume: xr.DataArray, target: Target) -> None:
    large = {
        str(name): coord.variable
        for name, coord in volume.coords.items()
        if coord.chunks and coord.ndim > 1 and coord.dtype.kind in "iuf"
    }
    labels = cf.coordinates(volume.drop_vars(large))
    for coord in labels.variables.values():
        coord.attrs = _writable(coord.attrs)
    labels.attrs = _writable(
        {**volume.encoding.get("global_attrs", {}), record.KEY: target.marker()}
    )
    target.path.write_bytes(labels.to_netcdf(engine="h5netcdf"))
    with _Sink(target.path, "r+") as sink:
        with h5netcdf.File(sink, "r+") as root:
            stored = _create_variable(root, volume, target.packing)
            span = Span(stored.attrs, target.packing)
            for region, values in stream.blocks(volume.data):
                stored[region] = block = target.packing.encode(values)
                span.include(block)
                sink.check()
            stored.attrs.update(span.attrs())
            for name, coord in large.items():
                _stream_coordinate(root, name, coord)
        sink.check()


def write_groups(groups: Mapping[str, xr.Dataset], target: Target) -> None:
    """xarray writes the labels, and the large variables are streamed in after them."""
    large: dict[str, dict[str, xr.Variable]] = {}
    for path, group in groups.items():
        large[path] = {str(name): own for name, own in group.variables.items() if is_large(own)}
        labels = group.drop_vars(large[path]).compute()
        for own in labels.variables.values():
            own.attrs = _writable(own.attrs)
        labels.attrs = _writable(labels.attrs) | ({} if path else {record.KEY: target.marker()})
        labels.to_netcdf(target.path, "a" if path else "w", group=path or None, engine="h5netcdf")
    with _Sink(target.path, "r+") as sink:
        with h5netcdf.File(sink, "r+") as root:
            for path, variables in large.items():
                for name, variable in variables.items():
                    _stream_variable(root[path] if path else root, name, variable, sink)
        sink.check()


def _stream_variable(group: Any, name: str, variable: xr.Variable, sink: _Sink) -> None:
    for dim, length in variable.sizes.items():
        owner = holder(group, str(dim), "dimensions")
        if owner is None or owner.dimensions[dim].size != length:
            group.dimensions[str(dim)] = length
    attrs = dict(variable.attrs)
    stored = _create(group, name, variable, variable.dtype, attrs.pop("_FillValue", None))
    stored.attrs.update(_writable(attrs))
    for region, values in stream.blocks(variable.data):
        stored[region] = values
        sink.check()


def _create_variable(root: h5netcdf.File, volume: xr.DataArray, packing: Packing) -> Any:
    for dim, length in volume.sizes.items():
        if str(dim) not in root.dimensions:
            root.dimensions[str(dim)] = length
    if "coordinates" in root.attrs:
        del root.attrs["coordinates"]
    fill = np.nan if packing.fill is None and packing.dtype.kind == "f" else packing.fill
    stored = _create(root, cf.stored_name(volume), volume.variable, packing.dtype, fill)
    stored.attrs.update(_writable(cf.variable_attrs(volume, packing)))
    return stored


def _stream_coordinate(root: h5netcdf.File, name: str, coord: xr.Variable) -> None:
    stored = _create(root, name, coord, coord.dtype, None)
    stored.attrs.update(_writable(cf.plain_attrs(coord.attrs)))
    for region, values in stream.blocks(coord.data):
        stored[region] = values


def _create(root: h5netcdf.File, name: str, like: xr.Variable, dtype: np.dtype, fill: Any) -> Any:
    # Chunks within the blocks that arrive, so that few are compressed twice.
    block = stream.as_dask(like.data).chunksize
    return root.create_variable(
        name,
        tuple(map(str, like.dims)),
        dtype,
        fillvalue=fill,
        chunks=slab_chunks(tuple(map(int, block)), dtype.itemsize),
        compression="gzip",
        compression_opts=1,
        shuffle=True,
    )


def _writable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """NetCDF's attributes are text, numbers or rows of numbers; anything else becomes JSON."""
    written: dict[str, Any] = {}
    for key, value in attrs.items():
        name = re.sub(r"[/\x00-\x1f]", "_", str(key)).strip() or "_"
        name = name.lower() if name in _RESERVED else name
        written[name] = value if _is_numbers(value) else cf.as_text(value).replace("\0", "")
    return written


def _is_numbers(value: Any) -> bool:
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    return array.dtype.kind in "iuf" and array.dtype != np.float16 and array.ndim <= 1
