"""A folder of pictures or of stacks, in natural order: 2 before 10, in any letter case."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from bigcp.chunked import graphs
from bigcp.chunked.regions import Region, extent
from bigcp.errors import InputError
from bigcp.io import choice
from bigcp.io.formats import table
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.labels.kinds import is_placeholder, natural
from bigcp.location import Location

# The labels of about these many files are compared. Each look at a remote file is a request.
_LOCAL_SAMPLE, _REMOTE_SAMPLE = 64, 8
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue")
# What tells a writer of one file's own planes, which the folder's volume does not have.
_OF_ONE_FILE = ("files", "source", "imagej", "left_out")


def read(folder: Location, variable: str | None) -> xr.DataArray:
    names, others = _listed(folder)
    if _is_dicom(folder, others, len(names)):
        return table.DICOM.load(table.DICOM.reader).read(folder, variable)
    if not names:
        raise InputError(
            f"{folder} is a folder with no zarr metadata and no DICOM, TIFF, PNG, JPEG or BMP "
            "slices; pass the path of the file, the store or the folder that holds the slices"
        )
    names.sort(key=lambda name: natural(name.casefold().rpartition(".")[0]))
    if names[0].lower().endswith(table.TIFF.suffixes):
        tiff = table.TIFF.load("tiff.read")
        if tiff.spans_files(folder.child(names[0])):  # its OME-XML knows where each file belongs
            return tiff.read(folder.child(names[0]), variable)
    choice.refuse_variable(variable, folder)
    _check_one_series(folder, names)
    return _stacked(folder, names)


def read_as(folder: Location, variable: str | None, reading: int) -> xr.DataArray | None:
    names, others = _listed(folder)
    if not _is_dicom(folder, others, len(names)):
        return None
    return table.DICOM.load(table.DICOM.reader).read_as(folder, variable, reading)


def _listed(folder: Location) -> tuple[list[str], list[str]]:
    """The pictures, and the other files. Names with a leading dot are editors' and macOS's own."""
    listed = [name for name in folder.names() if not name.startswith(".")]
    suffixes = table.TIFF.suffixes + table.PICTURE.suffixes
    names = [name for name in listed if name.lower().endswith(suffixes)]
    return names, sorted(set(listed) - set(names))


def _sampled(folder: Location, names: list[str]) -> list[str]:
    return names[:: -max(len(names) // (_LOCAL_SAMPLE if folder.is_local else _REMOTE_SAMPLE), 1)]


def _is_dicom(folder: Location, others: list[str], pictures: int) -> bool:
    """A series may have a preview beside it, and its files may have any names."""
    if "DICOMDIR" in others:
        return True
    files = map(folder.child, _sampled(folder, others))
    return len(others) > pictures and any(map(table.is_dicom, files))


def _check_one_series(folder: Location, names: list[str]) -> None:
    series: dict[str, str] = {}
    for name in names:
        series.setdefault(re.sub(r"\d+", "#", name.casefold().rpartition(".")[0]), name)
    if 1 < len(series) < len(names):
        raise InputError(
            f"{folder} mixes series of slices, such as {' and '.join(list(series.values())[:2])}; "
            "give each its own folder"
        )


def _stacked(folder: Location, names: list[str]) -> xr.DataArray:
    first = _member(folder.child(names[0]))
    reader = _Read(folder, tuple(names), first.shape, first.dtype)
    labels = _Labels(first)
    for name in dict.fromkeys([*_sampled(folder, names), *_strays(folder, names)]):
        member = _member(folder.child(name))
        reader.check(name, member)
        labels.keep_common(member)
    chunks = (1, *getattr(graphs.stored_array(first.data), "chunks", first.data.chunksize))
    stored = Stored(folder, reader, (len(names), *first.shape), Packing.of(first.dtype), chunks)
    volume = stored.labelled([None, *_dims(first)])
    labels.add_to(volume)
    return volume


def _strays(folder: Location, names: list[str]) -> Iterator[str]:
    """The local files that a quick look, with no labels, shows to be unlike the first."""
    first = None
    for name in names if folder.is_local and len(names) > _LOCAL_SAMPLE else ():
        plane = _reader_of(folder.child(name)).plane(folder.child(name))
        first = first or (plane.shape, plane.dtype)
        if (plane.shape, plane.dtype) != first:
            yield name


def _dims(member: xr.DataArray) -> list[Any]:
    dims = [None if is_placeholder(dim) else dim for dim in member.dims]
    if dims[-2:] == [None, None] or dims[-3:] == [None] * 3:
        dims[-2:] = ["y", "x"]
    return dims


class _Labels:
    """The coordinates, attributes and encoding on which all the files seen so far agree."""

    def __init__(self, first: xr.DataArray) -> None:
        self.dims = first.dims
        self.coords = {name: coord.variable for name, coord in first.coords.items()}
        self.attrs = dict(first.attrs)
        self.encoding = {k: v for k, v in first.encoding.items() if k not in _OF_ONE_FILE}
        self.left_out: dict[str, None] = {}
        self.keep_common(first)

    def keep_common(self, member: xr.DataArray) -> None:
        self.left_out |= dict.fromkeys(member.encoding.get("left_out", []))
        for name in {*self.coords, *member.coords}:
            ours, theirs = self.coords.get(name), member.coords.variables.get(name)
            # A lazy coordinate, such as opacity, is each file's own.
            if ours is None or theirs is None or ours.chunks or not ours.identical(theirs):
                self.coords.pop(name, None)
                self.left_out[f"the {name} labels, which are not the same in all the files"] = None
        if differing := _differing(self.attrs, member.attrs):
            self.left_out["the attributes that are not the same in all the files"] = None
        self.attrs = {key: value for key, value in self.attrs.items() if key not in differing}
        differing = _differing(self.encoding, member.encoding)
        if differing & set(_PACKING):
            differing |= set(_PACKING)
        self.encoding = {key: value for key, value in self.encoding.items() if key not in differing}

    def add_to(self, volume: xr.DataArray) -> None:
        renamed = dict(zip(self.dims, volume.dims[1:], strict=True))
        for name, coord in self.coords.items():
            dims = [renamed[dim] for dim in coord.dims]
            volume.coords[renamed.get(name, name)] = (dims, coord.values, coord.attrs)
        volume.attrs = self.attrs
        volume.encoding |= self.encoding
        if self.left_out:
            volume.encoding["left_out"] = list(self.left_out)


def _differing(ours: dict[Any, Any], theirs: dict[Any, Any]) -> set[Any]:
    return {key for key in {*ours, *theirs} if repr(ours.get(key)) != repr(theirs.get(key))}


def _reader_of(file: Location) -> ModuleType:
    entry = table.by_content(file.head(table.HEAD_BYTES))
    if entry not in (table.TIFF, table.PICTURE):
        raise InputError(f"{file} is no TIFF, PNG, JPEG or BMP picture; repair or remove it")
    return entry.load(entry.reader)


def _member(file: Location) -> xr.DataArray:
    volume = _reader_of(file).read(file, None)
    return volume.squeeze("band") if volume.sizes.get("band") == 1 else volume


@functools.lru_cache(maxsize=4096)
def _values(file: Location, state: str) -> Any:
    """Every block that crosses a slice reads it, and parsing costs more than a block's share."""
    data = _member(file).data
    stored = graphs.stored_array(data)
    return data if stored is None else stored


@dataclass(frozen=True)
class _Read:
    folder: Location
    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        values = np.empty(extent(region), self.dtype)
        for at, name in enumerate(self.names[region[0]]):
            file = self.folder.child(name)
            member = _values(file, f"{file.stamp()} {file.options}")
            self.check(name, member)
            part = member[region[1:]]
            values[at] = part if isinstance(part, np.ndarray) else part.compute(scheduler="sync")
        return values

    def check(self, name: str, member: Any) -> None:
        if (member.shape, member.dtype) != (self.shape, self.dtype):
            raise InputError(
                f"the slices in {self.folder} differ: {self.names[0]} is {self.shape} {self.dtype} "
                f"and {name} is {member.shape} {member.dtype}; move away what does not belong"
            )
