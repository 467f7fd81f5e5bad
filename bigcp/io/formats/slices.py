"""A folder of pictures, one to a slice, in natural order: 2 before 10, in any letter case."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bigcp.chunked.regions import Region, extent
from bigcp.errors import InputError
from bigcp.io import choice
from bigcp.io.formats import table
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.labels.kinds import natural
from bigcp.location import Location

# Each look at a remote slice is a request, so only these many are compared before the work starts.
_REMOTE_CHECKS = 8


def read(folder: Location, variable: str | None) -> xr.DataArray:
    names = _names(folder)
    if names[0].lower().endswith(table.TIFF.suffixes):
        tiff = table.TIFF.load("tiff.read")
        if tiff.spans_files(folder.child(names[0])):  # its OME-XML knows where each file belongs
            return tiff.read(folder.child(names[0]), variable)
    choice.refuse_variable(variable, folder)
    _check_one_series(folder, names)
    first = _plane(folder.child(names[0]))
    reader = _Read(folder, tuple(names), first.shape, first.dtype)
    for name in names[:: -1 if folder.is_local else -max(len(names) // _REMOTE_CHECKS, 1)]:
        reader.checked(name)
    stored = Stored(
        folder, reader, (len(names), *first.shape), Packing.of(first.dtype), (1, *first.chunks)
    )
    is_colour = first.ndim == 3 and first.shape[-1] in (3, 4)
    plane = ["y", "x", "channel"] if is_colour else ["y", "x"]
    volume = stored.labelled([None] * (stored.ndim - len(plane)) + [*plane])
    volume.encoding |= first.packing.encoding()
    return volume


def _names(folder: Location) -> list[str]:
    suffixes = table.TIFF.suffixes + table.PICTURE.suffixes
    # Names that start with a dot are editors' and macOS's own.
    names = [n for n in folder.names() if n.lower().endswith(suffixes) and not n.startswith(".")]
    if not names:
        raise InputError(
            f"{folder} is a folder with no zarr metadata and no TIFF, PNG, JPEG or BMP slices; "
            "pass the path of the file or store itself"
        )
    return sorted(names, key=lambda name: natural(name.casefold().rpartition(".")[0]))


def _check_one_series(folder: Location, names: list[str]) -> None:
    series: dict[str, str] = {}
    for name in names:
        series.setdefault(re.sub(r"\d+", "#", name.casefold().rpartition(".")[0]), name)
    if 1 < len(series) < len(names):
        raise InputError(
            f"{folder} mixes series of slices, such as {' and '.join(list(series.values())[:2])}; "
            "give each its own folder"
        )


def _plane(file: Location) -> Stored:
    entry = table.by_content(file.head(table.HEAD_BYTES))
    if entry not in (table.TIFF, table.PICTURE):
        raise InputError(f"{file} is no TIFF, PNG, JPEG or BMP picture; repair or remove it")
    return entry.load(entry.reader).plane(file)


@dataclass(frozen=True)
class _Read:
    folder: Location
    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        values = np.empty(extent(region), self.dtype)
        for at, name in enumerate(self.names[region[0]]):
            values[at] = self.checked(name)[region[1:]]
        return values

    def checked(self, name: str) -> Stored:
        plane = _plane(self.folder.child(name))
        if (plane.shape, plane.dtype) != (self.shape, self.dtype):
            raise InputError(
                f"the slices in {self.folder} differ: {self.names[0]} is {self.shape} {self.dtype} "
                f"and {name} is {plane.shape} {plane.dtype}; move away what does not belong"
            )
        return plane
