"""Save a volume in the format that a path names, without ever harming what is there."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr
from numpy.typing import DTypeLike

from bigcp.errors import InputError
from bigcp.io import cf, lazy, losses, sidecars, staging
from bigcp.io.dataset import stored
from bigcp.io.dataset.stack import variables_of
from bigcp.io.formats import table
from bigcp.io.formats.envi import files as envi_files
from bigcp.io.formats.zarr import read as zarr_read
from bigcp.io.target import Target
from bigcp.location import Location, PathLike, StorageOptions

if TYPE_CHECKING:
    from bigcp.io.formats.video.pieces import Pieces


def save_volume(
    volume: xr.DataArray,
    path: PathLike,
    *,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    record: Mapping[str, Any] | None = None,
) -> None:
    """The writing behind `bigcp.save_volume`: each of the output's notes becomes a warning."""
    write_volume(
        volume,
        path,
        dtype=dtype,
        overwrite=overwrite,
        storage_options=storage_options,
        record=record,
    )
    for note in output_notes(volume, path, dtype=dtype):
        warnings.warn(note, stacklevel=3)


def write_volume(
    volume: xr.DataArray,
    path: PathLike,
    *,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    record: Mapping[str, Any] | None = None,
    pieces: Location | None = None,
) -> None:
    """Write with a JSON ``record`` for the file's metadata. The caller passes the notes on."""
    check_writable(volume, path, dtype=dtype, overwrite=overwrite, storage_options=storage_options)
    file, volume = Location.of(path, storage_options), cf.decoded(volume)
    entry, target = table.for_output(file, volume), Target.of(volume, file, dtype, record)
    outputs = output_files(path, storage_options)
    with sidecars.cleared(outputs), staging.draft(file, is_store=entry is table.ZARR) as draft:
        writer, target = entry.load(str(entry.writer)), replace(target, file=draft, pieces=pieces)
        if variables := variables_of(volume):
            writer.write_groups(stored.groups(variables, volume, target), target)
        else:
            writer.write(volume, target)


def check_writable(
    volume: xr.DataArray,
    path: PathLike,
    *,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Raise now whatever `save_volume` can know without the values. Writes nothing."""
    if not isinstance(volume, xr.DataArray):
        raise InputError(
            f"the volume is a {type(volume).__name__}; pass an xarray.DataArray, such as "
            'dataset["name"] or xarray.DataArray(values, dims=("z", "y", "x"))'
        )
    file, volume = Location.of(path, storage_options), cf.decoded(volume)
    lazy.check_declared("the volume", volume.shape, volume.dtype)
    entry, target = table.for_output(file, volume), Target.of(volume, file, dtype)
    if variables := variables_of(volume):
        stored.check(variables, target)
    if target.packing.by_band and entry not in (table.ENVI, table.GEOTIFF):
        raise InputError(
            "the bands are stored with different scales, which only ENVI and GeoTIFF record; "
            "write one of those, or leave out --dtype same"
        )
    entry.load(str(entry.writer)).check(volume, target)
    _check_place(file)
    for output in output_files(path, storage_options):
        if output.exists():
            _check_replaceable(volume, output, entry is table.ZARR, overwrite)


def output_notes(
    volume: xr.DataArray, path: PathLike, *, dtype: DTypeLike | None = None
) -> list[str]:
    """What a file at ``path`` would lack, in sentences. A writer adds its own with ``notes``."""
    if variables_of(volume):
        return []
    file, volume = Location.of(path), cf.decoded(volume)
    entry, notes = table.for_output(file, volume), losses.passed_over(volume)
    if entry is not table.VIDEO and (tracks := volume.encoding.get("tracks")):
        notes += losses.cannot_hold(entry.name, tracks.names())
    if own := getattr(entry.load(str(entry.writer)), "notes", None):
        notes += own(volume, Target.of(volume, file, dtype))
    return notes


def is_zarr_path(path: PathLike) -> bool:
    return table.for_output(Location.of(path)) is table.ZARR


def video_pieces(
    volume: xr.DataArray, path: PathLike, dtype: DTypeLike | None, folder: Location
) -> "Pieces | None":
    """Where the frames of a video at ``path`` can be encoded ahead; None for any other format."""
    file = Location.of(path)
    if table.for_output(file) is not table.VIDEO:
        return None
    from bigcp.io.formats.video.encoding import Encoding  # it needs an extra
    from bigcp.io.formats.video.pieces import Pieces

    return Pieces(Encoding.of(volume, Target.of(volume, file, dtype)), folder)


def output_files(path: PathLike, storage_options: StorageOptions = None) -> list[Location]:
    """Everything that saving to ``path`` creates or replaces."""
    file = Location.of(path, storage_options)
    return list(envi_files.for_writing(file)) if table.by_name(file) is table.ENVI else [file]


def _check_place(file: Location) -> None:
    if file.url.startswith(("http://", "https://")):
        raise InputError(f"{file} cannot be written: HTTP is read-only; give a path or a bucket")
    if file.is_local:
        folder = next(parent for parent in Path(file.url).parents if parent.exists())
        if not folder.is_dir():
            raise InputError(f"cannot write {file}: {folder} is a file, not a folder")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {file}: the folder {folder} is not writable")


def _check_replaceable(
    volume: xr.DataArray, output: Location, is_store: bool, overwrite: bool
) -> None:
    is_folder = not output.is_file()
    if is_folder and is_store and not output.names():
        return
    if not overwrite:
        raise InputError(f"{output} exists; pass --overwrite (overwrite=True) to replace it")
    if is_folder and not (is_store and zarr_read.is_store(output)):
        raise InputError(f"{output} is a folder of other files, so it stays; choose another name")
    place = Path(output.url).resolve() if output.is_local else Path(str(output))
    for source in volume.encoding.get("files", []) if volume.chunks else []:
        origin = Path(source) if "://" in source else Path(source).resolve()
        if origin.is_relative_to(place):
            raise InputError(f"{output} is still being read by this volume; choose another name")
