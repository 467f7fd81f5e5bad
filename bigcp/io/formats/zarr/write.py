"""Write zarr in three steps: the empty store, its regions (from any worker), and the finish."""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import dask.array as da
import numcodecs
import numpy as np
import xarray as xr
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec
from zarr.errors import UnstableSpecificationWarning, ZarrUserWarning

from bigcp import progress
from bigcp.chunked.regions import Region
from bigcp.io import axes, cf, inventory, losses, stream
from bigcp.io import record as records
from bigcp.io.dataset.stored import is_large
from bigcp.io.formats.zarr import ngff, pyramid, windows
from bigcp.io.formats.zarr.stores import store_of
from bigcp.io.lazy import slab_chunks
from bigcp.io.packing import Packing
from bigcp.io.target import Target
from bigcp.location import Location, PathLike, StorageOptions

_LARGEST_CHUNK = 2**27


@dataclass(frozen=True)
class ZarrWriter:
    """Writes one region, given in the volume's own dimension order. It pickles."""

    file: Location
    array: str
    packing: Packing
    zarr_format: Literal[2, 3]
    order: tuple[int, ...]  # the volume's axis behind each stored one
    is_ome: bool
    new_channels: tuple[int, ...] = ()  # whose display windows are to be fitted
    channel_axis: int = 0

    def __call__(self, region: Region, values: np.ndarray) -> None:
        spare = tuple(axis for axis in range(len(region)) if axis not in self.order)
        stored = self.packing.encode(values).transpose(self.order + spare)
        target, dropped = self.open(self.array), tuple(range(len(self.order), len(region)))
        target[tuple(region[axis] for axis in self.order)] = stored.squeeze(dropped)

    def open(self, name: str) -> zarr.Array:
        store = store_of(self.file, "a")
        array = zarr.open_array(store, path=name, mode="r+", zarr_format=self.zarr_format)
        # With no fill value, which v2 allows, other readers find garbage in an absent chunk.
        return array.with_config({"write_empty_chunks": True})


def zarr_writer(
    volume: xr.DataArray,
    path: PathLike,
    *,
    dtype: DTypeLike | None = None,
    storage_options: StorageOptions = None,
) -> ZarrWriter:
    """The writer of the store that `create_zarr` makes from the same arguments. Does no I/O."""
    return _writer(volume, Target.of(volume, Location.of(path, storage_options), dtype))


def create_zarr(
    volume: xr.DataArray,
    path: PathLike,
    *,
    chunks: Sequence[int],
    dtype: DTypeLike | None = None,
    storage_options: StorageOptions = None,
    record: Mapping[str, Any] | None = None,
    is_scratch: bool = False,
) -> ZarrWriter:
    """Write all of a store but the volume's values, and mark it as unfinished."""
    target = Target.of(volume, Location.of(path, storage_options), dtype, record)
    return _create(volume, target, chunks, is_scratch)


def compressor(dtype: np.dtype, zarr_format: int = 3, is_scratch: bool = False) -> Any:
    """With shuffled bytes. Zstandard makes integers smaller than LZ4 does, but not noisy floats."""
    name: Any = "lz4" if dtype.kind == "f" or is_scratch else "zstd"
    level = 5 if name == "lz4" else 1
    if zarr_format == 2:
        return numcodecs.Blosc(name, level, numcodecs.Blosc.SHUFFLE)
    return BloscCodec(typesize=dtype.itemsize, cname=name, clevel=level, shuffle="shuffle")


def finish_zarr(writer: ZarrWriter, record: Mapping[str, Any] | None = None) -> None:
    """Fill the pyramid, mark the store as complete and consolidate it. May be called again."""
    if writer.is_ome:
        ome = ngff.metadata(_group(writer.file).attrs)
        pyramid.fill([writer.open(path) for path in ngff.level_paths(ome)], writer.packing)
    if writer.new_channels:
        _fit_windows(writer)
    _update(writer.file, {**(record or {}), "complete": True}, consolidate=not writer.is_ome)


def _fit_windows(writer: ZarrWriter) -> None:
    group = _group(writer.file)
    ome, image = dict(ngff.metadata(group.attrs)), writer.open(writer.array)
    channels = windows.fitted(
        ome["omero"]["channels"], writer.new_channels, image, writer.channel_axis, writer.packing
    )
    omero = {"omero": {**ome["omero"], "channels": channels}}
    group.attrs.update({"ome": ome | omero} if ngff.nested(group.attrs) else omero)


def update_record(
    path: PathLike, changes: Mapping[str, Any], storage_options: StorageOptions = None
) -> None:
    """Merge ``changes`` into a store's record."""
    _update(Location.of(path, storage_options), changes, consolidate=False)


def check(volume: xr.DataArray, target: Target) -> None:
    _writer(volume, target)


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    kept = [*volume.attrs, "global_attrs"]
    if _writer(volume, target).is_ome:
        letters = _letters(volume)
        kept += ["omero", *ngff.held_coordinates(volume, letters)]
        depth = None if ngff.custom_axis(volume, letters) else letters.get("Z")
        lost = losses.cannot_hold("OME-Zarr", inventory.all_but(volume, kept))
        return lost + losses.as_depth("OME-Zarr with channels", volume, depth)
    was_ome = ["OME-Zarr's axes and pyramid"] * (volume.encoding.get("format") == "ome-zarr")
    lost = inventory.all_but(volume, [*kept, *volume.coords])
    return losses.cannot_hold("A plain zarr store", [*was_ome, *lost])


def write(volume: xr.DataArray, target: Target) -> None:
    values = stream.as_dask(volume.data)
    chunks = tuple(map(int, values.chunksize))
    if np.prod(chunks, dtype=float) * target.packing.dtype.itemsize > _LARGEST_CHUNK:
        chunks = slab_chunks(chunks, target.packing.dtype.itemsize)
    writer = _create(volume, target, chunks)
    stream.store(values.rechunk(chunks), writer)
    finish_zarr(writer)


def write_groups(groups: Mapping[str, xr.Dataset], target: Target) -> None:
    """The root comes first, with the mark that the store is unfinished."""
    version: Any = groups[""].encoding.get("zarr_format", 3)
    marker = {records.KEY: records.stamped(target.record, complete=False)}
    for path, group in groups.items():
        group.attrs = cf.jsonable(group.attrs) | ({} if path else marker)
        for variable in group.variables.values():
            if "_FillValue" in variable.attrs:  # each version of zarr has its own place for it
                variable.encoding["_FillValue"] = variable.attrs.pop("_FillValue")
            variable.attrs = cf.jsonable(variable.attrs)
            if variable.chunks:
                variable.data = variable.data.rechunk(variable.data.chunksize)
            if is_large(variable):
                variable.encoding["compressors"] = (compressor(variable.dtype, version),)
        with _quiet(), progress.stage("Writing"):
            group.to_zarr(
                store_of(target.file, "a"),
                group=path or None,
                mode="a",
                consolidated=False,
                zarr_format=version,
                write_empty_chunks=True,
            )
    _update(target.file, {"complete": True}, consolidate=True)


def _writer(volume: xr.DataArray, target: Target) -> ZarrWriter:
    named = target.file.name.lower().endswith(".ome.zarr")
    is_ome = named or (volume.encoding.get("format") == "ome-zarr" and fits_ome(volume))
    dims = list(_letters(volume).values()) if is_ome else list(volume.dims)
    channel = _letters(volume).get("C") if is_ome else None
    if is_ome:
        target.refuse_packing("OME-Zarr", scale=True)
    return ZarrWriter(
        target.file,
        "0" if is_ome else cf.stored_name(volume),
        target.packing,
        2 if volume.encoding.get("zarr_format") == 2 else 3,
        tuple(volume.dims.index(dim) for dim in dims),
        is_ome,
        ngff.new_channels(volume, channel) if channel else (),
        dims.index(channel) if channel else 0,
    )


def _letters(volume: xr.DataArray) -> dict[str, Hashable]:
    return axes.arrange(volume, ngff.ORDER, "OME-Zarr")


def fits_ome(volume: xr.DataArray) -> bool:
    try:
        return len(_letters(volume)) == volume.ndim
    except ValueError:
        return False


def _create(
    volume: xr.DataArray, target: Target, chunks: Sequence[int], is_scratch: bool = False
) -> ZarrWriter:
    writer = _writer(volume, target)
    marker = records.stamped({**target.record, "variable": writer.array}, complete=False)
    # The mark goes in first: a store must never look finished while it is being made.
    shared = cf.jsonable(volume.encoding.get("global_attrs", {})) | {records.KEY: marker}
    group = zarr.open_group(
        store_of(writer.file, "a"),
        mode="a",
        zarr_format=writer.zarr_format,
        attributes=shared,
        use_consolidated=False,
    )
    group.attrs.update(shared)
    sizes = tuple(int(min(chunks[axis], volume.shape[axis])) for axis in writer.order)
    codec = compressor(writer.packing.dtype, writer.zarr_format, is_scratch)
    with _quiet():
        if writer.is_ome:
            _create_ome(volume, writer, sizes, codec, group)
        else:
            _create_plain(volume, writer, sizes, codec, dict(group.attrs))
    return writer


def _create_plain(
    volume: xr.DataArray,
    writer: ZarrWriter,
    chunks: tuple[int, ...],
    codec: Any,
    shared: dict[str, Any],
) -> None:
    packing = writer.packing
    encoding: dict[str, Any] = {"chunks": chunks, "compressors": (codec,)}
    if packing.fill is not None:
        encoding["_FillValue"] = packing.dtype.type(packing.fill)
    attrs = cf.jsonable(cf.variable_attrs(volume, packing))
    large = _lazy_coordinates(volume).assign_attrs(shared)
    dataset = cf.coordinates(volume.drop_vars(list(large))).assign_attrs(shared)
    for coord in dataset.variables.values():
        coord.attrs = cf.jsonable(coord.attrs)
    template = da.empty(volume.shape, dtype=packing.dtype, chunks=-1)
    dataset[writer.array] = xr.Variable(volume.dims, template, attrs, encoding)
    group = _group(writer.file)
    for name in (*large, *dataset.variables):
        if str(name) in group:  # left by a run that was stopped here
            del group[str(name)]
    for part in (large, dataset) if large else (dataset,):
        part.to_zarr(  # type: ignore[call-overload]
            store_of(writer.file, "a"),
            mode="a",
            compute=part is large,
            consolidated=False,
            safe_chunks=False,
            zarr_format=writer.zarr_format,
        )


def _lazy_coordinates(volume: xr.DataArray) -> xr.Dataset:
    """Such as an alpha band, which is as large as a channel. Each is in chunks of one size."""
    dataset = xr.Dataset()
    for name, coord in volume.coords.items():
        if coord.chunks and coord.ndim > 1 and coord.dtype.kind in "iuf":
            values = coord.data.rechunk(coord.data.chunksize)
            attrs = cf.jsonable(cf.plain_attrs(coord.attrs))
            dataset[name] = xr.Variable(coord.dims, values, attrs, {"_FillValue": None})
    return dataset


def _create_ome(
    volume: xr.DataArray, writer: ZarrWriter, chunks: tuple[int, ...], codec: Any, group: zarr.Group
) -> None:
    letters, packing = _letters(volume), writer.packing
    names = [str(dim) for dim in letters.values()]
    shapes = ngff.level_shapes(volume, [volume.shape[axis] for axis in writer.order])
    attrs = cf.jsonable(cf.plain_attrs(volume.attrs))
    if packing.fill is not None:
        attrs["missing_value"] = packing.fill
    modern = writer.zarr_format == 3
    for level, shape in enumerate(shapes):
        group.create_array(
            str(level),
            shape=shape,
            dtype=packing.dtype,
            chunks=pyramid.level_chunks(chunks, shape, level),
            compressors=codec,
            fill_value=packing.fill or 0,
            attributes=attrs if modern else attrs | {"_ARRAY_DIMENSIONS": names},
            dimension_names=names if modern else None,
            chunk_key_encoding={"name": "default" if modern else "v2", "separator": "/"},
            overwrite=True,
        )
    group.attrs.update(ngff.describe(volume, letters, len(shapes), writer.zarr_format))


def _group(file: Location) -> zarr.Group:
    return zarr.open_group(store_of(file, "a"), mode="r+", use_consolidated=False)


def _update(file: Location, changes: Mapping[str, Any], consolidate: bool) -> None:
    group = _group(file)
    stored = records.parse(group.attrs.get(records.KEY), file) or {}
    consolidate = consolidate or (
        group.metadata.zarr_format == 2 and file.child(".zmetadata").exists()
    )
    group.attrs[records.KEY] = cf.jsonable({**stored, **changes})
    if consolidate:
        with _quiet():
            zarr.consolidate_metadata(store_of(file, "a"), zarr_format=group.metadata.zarr_format)


@contextmanager
def _quiet() -> Iterator[None]:
    """Zarr warns that consolidation and text types are not yet in the v3 specification."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ZarrUserWarning)
        warnings.simplefilter("ignore", UnstableSpecificationWarning)
        yield
