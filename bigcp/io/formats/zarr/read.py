"""Read zarr v2 and v3: bare arrays, xarray's groups and OME-Zarr images."""

import base64
import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.errors import ArrayNotFoundError, ContainsArrayError, GroupNotFoundError, ZarrUserWarning

from bigcp.chunked.regions import Region
from bigcp.errors import InputError
from bigcp.io import cf, choice, record
from bigcp.io.formats.zarr import ngff, plate
from bigcp.io.formats.zarr.stores import MARKERS, is_store, other_members, store_of
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.labels.kinds import natural
from bigcp.location import Location

_DIMENSIONS = "_ARRAY_DIMENSIONS"
_OME_KEYS = ("ome", "multiscales", "omero")
_DEEPEST = 4


def read_record(file: Location) -> Any:
    if not is_store(file):
        return None
    try:
        group = zarr.open_group(store_of(file), mode="r", use_consolidated=False)
    except (GroupNotFoundError, ContainsArrayError):
        return None
    return group.attrs.get(record.KEY)


def read(file: Location, variable: str | None) -> xr.DataArray:
    try:
        root = zarr.open(store_of(file), mode="r")
    except (GroupNotFoundError, ArrayNotFoundError):
        raise InputError(f"{file} is no zarr store: it has none of {', '.join(MARKERS)}") from None
    marker = record.check_finished(root.attrs.get(record.KEY), file)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ZarrUserWarning)  # about stray files in the store
        if isinstance(root, zarr.Array):
            choice.refuse_variable(variable, file)
            _check_parent_finished(file)
            volume = _bare(file, root)
        else:
            volume = _from_group(file, root, variable or marker.get("variable"))
    volume.encoding["zarr_format"] = root.metadata.zarr_format
    return volume


def read_groups(file: Location) -> dict[str, xr.Dataset]:
    """Every array of every group, as it is stored; none, unless all have named axes."""
    root = zarr.open_group(store_of(file), mode="r")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ZarrUserWarning)
        nodes = dict(sorted({"": root, **dict(root.members(max_depth=None))}.items()))
    groups = {path: node for path, node in nodes.items() if isinstance(node, zarr.Group)}
    arrays = {path: node for path, node in nodes.items() if isinstance(node, zarr.Array)}
    if any(map(ngff.is_image, groups.values())) or not all(all(_dims(a)) for a in arrays.values()):
        return {}
    found = {
        path: xr.Dataset(attrs={k: v for k, v in group.attrs.items() if k != record.KEY})
        for path, group in groups.items()
    }
    for path in sorted(arrays, key=natural):
        group, _, name = path.rpartition("/")
        found[group][name] = _variable(file, arrays[path], 1, masks_fill=True)
    return found


def _variable(
    file: Location, node: zarr.Array, most_in_memory: int, masks_fill: bool
) -> xr.Variable:
    """As it is stored; lazily, if it has more axes than that."""
    lazy = node.ndim > most_in_memory and node.dtype.kind in "iuf"
    data = _stored(file, node, False, raw=True).to_dask() if lazy else np.asarray(node[...])
    data = data.astype(object) if data.dtype.kind == "T" else data
    return xr.Variable(_dims(node), data, _attrs(node, masks_fill))


def _check_parent_finished(file: Location) -> None:
    if file.parent.name.lower().endswith(".zarr"):
        record.check_finished(read_record(file.parent), file.parent)


def _from_group(file: Location, root: zarr.Group, variable: str | None) -> xr.DataArray:
    if ngff.is_image(root):
        paths = ngff.level_paths(ngff.metadata(root.attrs))
        if variable is None or variable in paths:
            return _image(file, root, paths.index(variable or paths[0]))
    elif variable is None and (wells := plate.of_group(file, root)):
        return _only_field(wells, root)
    elif variable is None and "bioformats2raw.layout" in ngff.metadata(root.attrs):
        variable = "0" if "1" not in root and ngff.is_image(root.get("0")) else None
    node = root.get(variable) if variable else None
    if not (isinstance(node, zarr.Array) or ngff.is_image(node)):
        shapes = dict(_shapes(root))
        if not shapes and file.url.startswith("http"):
            raise InputError(f"{file} cannot be listed over HTTP; name its array with --variable")
        node = root[choice.choose(shapes, variable, file)]
    if isinstance(node, zarr.Group):
        return _image(file, node)
    assert isinstance(node, zarr.Array)
    parent = node.path.rpartition("/")[0]
    return _member(file, root[parent] if parent else root, node)


def _only_field(wells: plate.Plate, root: zarr.Group) -> xr.DataArray:
    first, *more = wells.fields
    if more:
        raise InputError(
            f"{wells.file} is a plate of {len(wells.fields)} fields, {first} to {more[-1]}; choose "
            f"one with --variable {first} (variable= in Python), or deconvolve them all into a "
            ".zarr output"
        )
    field = root[first]
    assert isinstance(field, zarr.Group)
    volume = _image(wells.file, field)
    volume.encoding["left_out"].append("the plate's rows and columns")
    return volume


def _shapes(group: zarr.Group, depth: int = 0) -> Iterator[tuple[str, tuple[int, ...]]]:
    members = dict(sorted(group.members(), key=lambda member: member[0]))
    arrays = [node for node in members.values() if isinstance(node, zarr.Array)]
    helpers = cf.helper_names([group.attrs, *(array.attrs for array in arrays)])
    for name, node in members.items():
        if isinstance(node, zarr.Array):
            if node.dtype.kind in "biufc" and name not in helpers:
                yield node.path, node.shape
        elif ngff.is_image(node):
            yield node.path, _level(node, 0).shape
        elif depth < _DEEPEST:
            yield from _shapes(node, depth + 1)


def _level(group: zarr.Group, level: int) -> zarr.Array:
    array = group[ngff.level_paths(ngff.metadata(group.attrs))[level]]
    assert isinstance(array, zarr.Array)
    return array


def _image(file: Location, group: zarr.Group, level: int = 0) -> xr.DataArray:
    ome, array = ngff.metadata(group.attrs), _level(group, level)
    if len(ngff.dims(ome)) != array.ndim:
        raise InputError(f"{file} names the axes {ngff.dims(ome)} for an array of {array.shape}")
    volume = _stored(file, array, masks_fill=False).labelled(ngff.dims(ome))
    volume.attrs = cf.plain_attrs(_attrs(array, masks_fill=False))
    ngff.add_labels(volume, ome, level)
    volume.encoding["format"] = "ome-zarr"
    shared = {key: value for key, value in group.attrs.items() if key not in _OME_KEYS}
    volume.encoding["global_attrs"] = cf.plain_attrs(shared)
    others = other_members(file, group.path, ngff.level_paths(ome))
    volume.encoding["left_out"] = [f'its "{name}"' for name in others]
    return volume


def _bare(file: Location, array: zarr.Array) -> xr.DataArray:
    # Zero is zarr's default fill value: on a bare array it says nothing about missing data.
    masks_fill = _DIMENSIONS in array.attrs and bool(array.fill_value)
    volume = _stored(file, array, masks_fill).labelled(_dims(array))
    volume.attrs = cf.plain_attrs(_attrs(array, masks_fill))
    return volume


def _member(file: Location, group: Any, array: zarr.Array) -> xr.DataArray:
    volume = _stored(file, array, _DIMENSIONS in array.attrs).labelled(_dims(array))
    attrs, shared = _attrs(array, masks_fill=False), dict(group.attrs)

    def find(name: str) -> xr.Variable | None:
        node = group.get(name)
        if not isinstance(node, zarr.Array) or (node.ndim and not all(_dims(node))):
            return None
        return _variable(file, node, 2, masks_fill=bool(node.fill_value))

    shared = {key: value for key, value in shared.items() if key not in _OME_KEYS}
    return cf.with_labels(volume, array.basename, attrs, shared, find)


def _dims(array: zarr.Array) -> list[Any]:
    names: Any = array.attrs.get(_DIMENSIONS) or getattr(array.metadata, "dimension_names", None)
    return list(names) if names and len(names) == array.ndim else [None] * array.ndim


def _attrs(array: zarr.Array, masks_fill: bool) -> dict[str, Any]:
    """The attributes, with ``_FillValue`` as xarray stores it in each version of zarr."""
    attrs: dict[str, Any] = {k: v for k, v in array.attrs.items() if k != _DIMENSIONS}
    fill = attrs.get("_FillValue")
    if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    if masks_fill and array.metadata.zarr_format == 2 and array.metadata.fill_value is not None:
        attrs.setdefault("_FillValue", array.fill_value)
    return attrs


def _stored(file: Location, array: zarr.Array, masks_fill: bool, raw: bool = False) -> Stored:
    packing = Packing.from_cf(array.dtype, {} if raw else _attrs(array, masks_fill))
    return Stored(file, _Read(array), array.shape, packing, array.chunks)


@dataclass(frozen=True)
class _Read:
    array: zarr.Array

    def __call__(self, region: Region) -> np.ndarray:
        return np.asarray(self.array[region])
