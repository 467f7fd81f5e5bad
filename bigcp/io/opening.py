"""Open any supported file as a lazy, labelled volume."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import xarray as xr

from bigcp.errors import InputError
from bigcp.io import lazy, readings, record
from bigcp.io.choice import SeveralVolumes
from bigcp.io.dataset.stack import Variables, free_name
from bigcp.io.formats import table
from bigcp.io.formats.zarr import plate
from bigcp.location import Location, PathLike, StorageOptions
from bigcp.redaction import redact


def open_volume(
    path: PathLike,
    *,
    variable: str | None = None,
    dims: str | Sequence[Hashable] | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """The reading behind `bigcp.open_volume`. The format is recognised by content, else by name.

    The volume's ``encoding`` remembers how its values were stored.
    """
    file = Location.of(path, storage_options)
    with _explained(file):
        entry = table.for_input(file)
    with _explained(file, f" as {entry.name}"):
        volume = entry.load(entry.reader).read(file, None if variable is None else str(variable))
    _note_source(volume, file)
    return volume if dims is None else renamed(volume, dims)


def open_variables(
    path: PathLike, dims: str | Sequence[Hashable] | None, storage_options: StorageOptions
) -> xr.DataArray:
    """A file's only volume; or, of NetCDF and zarr, the measured variables as one."""
    try:
        return open_volume(path, dims=dims, storage_options=storage_options)
    except SeveralVolumes:
        file = Location.of(path, storage_options)
        with _explained(file):
            entry = table.for_input(file)
        with _explained(file, f" as {entry.name}"):
            reader = entry.load(entry.reader)
            groups = reader.read_groups(file) if hasattr(reader, "read_groups") else {}
        read = partial(_open_variable, file)
        if (variables := Variables.among(groups, read)) is None:
            raise
    volume = variables.stacked()
    if dims is None:
        return volume
    own = renamed(volume[0].drop_vars([volume.dims[0]]), dims).dims
    return renamed(
        volume, [free_name(str(volume.dims[0]), xr.DataArray(volume[0].data, dims=own)), *own]
    )


def _open_variable(file: Location, name: str) -> xr.DataArray:
    return open_volume(file.url, variable=name, storage_options=file.options)


def open_as_read(file: Location, variable: str | None, reading: int) -> xr.DataArray | None:
    """By the rules of an earlier `readings`; None if the file's reader keeps no others."""
    with _explained(file):
        entry = table.for_input(file)
    with _explained(file, f" as {entry.name}"):
        read_as = getattr(entry.load(entry.reader), "read_as", None)
        volume = (
            read_as(file, None if variable is None else str(variable), reading) if read_as else None
        )
    if volume is not None:
        _note_source(volume, file)
        volume.encoding[readings.KEY] = reading
    return volume


def _note_source(volume: xr.DataArray, file: Location) -> None:
    volume.encoding.setdefault("files", [str(file)])
    volume.encoding["source"] = str(file)


def open_plate(path: PathLike, storage_options: StorageOptions = None) -> plate.Plate | None:
    """None for whatever is no OME-Zarr plate."""
    file = Location.of(path, storage_options)
    with _explained(file):
        entry = table.for_input(file)
    with _explained(file, " as a plate"):
        return plate.read(file) if entry is table.ZARR else None


def read_record(path: PathLike, storage_options: StorageOptions = None) -> record.Record | None:
    """The record of a file that bigcp wrote; None for a missing file or anyone else's."""
    file = Location.of(path, storage_options)
    if not file.exists():
        return None
    try:
        with _explained(file):
            entry = table.for_input(file)
            stored = entry.load(entry.reader).read_record(file) if entry.writer else None
    except InputError as error:
        if lazy.is_store_fault(error.__cause__) and not file.is_local:
            raise  # a store that fails has not said "no"
        return None
    return record.parse(stored, file)


@contextmanager
def _explained(file: Location, how: str = "") -> Iterator[None]:
    """Parsers fail on damaged files in every way there is; users get one kind of message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = redact(f"{type(error).__name__}: {error}", file.options)
        if isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
            hint = "check its permissions" if file.is_local else "check your keys, or pass --anon"
        elif how and (file.is_local or not lazy.is_store_fault(error)):
            hint = "it may be truncated, damaged or in another format"
        else:
            hint = "check the address and the connection"
        raise InputError(f"cannot open {file}{how} ({cause:.300}); {hint}") from error


def renamed(volume: xr.DataArray, dims: str | Sequence[Hashable]) -> xr.DataArray:
    names = _names(dims, volume.ndim)
    if len(names) != volume.ndim or len(set(names)) != len(names) or not all(names):
        raise InputError(
            f"dims={','.join(map(str, names))} must give {volume.ndim} different names, one for "
            f"each axis of {dict(volume.sizes)} in that order"
        )
    changes = {old: new for old, new in zip(volume.dims, names, strict=True) if old != new}
    clashes = [name for name in names if name in volume.coords and name not in volume.dims]
    # A coordinate along the very axis that takes its name, such as wavelength, becomes its index.
    along = {
        old: new for old, new in changes.items() if new in clashes and volume[new].dims == (old,)
    }
    named = volume.drop_vars([name for name in clashes if name not in along.values()])
    named = named.swap_dims(along).rename({k: v for k, v in changes.items() if k not in along})
    for name in set(changes.values()) & set(named.coords):
        # What the file said about the axis' role gives way to the user's name for it.
        attrs = named.coords[name].attrs
        named.coords[name].attrs = {k: v for k, v in attrs.items() if k not in ("axis", "type")}
    named.encoding = volume.encoding
    return named


def _names(dims: str | Sequence[Hashable], count: int) -> list[Hashable]:
    if not isinstance(dims, str):
        return list(dims) if isinstance(dims, Iterable) else [dims]
    words = dims.replace(",", " ").split()
    return list(words[0]) if len(words) == 1 and len(words[0]) == count else list(words)
