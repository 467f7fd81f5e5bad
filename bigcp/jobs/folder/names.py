"""The inputs that a command names, and the output that each of them gets in a folder."""

import os
from collections.abc import Sequence
from pathlib import PurePath

from bigcp import io
from bigcp.errors import InputError
from bigcp.io.formats import table
from bigcp.io.formats.zarr.stores import is_store
from bigcp.jobs.faults import explained
from bigcp.location import Location, StorageOptions

_MICROSCOPES = (table.ND2, table.CZI, table.LIF, table.IMARIS, table.MRC, table.DICOM, table.SLICES)
# What takes the place of a name that cannot be written. All else becomes zarr.
_INSTEAD = {
    **dict.fromkeys(_MICROSCOPES, ".ome.tif"),
    **dict.fromkeys((table.TIFF, table.PICTURE), ".tif"),
    **dict.fromkeys((table.NETCDF3, table.NETCDF4), ".nc"),
    table.ENVI: ".img",
    table.VIDEO: ".mp4",
}


def matching(path: str, storage_options: StorageOptions = None) -> list[str]:
    """The path, or what its ``*`` stands for: no shell looks into a bucket, nor any on Windows."""
    place = Location.of(path, storage_options)
    with explained([place], early=True):
        if "*" not in path or place.is_http or place.exists():
            return [path]
        found = sorted(place.fs.glob(place.path))
    if not found:
        raise InputError(f"no file matches {place}; check the pattern")
    return found if place.is_local else list(map(place.fs.unstrip_protocol, found))


def is_gathering(path: str) -> bool:
    """Whether one input goes into this folder. Any other name with no suffix is a zarr store."""
    place = Location.of(path)
    if not path.endswith(("/", os.sep)) or table.by_name(place):
        return False
    with explained([place], early=True):
        return (
            place.exists() and not place.is_file() and bool(place.names()) and not is_store(place)
        )


def check_folder(folder: Location) -> None:
    if table.by_name(folder) or folder.is_file() or is_store(folder):
        raise InputError(
            f"several inputs are written into a folder, and {folder} names a file or a store; end "
            "the command with a folder, such as sharp/"
        )


def output_of(file: Location, folder: Location) -> Location:
    """Under the input's own name, unless bigcp cannot write that format."""
    named, actual = table.by_name(file), table.for_input(file)
    if (named and named.writer) or (actual is table.ZARR and "." not in file.name):
        return folder.child(file.name)
    stem = file.name if actual is table.SLICES else PurePath(file.name.removesuffix(".gz")).stem
    suffix = _INSTEAD.get(actual, ".zarr")
    return folder.child(stem.removesuffix(suffix) + suffix)


def check_distinct(pairs: Sequence[tuple[Location, Location]]) -> None:
    """No two of these inputs share an output, even where letter case counts for nothing."""
    owners: dict[str, Location] = {}
    for file, output in pairs:
        for written in io.output_files(output.url):
            if other := owners.get(written.name.casefold()):
                raise InputError(
                    f"{other} and {file} would both be written to {written}; rename one, or give "
                    "it a folder of its own with --like"
                )
            owners[written.name.casefold()] = file
    inputs = {_real(file): file for file, _ in pairs}
    for _, output in pairs:
        real = _real(output)
        if harmed := next(filter(None, map(inputs.get, (real, *real.parents))), None):
            raise InputError(
                f"the output {output} would be written over or into the input {harmed}, which "
                "bigcp never changes; choose another folder"
            )


def _real(place: Location) -> PurePath:
    return PurePath(os.path.realpath(place.url) if place.is_local else place.url)
