"""Plain HDF5 files, and MATLAB v7.3 files, which are HDF5 with the axes reversed."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bigcp.chunked.regions import Region
from bigcp.io import axes, cf, choice, collector
from bigcp.io.formats import hdf5_links, table
from bigcp.io.formats.netcdf.validity import packing_of
from bigcp.io.lazy import Stored, check_declared, slab_chunks
from bigcp.io.packing import Packing
from bigcp.location import Location

_INTERNAL = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "CLASS", "axistags")


@contextmanager
def opened(file: Location) -> Iterator[h5py.File]:
    """Opened for each read: HDF5 would not let anyone rewrite a file that stayed open."""
    if file.is_local:
        with h5py.File(file.url, "r") as handle:
            yield handle
    else:
        with collector.paused(), file.open() as source, h5py.File(source, "r") as handle:
            yield handle


def read(file: Location, variable: str | None) -> xr.DataArray:
    is_matlab = file.head(6) == b"MATLAB"
    with opened(file) as handle:
        if "_NCProperties" in handle.attrs:
            return table.NETCDF4.load("netcdf.read").read(file, variable)
        if variable is None and "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data" in handle:
            return table.IMARIS.load("imaris").read(file, None)
        links = hdf5_links.external_links(handle)
        broken = {key: to for key, to in links.items() if not file.is_local or not handle.get(key)}
        shapes = dict(_shapes(handle, [key for key in links if key not in broken], is_matlab))
        has_volume = any(len(shape) > 2 for shape in shapes.values())
        for key, target in broken.items():
            if (variable or "").strip("/").startswith(key) or not (variable or has_volume):
                raise hdf5_links.missing(file, key, target)
        name = choice.choose(shapes, variable, file)
        path = name.replace(".", "/") if is_matlab else name
        dataset = handle[path]
        holder = Location.of(dataset.file.filename) if file.is_local else file
        if is_matlab:
            volume = stored(file, dataset, Packing.of(dataset.dtype), reverse=True).labelled()
        else:
            volume = _labelled(holder, dataset)
        volume.name = path.rpartition("/")[2]
        files = [str(file), str(holder), *hdf5_links.virtual_sources(holder, dataset)]
        volume.encoding["files"] = list(dict.fromkeys(files))
        volume.encoding["left_out"] = [f"the broken link {key}" for key in broken]
    return volume


def read_groups(file: Location) -> dict[str, xr.Dataset]:
    """Those of NetCDF-4 under another name. Plain HDF5 does not say which arrays share a grid."""
    with opened(file) as handle:
        is_netcdf = "_NCProperties" in handle.attrs
    return dict(table.NETCDF4.load("netcdf.read").read_groups(file)) if is_netcdf else {}


def stored(
    file: Location, dataset: h5py.Dataset, packing: Packing, reverse: bool = False
) -> Stored:
    check_declared(file, dataset.shape, dataset.dtype)
    check_filters(dataset)
    chunks = dataset.chunks or slab_chunks(dataset.shape, dataset.dtype.itemsize)
    step = -1 if reverse else 1
    reader = _Read(file, dataset.name, reverse, in_part=dataset.chunks is None and file.is_local)
    return Stored(file, reader, dataset.shape[::step], packing, chunks[::step])


@dataclass(frozen=True)
class _Read:
    file: Location
    name: str
    reverse: bool
    in_part: bool

    def __call__(self, region: Region) -> np.ndarray:
        with opened(self.file) as handle:
            dataset = handle[self.name]
            check_filters(dataset)
            return dataset[region[::-1]].T if self.reverse else dataset[region]


def check_filters(dataset: h5py.Dataset) -> None:
    """Blosc, LZ4, Zstandard and the like are plug-ins, which register themselves on import."""
    properties = dataset.id.get_create_plist()
    used = [properties.get_filter(at)[0] for at in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, used)):
        table.require("this file's HDF5 compression", "hdf5", ("hdf5plugin",))
        import hdf5plugin  # noqa: F401


def _shapes(
    handle: h5py.File, links: list[str], is_matlab: bool
) -> Iterator[tuple[str, tuple[int, ...]]]:
    names = list(links)
    handle.visit(names.append)
    for link in links:
        if isinstance(group := handle[link], h5py.Group):
            group.visit(lambda name, link=link: names.append(f"{link}/{name}"))
    for name in names:
        node = handle[name]
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            continue
        if not is_matlab:
            if node.dtype.kind in "biufc":
                yield name, node.shape
        elif not name.startswith("#") and node.attrs.get("MATLAB_class") not in (b"char", b"cell"):
            yield name.replace("/", "."), node.shape[::-1]


def _labelled(file: Location, dataset: h5py.Dataset) -> xr.DataArray:
    attrs = {key: _plain(dataset.attrs[key]) for key in dataset.attrs if key not in _INTERNAL}
    scales = [dim[0] if len(dim) and dim[0].ndim == 1 else None for dim in dataset.dims]
    names = [
        dim.label or (scale.name.rpartition("/")[2] if scale is not None else None)
        for dim, scale in zip(dataset.dims, scales, strict=True)
    ]
    if "axistags" in dataset.attrs:  # ilastik and VIGRA
        names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    sizes = np.ravel(attrs.get("element_size_um", []))  # Fiji's HDF5 plug-in: z, y, x
    if not any(names) and len(sizes) == dataset.ndim == 3:
        names = ["z", "y", "x"]
    usable = len(names) == dataset.ndim and len(set(names) - {None}) == sum(map(bool, names))
    # CF's valid range holds in HDF5 products too; NetCDF's default fill does not.
    packing = packing_of(dataset.dtype, {"_FillValue": [], **attrs})
    volume = stored(file, dataset, packing).labelled(names if usable else None)
    volume.attrs = cf.plain_attrs(attrs)
    for name, size in zip("zyx", sizes if len(sizes) == 3 else (), strict=False):
        axes.calibrate(volume, name, axes.Spacing(float(size), unit="micrometer"))
    for dim, scale in zip(volume.dims, scales, strict=True):
        if scale is not None and scale.dtype.kind in "iuf" and len(scale) == volume.sizes[dim]:
            units = {"units": _plain(scale.attrs["units"])} if "units" in scale.attrs else {}
            volume.coords[dim] = xr.Variable((dim,), scale[...], units)
    return volume


def _plain(value: Any) -> Any:
    is_number = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    return value if is_number else cf.jsonable(value)
